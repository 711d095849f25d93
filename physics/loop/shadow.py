"""The shadow cameras' part of the step."""

from dataclasses import replace

import numpy as np

from ...schemas.flags import CellFlag
from ..methods import METHODS
from ..model import SiteModel
from ..radiometry.conditions import Conditions
from ..results import Irradiance, Motion
from ..shadow.estimator import ShadowState
from ..shadow.mosaic import Signals
from ..shadow.references import BlendedReference, References


def shadow_step(
    state: ShadowState,
    model: SiteModel,
    signals: Signals,
    references: References,
    now: Conditions,
) -> tuple[ShadowState, Irradiance | None, Motion | None, list[str]]:
    """Run the chosen method on the cameras' signals, and flag what it had to do without.

    The result is the new state, the map, the motion, and the names of the fallbacks that were
    taken.
    """
    fallbacks = [
        f"{side}-reference-{fault}"
        for side, reference in vars(references).items()
        if (fault := _fault(reference, model.mosaic.numbers(signals)))
    ]
    weak = bool(fallbacks)
    if len(signals) < len(model.mosaic.slices):
        fallbacks.append("camera-missing")
    method = METHODS[model.method]
    state, irradiance, motion = method.shadow_map(state, model, signals, references, now)
    if irradiance is None:
        return state, None, None, [*fallbacks, "no-usable-cell"]
    in_view = model.excluded | model.mosaic.covered(tuple(signals))
    flags = irradiance.flags | (in_view & (irradiance.flags > 0)) * np.uint8(CellFlag.EXCLUDED)
    flags |= np.uint8(CellFlag.WEAK_REFERENCE * weak)
    return state, replace(irradiance, flags=flags), motion, fallbacks


def _fault(reference: BlendedReference, working: list[int]) -> str | None:
    """What, if anything, is wrong with a reference for the `working` cameras, for `fallbacks`."""
    if reference.best is None:
        return "missing"
    if not all(reference.whole[k] for k in working):
        return "partial"
    return None if all(reference.near[k] for k in working) else "distant"
