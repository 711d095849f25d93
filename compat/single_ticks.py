"""Functions that gave one tick's rows as batches, where the step now leaves arrays."""

from collections.abc import Mapping

import pyarrow as pa

from ..physics.loop.bands import point_columns
from ..physics.loop.minute_means import OpenMinute
from ..physics.loop.point_tables import PointProducts, read_points
from ..physics.model import SiteModel
from ..physics.nowcast.targets import Targets
from ..physics.postprocessing.nowcast_tables import TargetForecast
from ..physics.results import Bands, Motion
from ..physics.validation.forecasts import VerificationState
from ..physics.validation.verification import ObservedTargets, verify_ticks
from ..schemas.arrays import FloatArray
from ..schemas.columns import build_batches
from ..schemas.site import Nowcasts


def to_points(
    model: SiteModel, time: int, source: str, bands: Bands
) -> tuple[pa.RecordBatch, FloatArray]:
    """The rows of `points`, and for each sensor the source's value of what that sensor measures."""
    columns, values = point_columns(model, time, source, bands)
    return columns.to_batch(), values


def read_sources(
    minutes: Mapping[str, OpenMinute],
    model: SiteModel,
    time: int,
    sources: Mapping[str, Bands],
    motions: Mapping[str, Motion | None],
    power: Mapping[str, FloatArray],
    collocated: Mapping[str, FloatArray],
) -> PointProducts:
    """Read each source's map at the points."""
    found = read_points(minutes, model, time, sources, motions, power, collocated)
    build_batches([found.rows])
    return found


def verify(
    state: VerificationState, settings: Nowcasts, targets: Targets, time: int, observed: FloatArray
) -> tuple[VerificationState, list[pa.RecordBatch], list[pa.RecordBatch]]:
    """The new state, the rows of `comparisons`, and the rows of `metrics`."""
    tick = ObservedTargets(time, observed, state.pending)
    state, batches, metrics = verify_ticks(state, settings, targets, 1, [tick])
    return state, [*batches.values()], metrics


def tables(self: TargetForecast, past: FloatArray) -> dict[str, pa.RecordBatch]:
    return {table: own.to_batch() for table, own in self.columns(past).items()}


def points(self: TargetForecast) -> pa.RecordBatch:
    return self.point_columns().to_batch()


def areas_and_ramps(self: TargetForecast, past: FloatArray) -> dict[str, pa.RecordBatch]:
    return {table: own.to_batch() for table, own in self.area_columns(past).items()}
