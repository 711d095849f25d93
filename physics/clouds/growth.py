"""Where a layer's clouds are growing or dissolving, and how far that has lately gone on.

The thesis moves clouds as they are. Here the last minute's change is carried forward, by as
much as such changes have foretold the next five minutes' in this sky. Noise foretells nothing, so
a poor view gets no growth.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import cv2
import numpy as np

from ...schemas.arrays import FloatArray
from ..geometry.grid import Grid
from ..sky.blueness import shrink
from .cover import Cover
from .glances import PLANE
from .layers import Layer
from .transmittance import MEMORY, Evidence

COARSE = Grid(PLANE.cells // 3, 3 * PLANE.resolution)
EVERY, PAST, AHEAD = 60, 60, 300
"""Seconds: between the looks that are kept, over which a change is taken, and that it foretells."""
AT_FIRST, FIRST_WORTH = 0.3, 1e-3
"""The share of a change that goes on, before any is known, and its weight in the fit."""
_BLUR, _BROAD = 1.2, (35, 35)
"""Cells. Finer changes are noise, and broader ones come of the changing angle of view."""
_SMOOTHINGS, _TESTED_AT = (0, 1, 1.5, 2.2, 3.3, 5), 120
"""Cells of blur that are tried on the look of so many seconds ago."""


@dataclass(frozen=True)
class Growth:
    """`looks` hold opacity and trust on `COARSE`, at `times`. `change` is the expected one of
    opacity within `AHEAD`.
    """

    times: tuple[int, ...] = ()
    looks: tuple[FloatArray, ...] = ()
    evidence: Evidence = field(default_factory=lambda: Evidence.none(3))
    change: FloatArray | None = None
    errors: FloatArray = field(default_factory=lambda: np.zeros(len(_SMOOTHINGS)))

    @property
    def smoothing(self) -> float:
        """The blur, as a slope for each second of lead, that has lately foretold the sky best."""
        if not (least := self.errors.min()) > 0:
            return 0.0
        odds = np.exp((least - self.errors) / (0.02 * least))
        return float(odds @ _SMOOTHINGS / odds.sum()) * COARSE.resolution / _TESTED_AT


def grow(last: Growth, time: int, cover: Cover, layer: Layer) -> Growth:
    if not layer.drift:
        return Growth()
    trust = shrink(cover.weight / (cover.weight + 0.5), 3)
    now = cv2.merge(
        [cv2.GaussianBlur(shrink(np.minimum(cover.opacity / 0.85, 1), 3), (0, 0), _BLUR), trust]
    )

    def ago(seconds: int) -> tuple[FloatArray, FloatArray, int] | None:
        """The look nearest to that age, moved to where its clouds are now, and its age."""
        ages = time - np.array(last.times)
        if not ages.size or np.abs(ages - seconds).min() > EVERY:
            return None
        k = int(np.abs(ages - seconds).argmin())
        moved = COARSE.resample(last.looks[k], COARSE, np.array(layer.drift) * ages[k])
        return moved[..., 0], moved[..., 1], int(ages[k])

    evidence, change, kept, errors = last.evidence, None, (last.times, last.looks), last.errors
    if not last.times or time - last.times[-1] >= EVERY:
        count = (PAST + AHEAD) // EVERY + 1
        kept = (*last.times, time)[-count:], (*last.looks, now)[-count:]
        if then := ago(_TESTED_AT):
            errors = errors * math.exp(-EVERY / MEMORY) + _errors(now, *then[:2])
        if (then := ago(AHEAD)) and (before := ago(AHEAD + PAST)) and before[2] > then[2]:
            rate = (then[0] - before[0]) / (before[2] - then[2])
            design = np.stack([rate * then[2], then[0], np.ones_like(rate)]).reshape(3, -1)
            weight = np.square(trust * then[1] * before[1]).ravel()
            weight /= weight.sum() + 10
            evidence = evidence.add(design, (now[..., 0] - then[0]).ravel(), weight, EVERY)
    if then := ago(PAST):
        share = evidence.solve(np.array([AT_FIRST, 0, 0]), FIRST_WORTH * np.eye(3))[0]
        change = (now[..., 0] - then[0]) * np.minimum(trust, then[1])
        change -= cv2.blur(change, _BROAD)
        change *= np.float32(np.clip(share, 0, 1) * AHEAD / then[2])
    return Growth(*kept, evidence, change, errors)


def _errors(now: FloatArray, opacity: FloatArray, trust: FloatArray) -> FloatArray:
    """The squared errors of an earlier look's `opacity` as a forecast of `now`, at each blur."""
    both, weight, found = cv2.merge([opacity * trust, trust]), np.square(trust * now[..., 1]), []
    for cells in _SMOOTHINGS:
        total, mass = cv2.split(cv2.GaussianBlur(both, (0, 0), cells) if cells else both)
        found.append(float(np.sum(weight * np.square(total / (mass + 1e-6) - now[..., 0]))))
    return np.array(found)
