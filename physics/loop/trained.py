"""Calls a site's trained model within the step, and marks the scores of its training days."""

from collections.abc import Callable
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from ...schemas.arrays import FloatArray
from ...schemas.clock import Day
from ...schemas.columns import build_batches
from ...schemas.tables import FUSED, SCORES, UNTRAINED
from ..guard import Guard
from ..model import SiteModel
from ..postprocessing.quantiles import Distribution
from ..sources.interface import Rows
from ..trained.model_file import trained_model
from ..trained.prediction import PART, Prediction, TrainedState, remember

_VALUES = {"points", "power"}


def trained_present(
    state: TrainedState | None, model: SiteModel, time: int, guard: Guard, rows: Rows
) -> tuple[TrainedState | None, dict[str, FloatArray]]:
    """The model's next state, from the tick's `rows`, and any value of `fused` at the sensors.

    It has that at a site without nowcasts, and then adds the rows of `fused`.
    """
    if not (trained := trained_model(model)):
        return None, {}
    following = None
    with guard.around(PART):
        build_batches([rows])
        following = remember(state, model, trained, time, rows)
        if not model.site.nowcasts.horizon:
            values = Prediction(model, trained, following, time).present(rows)
            return following, {} if values is None else {FUSED: values}
    return following, {}


def trained_nowcast(
    state: TrainedState | None, model: SiteModel, time: int, guard: Guard
) -> Callable[[Distribution, Rows], Distribution] | None:
    """What turns the untrained distribution of `fused` into the model's. A failure leaves it."""
    if not state or not (trained := trained_model(model)):
        return None

    def apply(untrained: Distribution, rows: Rows) -> Distribution:
        with guard.around(PART):
            values, prediction = untrained.values, Prediction(model, trained, state, time)
            given = values.bands, values.value, untrained.quantiles
            build_batches([rows])
            value, quantiles = prediction.nowcast(*given, rows)
            return replace(untrained, values=replace(values, value=value), quantiles=quantiles)
        return untrained

    return apply


def complete_rows(model: SiteModel, time: int, rows: Rows) -> Rows:
    """At a site with a model: with `trained_on` in the scores, and the flags of `untrained`."""
    if not (trained := trained_model(model)):
        return rows
    seen = pa.scalar(str(Day.of(time, model.site.site.longitude)) in trained.days)

    def marked(batch: pa.RecordBatch) -> pa.RecordBatch:
        column = pc.and_(pc.equal(batch["source"], pa.scalar(FUSED)), seen)
        return batch.set_column(batch.schema.get_field_index("trained_on"), "trained_on", column)

    scores = {table: [*map(marked, rows[table])] for table in rows.keys() & SCORES}
    return rows | scores | {table: _flagged(rows[table]) for table in rows.keys() & _VALUES}


def _flagged(batches: list[pa.RecordBatch]) -> list[pa.RecordBatch]:
    """With the flags of each row of `fused` copied to the row of `untrained` that it replaced."""
    by_source = {batch["source"][0].as_py(): k for k, batch in enumerate(batches) if len(batch)}
    if UNTRAINED not in by_source:
        return batches
    place = by_source[UNTRAINED]
    untrained, fused = batches[place], batches[by_source[FUSED]]
    flags = fused["flags"].take(pc.index_in(_keys(untrained), _keys(fused)))
    untrained = untrained.set_column(untrained.schema.get_field_index("flags"), "flags", flags)
    return [*batches[:place], untrained, *batches[place + 1 :]]


def _keys(batch: pa.RecordBatch) -> pa.Array:
    names = (name for name in ("lead", "quantity", "point") if name in batch.schema.names)
    return pc.binary_join_element_wise(*(batch[name].cast(pa.string()) for name in names), "\n")
