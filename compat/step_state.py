"""The parts of the step's state by their old names, and the old functions of some of them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import pyarrow as pa

from ..physics.css.cosine_fit import Edge
from ..physics.loop.earlier_states import BlendState, EarlierState, NowcastState
from ..physics.loop.state import State
from ..physics.model import SiteModel
from ..physics.radiometry.conditions import Screened
from ..physics.results import Motion, motion_row
from ..physics.sources.css import CssState, correct_edges
from ..physics.sources.order import BUILT_IN
from ..physics.validation.comparisons import EstimatesAtSensors, ValidationState, compare_estimates
from ..schemas.arrays import FloatArray

MEMBERS = ("best", "shadow", "sky", "network", "persistence", "level", "mean")
"""The members of `fused` at a site without plug-ins."""
NowcastSource = Literal["shadow", "sky", "network", "fused"]


def _of(state: State, source: str) -> Any:
    return state.sources.get(source) or BUILT_IN[source].state_type()


def _nowcast(state: State) -> NowcastState:
    shadow, sky = _of(state, "shadow"), _of(state, "sky")
    blends = {"shadow": shadow.blend, "sky": sky.blend, "fused": _of(state, "blend")}
    kept = {name: blend for name, blend in blends.items() if blend.corrections}
    return NowcastState(
        clouds=sky.clouds,
        sources=BlendState(kept, shadow.winds, shadow.mapped),
        statistics=_of(state, "network").statistics,
        **{name: own for name, own in vars(state.post_processor).items() if name != "intraday"},
    )


shadow = property(lambda state: _of(state, "shadow").mapping)
corrections = property(lambda state: _of(state, "shadow").corrections)
network = property(lambda state: _of(state, "network"))
sky = property(lambda state: _of(state, "sky").frames)
css = property(lambda state: _of(state, "css"))
nowcast = property(_nowcast)
_PARTS = {
    "shadow": shadow,
    "corrections": corrections,
    "network": network,
    "sky": sky,
    "css": css,
    "nowcast": nowcast,
}


def state_arguments(*arguments: Any, **keywords: Any) -> dict[str, Any]:
    """The present arguments of `State` for its old ones. `dataclasses.replace` gives both kinds."""
    if "sources" not in keywords:
        return EarlierState(*arguments, **keywords).upgraded()
    state = State(**{name: value for name, value in keywords.items() if name not in _PARTS})
    parts = {name: keywords.get(name, part.__get__(state)) for name, part in _PARTS.items()}
    made = EarlierState(state.radiometry, state.validation, **parts).upgraded()
    sources = state.sources | made["sources"]
    # What the old form has no place for stays as it was.
    for name, kept in (("sky", ["dhi_index"]), ("shadow", ["flags", "check", "stillness"])):
        sources[name] = replace(sources[name], **{k: getattr(_of(state, name), k) for k in kept})
    learnt = replace(made["post_processor"], intraday=state.post_processor.intraday)
    return vars(state) | {"sources": sources, "post_processor": learnt}


state_arguments.__wrapped__ = EarlierState  # type: ignore[attr-defined]


def css_step(
    state: CssState, model: SiteModel, time: int, edges: Sequence[Edge], shadows: Motion | None
) -> tuple[CssState, list[pa.RecordBatch]]:
    """The new state and a row of `motion` for each burst."""
    state, motions = correct_edges(state, model, time, edges, shadows)
    return state, [motion_row(time, "css", motion) for motion in motions]


def compare(
    state: ValidationState,
    model: SiteModel,
    time: int,
    values: Mapping[str, FloatArray],
    screened: Screened,
    minute_means: Mapping[str, FloatArray] | None = None,
) -> tuple[ValidationState, list[pa.RecordBatch], list[pa.RecordBatch]]:
    """Compare the built-in sources' `values` with the sensors."""
    cadences = {k: one for source in BUILT_IN.values() for k, one in source.cadences(model).items()}
    tick = EstimatesAtSensors(time, values, screened, minute_means or {})
    state, by_source, metrics = compare_estimates(state, model, [tick], cadences)
    return state, [batches[0] for batches in by_source], metrics
