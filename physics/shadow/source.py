"""The `shadow` source: runs the chosen method, and says what it had to do without."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.flags import CellFlag
from ..model import SiteModel
from ..radiometry.conditions import Conditions
from ..results import Light, Motion
from .estimator import EstimatorState, estimate
from .kuhn import kuhn_map
from .motion import Tracker, track
from .references import Choice, References


@dataclass(frozen=True)
class ShadowState:
    estimator: EstimatorState | None = None
    tracker: Tracker | None = None


def shadow_step(
    state: ShadowState,
    model: SiteModel,
    signals: Mapping[str, FloatArray],
    references: References,
    now: Conditions,
) -> tuple[ShadowState, Light | None, Motion | None, list[str]]:
    """From the cameras' `signals` to a map, the motion, and the names of the fall-backs taken."""
    views, light, motion = model.views, None, None
    signal = views.join(signals)
    working = [k for k, camera in enumerate(views.slices) if camera in signals]
    fallbacks = [
        f"{side}-reference-{fault}"
        for side, choice in (("sunny", references.sunny), ("shaded", references.shaded))
        if (fault := _fault(choice, working))
    ]
    weak = bool(fallbacks)
    if len(signals) < len(views.slices):
        fallbacks.append("camera-missing")

    if model.method == "paper" and all(references.sunny.whole[k] for k in working):
        light = kuhn_map(views, signal, references, now, model.site.shadow)
        image = views.average(signal / (np.nanmean(signal) if light else 1))
        tracker, motion = track(state.tracker, now.time, image, views.grid.resolution, True)
        state = replace(state, tracker=tracker)
    elif found := estimate(state.estimator, views, signal, references, now):
        estimator, light, motion = found
        state = replace(state, estimator=estimator)
    if light is None:
        return state, None, None, [*fallbacks, "no-usable-cell"]

    looked_at = model.excluded | views.covered(tuple(signals))
    flags = light.flags | (looked_at & (light.flags > 0)) * np.uint8(CellFlag.EXCLUDED)
    flags |= np.uint8(CellFlag.WEAK_REFERENCE * weak)
    return state, replace(light, flags=flags), motion, fallbacks


def _fault(choice: Choice, working: list[int]) -> str | None:
    if choice.best is None:
        return "missing"
    if not all(choice.whole[k] for k in working):
        return "partial"
    return None if all(choice.near[k] for k in working) else "distant"
