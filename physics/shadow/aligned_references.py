"""The library's reference images with their margins, all registered with one of them."""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.clock import DAY
from ...schemas.library import Kind, ReferenceImage, ReferenceInfo
from ..numerics.caching import site_cache
from ..numerics.quantiles import mode, quantile
from .exposure import relative_exposure
from .gains import log, sample_of
from .padded_mosaic import PaddedMosaic
from .pose_refinement import PoseEstimate, poses_from_overlaps
from .references import ReferenceLibrary, References, on_mosaic
from .registration import Texture, template, turns_since
from .response import linearise_cameras

_AUTOMATIC = 1.7
"""No ground answers this many times more to diffuse light than to sunlight."""
_DEGREES_LIKE_A_DAY, _SUNNY_DAYS, _SHADED_DAYS = 10, 100, 80
"""In choosing the anchor, so many degrees of the sun's elevation are worth a day less of age.

An evenly sunny image is worth so many days against a pieced one, and an overcast one so many.
"""


class AlignedReferences(ReferenceLibrary):
    """A library whose references are on the padded mosaic, and lie as its `anchor` does.

    A mount sags from day to day, so each reference was taken with a slightly different pose.
    """

    def __init__(self, padded: PaddedMosaic, library: ReferenceLibrary) -> None:
        super().__init__(padded.mosaic, *library.contents)
        self.padded, self._slices = padded, padded.slices

    def _unaligned(self, label: ReferenceInfo, image: ReferenceImage) -> FloatArray:
        margin = on_mosaic(self.padded.margin, label, image.margin) if image.margin else {}
        return self.padded.join(on_mosaic(self._mosaic, label, image), margin)

    @cached_property
    def anchor(self) -> FloatArray:
        """Each camera's best reference, or NaN: a recent, evenly lit one under a high sun."""
        anchor = np.full(self.padded.size, np.nan, np.float32)
        load = lru_cache(1)(
            lambda k: self._unaligned(self._labels[k], self._fetch(self._labels[k]))
        )
        worth = np.array(
            [label.time / DAY + label.elevation / _DEGREES_LIKE_A_DAY for label in self._labels]
        )
        worth += _SUNNY_DAYS * (self._kinds == Kind.SUNNY) + _SHADED_DAYS * (
            self._kinds == Kind.SHADED
        )
        for camera, part in self._slices.items():
            if (
                own := np.flatnonzero(
                    self._shows[camera] & ~np.isin(self._kinds, [Kind.DARKEST, ""])
                )
            ).size:
                anchor[part] = load(own[worth[own].argmax()])[part]
        return anchor

    @cached_property
    def textures(self) -> list[Texture | None]:
        """The anchor's texture in each camera."""
        return [template(self.padded, k, self.anchor) for k in range(len(self._slices))]

    @cached_property
    def poses(self) -> PoseEstimate:
        """How each camera was turned from the site file's pose, when the anchor was taken."""
        return poses_from_overlaps(self.padded, self.anchor)

    def _on_mosaic(self, label: ReferenceInfo, image: ReferenceImage) -> FloatArray:
        values = self._unaligned(label, image)
        return self.padded.turned_back(
            values, turns_since(self.padded, values, self.textures, None)
        )


@site_cache(1)
def exposures_differ(padded: PaddedMosaic, references: References) -> bool:
    """Whether overcast ground is so bright for its light that the exposure must be automatic."""
    some, best = padded.inner[sample_of(padded.mosaic)], references.shaded.best
    ratios, shares = mode(
        log(references.shaded.signal[some]) - log(references.sunny.signal[some]), 0.2
    )
    return bool(
        best
        and best.measured
        and shares.any()
        and np.median(ratios[shares > 0]) > np.log(_AUTOMATIC)
    )


def corrected_references(
    padded: PaddedMosaic,
    references: References,
    poses: FloatArray,
    curves: FloatArray,
    shade_level: float | None,
) -> References:
    """Move references to the refined `poses` on the mosaic, and apply the response `curves`.

    Under automatic exposure the shaded reference has no scale. It is then given one, at which the
    ground's median response to diffuse light is `shade_level` times that to sunlight.
    """
    return _corrected(padded, references, poses.tobytes(), curves.tobytes(), shade_level)


@site_cache(1)
def _corrected(
    padded: PaddedMosaic,
    references: References,
    poses: bytes,
    curves: bytes,
    shade_level: float | None,
) -> References:
    mosaic, turns, sides = padded.mosaic, np.frombuffer(poses).reshape(-1, 3), []
    for side in (references.sunny, references.shaded):
        signal, share, ghi = (
            padded.on_true_ground(part, turns)
            for part in (side.signal, side.diffuse_share, side.ghi)
        )
        if any(curves):
            signal = (
                linearise_cameras(mosaic, signal * ghi, np.frombuffer(curves).reshape(-1, 2)) / ghi
            )
        sides.append(replace(side, signal=signal, diffuse_share=share, ghi=ghi))
    sunny, shaded = sides
    if shade_level is not None:
        ratio = shaded.signal / np.where(sunny.signal > 0, sunny.signal, np.nan)
        gains = mosaic.by_camera(relative_exposure(mosaic, ratio))
        if ((some := (ratio / gains)[::7]) > 0).any():
            shaded = replace(
                shaded, signal=shaded.signal / gains * (shade_level / quantile(some[some > 0], 0.5))
            )
    return References(sunny, shaded)
