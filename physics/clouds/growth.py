"""Growth and decay of a layer's clouds, and the smoothing that its nowcasts call for.

The thesis moves clouds as they are. Here the last minute's change is carried forward, by as much as
such changes have lately predicted the next five minutes'. Noise predicts nothing, so a poor view
gives no growth. The method is our own.
"""

import math
from dataclasses import dataclass, field

import cv2
import numpy as np

from ...schemas.arrays import FloatArray
from ..geometry.grid import Grid
from ..numerics.least_squares import MEMORY, NormalEquations
from ..numerics.resizing import shrink
from .composite import Composite
from .layers import Layer
from .rectification import SKY_GRID

GROWTH_GRID = Grid(SKY_GRID.cells // 3, 3 * SKY_GRID.resolution)
EVERY, PAST, GROWTH_LEAD = 60, 60, 300
"""In seconds: the step between the images that are kept, the time over which a change is measured,
and the lead for which it is predicted.
"""
PRIOR_SHARE, PRIOR_WEIGHT = 0.3, 1e-3
"""The share of a change that is assumed to go on before any is measured, and that prior's weight.
"""
_BLUR, _BROAD = 1.2, (35, 35)
"""In cells: finer changes than the first are noise, and broader ones than the second come from the
changing angle of view.
"""
_SMOOTHINGS, _TESTED_AT = (0, 1, 1.5, 2.2, 3.3, 5), 120
"""The widths of smoothing, in cells, that are tried on the image of so many seconds ago."""


_OPAQUE, _TOLERANCE = 0.85, 0.02
"""The opacity above which a cloud cannot grow darker, and the share by which a blur's error may
exceed the least and still count.
"""


@dataclass(frozen=True)
class Growth:
    """A layer's recent past, and the change of opacity that is expected from it.

    `images` holds opacity and confidence on `GROWTH_GRID`, at `times`. `regression` relates past
    changes to the ones that followed. `change` is what is expected within `GROWTH_LEAD`. `errors`
    holds the recent squared error of a forecast at each width of smoothing.
    """

    times: tuple[int, ...] = ()
    images: tuple[FloatArray, ...] = ()
    regression: NormalEquations = field(default_factory=lambda: NormalEquations.none(3))
    change: FloatArray | None = None
    errors: FloatArray = field(default_factory=lambda: np.zeros(len(_SMOOTHINGS)))

    @property
    def smoothing(self) -> float:
        """The smoothing that has lately predicted best, as a slope for each second of lead."""
        if not (least := self.errors.min()) > 0:
            return 0.0
        odds = np.exp((least - self.errors) / (_TOLERANCE * least))
        return float(odds @ _SMOOTHINGS / odds.sum()) * GROWTH_GRID.resolution / _TESTED_AT


def estimate_growth(last: Growth, time: int, composite: Composite, layer: Layer) -> Growth:
    """Update a layer's growth with its composite at `time`, in seconds."""
    if not layer.flow:
        return Growth()
    confidence = shrink(composite.weight / (composite.weight + 0.5), 3)
    now = cv2.merge(
        [
            cv2.GaussianBlur(shrink(np.minimum(composite.opacity / _OPAQUE, 1), 3), (0, 0), _BLUR),
            confidence,
        ]
    )

    def ago(seconds: int) -> tuple[FloatArray, FloatArray, int] | None:
        """The look nearest to that age, moved to where its clouds are now, and its age."""
        ages = time - np.array(last.times)
        if not ages.size or np.abs(ages - seconds).min() > EVERY:
            return None
        k = int(np.abs(ages - seconds).argmin())
        moved = GROWTH_GRID.resample(last.images[k], GROWTH_GRID, np.array(layer.flow) * ages[k])
        return moved[..., 0], moved[..., 1], int(ages[k])

    regression, change, kept, errors = last.regression, None, (last.times, last.images), last.errors
    if not last.times or time - last.times[-1] >= EVERY:
        count = (PAST + GROWTH_LEAD) // EVERY + 1
        kept = (*last.times, time)[-count:], (*last.images, now)[-count:]
        if then := ago(_TESTED_AT):
            errors = errors * math.exp(-EVERY / MEMORY) + _errors(now, *then[:2])
        if (
            (then := ago(GROWTH_LEAD))
            and (before := ago(GROWTH_LEAD + PAST))
            and before[2] > then[2]
        ):
            rate = (then[0] - before[0]) / (before[2] - then[2])
            design = np.stack([rate * then[2], then[0], np.ones_like(rate)]).reshape(3, -1)
            weight = np.square(confidence * then[1] * before[1]).ravel()
            weight /= weight.sum() + 10
            regression = regression.add(design, (now[..., 0] - then[0]).ravel(), weight, EVERY)
    if then := ago(PAST):
        share = regression.solve(np.array([PRIOR_SHARE, 0, 0]), PRIOR_WEIGHT * np.eye(3))[0]
        change = (now[..., 0] - then[0]) * np.minimum(confidence, then[1])
        change -= cv2.blur(change, _BROAD)
        change *= np.float32(np.clip(share, 0, 1) * GROWTH_LEAD / then[2])
    return Growth(*kept, regression, change, errors)


def _errors(now: FloatArray, opacity: FloatArray, confidence: FloatArray) -> FloatArray:
    """The squared error of an earlier `opacity` as a forecast of `now`, at each smoothing."""
    both = cv2.merge([opacity * confidence, confidence])
    weight = np.square(confidence * now[..., 1])
    found = []
    for cells in _SMOOTHINGS:
        total, mass = cv2.split(cv2.GaussianBlur(both, (0, 0), cells) if cells else both)
        found.append(float(np.sum(weight * np.square(total / (mass + 1e-6) - now[..., 0]))))
    return np.array(found)
