"""Runs a team's own ONNX network from image to cloud probability, in place of our cloud mask.

docs/sky-images.md gives the convention. The network's input is read from its file. Whether it gives
probabilities or logits is found by running it on a few test images.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any

import cv2
import numpy as np

from ...schemas.arrays import Array, FloatArray
from ...schemas.errors import UsageError
from ...schemas.flags import Cloud
from .cloud_mask import THICK, CloudMask
from .dome import SIDE
from .onnx_runtime import one_line, open_session

_INPUT_TYPES = {
    "tensor(float)": np.float32,
    "tensor(float16)": np.float16,
    "tensor(double)": np.float64,
    "tensor(uint8)": np.uint8,
}
_PREFIX = "sunfield."
_SETTINGS = ("cloud_classes", "output", "mean", "std")
"""What a file's metadata may say, under keys that begin with `_PREFIX`."""
_ROUNDING = 0.01
"""How far outside 0 to 1 a probability may lie, as one of 16 bits or a quantised one does."""
_OVERSHOOT = 0.25
"""How far outside 0 to 1 cubic interpolation can take a probability. Logits go further."""
_TEST_COLOURS = ((60, 110, 200), (235, 235, 235), (120, 120, 125), (10, 20, 60))
"""The RGB codes of blue sky, white cloud, grey cloud and dusk."""


class OwnNetwork:
    """The network in the bytes of an ONNX file. Raises UsageError if it cannot be understood."""

    def __init__(self, data: bytes) -> None:
        self._session = open_session(data)
        self._settings = _read_settings(self._session)
        inputs = self._session.get_inputs()
        if len(inputs) != 1:
            raise UsageError(
                f"it takes {len(inputs)} inputs. Export it with the image as its only input."
            )
        self._input = inputs[0]
        if self._input.type not in _INPUT_TYPES:
            raise UsageError(
                f"its input is a {self._input.type}. Export it for float32 or for uint8."
            )
        self._mean, self._std = self._numbers("mean", 0), self._numbers("std", 1)
        if len(self._mean) not in (1, 3) or len(self._std) not in (1, 3) or self._std.min() <= 0:
            raise UsageError(
                f"{_PREFIX}mean and {_PREFIX}std each need one number or three, and std above 0"
            )
        if self._input.type == "tensor(uint8)" and {"mean", "std"} & self._settings.keys():
            raise UsageError(f"its input is uint8, so take out {_PREFIX}mean and {_PREFIX}std")
        outputs = self._try_layouts()
        self._labels = outputs.dtype.kind != "f"
        self._cloud = self._cloud_classes(outputs)
        self._logits = not self._labels and self._gives_logits(outputs)
        for output in outputs:
            self._to_probability(output)

    def probability(self, image: Array) -> FloatArray:
        """Each pixel's probability of cloud in an RGB image, or NaN where there is none."""
        return _resized(self._to_probability(self._run(image)), *image.shape[:2])

    def _numbers(self, key: str, default: float) -> FloatArray:
        text = self._settings.get(key, str(default))
        try:
            found = np.array(text.strip("[]() ").replace(",", " ").split(), np.float32)
        except ValueError:
            found = np.empty(0, np.float32)
        if not found.size or not np.isfinite(found).all():
            raise UsageError(f'{_PREFIX}{key} must be numbers with commas between, not "{text}"')
        return found

    def _try_layouts(self) -> Array:
        """Find where the input has its channels, and give the outputs for the test images."""
        shape = [n if isinstance(n, int) and n > 0 else None for n in self._input.shape]
        shape = shape or [None] * 4
        layouts = [
            first
            for channels in (3, 1, None)
            for first in (True, False)
            if len(shape) in (3, 4) and shape[-3 if first else -1] == channels
        ]
        problems = []
        for self._channels_first in layouts:
            sizes = shape[-3:] if self._channels_first else [shape[-1], *shape[-3:-1]]
            self._channels, self._size = sizes[0] or 3, (sizes[1] or SIDE, sizes[2] or SIDE)
            self._batch = [count or 1 for count in shape[:-3]]
            try:
                return np.array([self._run(image) for image in _test_images()])
            except UsageError as error:
                problems.append(error)
        if problems:
            raise problems[0]
        raise UsageError(
            f"its input has the shape {self._input.shape}, which is no RGB image. "
            "Export it for (1, 3, rows, columns) or (1, rows, columns, 3)."
        )

    def _run(self, image: Array) -> Array:
        """The network's first output for an RGB image, with shape (classes, rows, columns)."""
        given = _resized(image, *self._size)
        if self._input.type != "tensor(uint8)":
            given = (given / np.float32(255) - self._mean) / self._std
        if self._channels == 1:
            given = cv2.cvtColor(given, cv2.COLOR_RGB2GRAY)[..., None]
        given = np.moveaxis(given, -1, 0) if self._channels_first else given
        given = np.broadcast_to(given, (*self._batch, *given.shape))
        feed = {self._input.name: np.ascontiguousarray(given, _INPUT_TYPES[self._input.type])}
        try:
            found = np.asarray(self._session.run(None, feed)[0])
        except Exception as error:  # ONNX Runtime's errors have no other base in common.
            raise UsageError(
                f"it fails on an input of shape {given.shape}. Export it for a fixed size that it "
                f"can take. ONNX Runtime says: {one_line(error)}"
            ) from None
        return self._by_class(found)

    def _by_class(self, output: Array) -> Array:
        """An output with shape (classes, rows, columns). Its rows and columns are the two axes
        that have the input's proportions."""
        found = np.squeeze(output[0] if self._batch and self._batch[0] > 1 else output)
        options = [found[None]] if found.ndim == 2 else []
        if found.ndim == 3:
            options = [found, np.moveaxis(found, -1, 0)][:: 1 if self._channels_first else -1]
        for option in options:
            stretch = option.shape[1] * self._size[1] / (option.shape[2] * self._size[0])
            if 0.8 < stretch < 1.25 and option.dtype.kind in "fiub":
                return option
        raise UsageError(
            f"its first output has the shape {output.shape}, which is no map of the image. "
            "Export it to give (1, classes, rows, columns) or (1, rows, columns, classes)."
        )

    def _cloud_classes(self, outputs: Array) -> list[int]:
        """The channels, or the labels, that mean cloud."""
        channels = outputs.shape[1]
        if self._labels and channels > 1:
            raise UsageError(f"it gives {channels} channels of integers. Export it to give floats.")
        if "cloud_classes" not in self._settings:
            if channels > 2:
                raise UsageError(
                    f"it gives {channels} classes, and does not say which are cloud. List them in "
                    f'its metadata, as in {_PREFIX}cloud_classes = "1, 2".'
                )
            return [1 if self._labels else channels - 1]
        classes = self._numbers("cloud_classes", 1)
        if (
            (classes % 1).any()
            or classes.min() < 0
            or not (self._labels or classes.max() < channels)
        ):
            raise UsageError(
                f'{_PREFIX}cloud_classes is "{self._settings["cloud_classes"]}", but classes are '
                f"counted from 0, and it gives {channels} channel(s)"
            )
        return sorted({int(number) for number in classes})

    def _gives_logits(self, outputs: FloatArray) -> bool:
        if (finite := np.isfinite(outputs)).mean() < 0.5:
            raise UsageError("it gives mostly NaN. Check its weights and the scale of its input.")
        if said := self._settings.get("output"):
            if said not in ("probability", "logits"):
                raise UsageError(f'{_PREFIX}output must be "probability" or "logits", not "{said}"')
            return said == "logits"
        low, high = float(outputs[finite].min()), float(outputs[finite].max())
        if low >= -_ROUNDING and high <= 1 + _ROUNDING:
            return False
        one_sided = outputs.shape[1] == 1 and not low < 0 < high  # It could only say one thing.
        if one_sided or (low > -_OVERSHOOT and high < 1 + _OVERSHOOT):
            raise UsageError(
                f"it gives values from {low:.3g} to {high:.3g} on test images, which look like "
                f"neither probabilities nor logits. Say which in its metadata, as in "
                f'{_PREFIX}output = "logits", or end it with a sigmoid.'
            )
        return True

    def _to_probability(self, output: Array) -> FloatArray:
        if self._labels:
            if "cloud_classes" not in self._settings and not np.isin(output, (0, 1)).all():
                raise UsageError(
                    f"it gives labels up to {output.max()}, and does not say which are cloud. List "
                    f'them in its metadata, as in {_PREFIX}cloud_classes = "1, 2".'
                )
            return np.isin(output[0], self._cloud).astype(np.float32)
        shares = np.where(np.isfinite(output), output, np.nan).astype(np.float32)
        if self._logits:  # One logit is that of cloud against a logit of 0 for clear sky.
            shares = shares if len(shares) > 1 else np.array([shares[0], 0 * shares[0]])
            shares = np.exp(shares - shares.max(axis=0))
        elif (np.abs(shares - 0.5) > 0.5 + _OVERSHOOT).any():
            raise UsageError(
                f"it was taken to give probabilities, but gave {np.nanmin(shares):.3g} to "
                f'{np.nanmax(shares):.3g}. If those are logits, set {_PREFIX}output = "logits" in '
                "its metadata."
            )
        shares = shares.clip(0, 1)
        total = np.maximum(shares.sum(axis=0), 1e-6) if len(shares) > 1 else 1
        return shares[self._cloud].sum(axis=0) / total


@lru_cache(8)
def own_network(data: bytes) -> OwnNetwork:
    """The network in the bytes of an ONNX file, which is opened once in each process."""
    return OwnNetwork(data)


def with_own_segmentation(mask: CloudMask, image: Array, data: bytes) -> CloudMask:
    """Our `mask` of an RGB image, with the network in the ONNX `data` deciding where cloud is.

    A cloud keeps our opacity. One that we did not see is taken as just thick.
    """
    probability = own_network(data).probability(image)
    known = (mask.classes != Cloud.UNKNOWN) & np.isfinite(probability)
    probability = np.nan_to_num(probability)
    missed = mask.classes < Cloud.THIN
    classes = np.where(probability > 0.5, np.where(missed, Cloud.THICK, mask.classes), Cloud.CLEAR)

    def weighted(opacity: FloatArray) -> FloatArray:
        return probability * np.where(missed, np.float32(THICK), opacity)

    return replace(
        mask,
        classes=(classes * known).astype(np.uint8),
        opacity=weighted(mask.opacity),
        confidence=mask.confidence * known,
        by_colour=None if mask.by_colour is None else weighted(mask.by_colour),
    )


def _read_settings(session: Any) -> dict[str, str]:
    metadata = session.get_modelmeta().custom_metadata_map
    found = {
        k.removeprefix(_PREFIX): v.strip() for k, v in metadata.items() if k.startswith(_PREFIX)
    }
    if unknown := sorted(found.keys() - _SETTINGS):
        known = ", ".join(_PREFIX + key for key in _SETTINGS)
        raise UsageError(f"its metadata has {_PREFIX}{unknown[0]}, but the known keys are {known}")
    return found


def _test_images() -> Iterator[Array]:
    """Skies that should draw both answers from any network: clear, overcast and broken ones."""
    rng, colours = np.random.default_rng(0), np.array(_TEST_COLOURS, np.uint8)
    patches = cv2.resize(rng.random((8, 8)), (SIDE, SIDE), interpolation=cv2.INTER_CUBIC)
    yield np.full((SIDE, SIDE, 3), colours[0])
    yield np.full((SIDE, SIDE, 3), colours[1])
    yield colours[np.digitize(patches, (0.4, 0.6, 0.9))]


def _resized(image: Array, rows: int, columns: int) -> Array:
    how = cv2.INTER_AREA if rows < len(image) else cv2.INTER_LINEAR
    return cv2.resize(image, (columns, rows), interpolation=how)
