"""What the post-processor remembers from tick to tick."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from ...schemas.arrays import FloatArray
from ..intraday.learning import IntradayState
from ..nowcast.calibration import Calibration
from ..nowcast.intervals import ErrorHistogram
from ..nowcast.recent_readings import RecentReadings
from ..nowcast.sensor_regression import SensorRegression
from ..nowcast.weighting import MemberErrors
from ..validation import forecasts


@dataclass(frozen=True)
class SourceHistory:
    """A source's recent `errors`, and the areas' `past` transmittance, one step of lead apart.

    The last row of that was added at the time `stepped`. `calibrations` are those of its quantiles,
    by group of targets.
    """

    errors: ErrorHistogram
    past: FloatArray
    stepped: int = 0
    calibrations: dict[str, Calibration] = field(default_factory=dict)


@dataclass(frozen=True)
class PostProcessorState:
    """All that the post-processor has learnt today, and the nowcasts that it has still to verify.

    It is dropped if the `settings` that it was made with change. `readings` are those of the input
    sensors by band, and `regressions` theirs by the names of `regressed_sensors`. `members` holds
    the errors of what `fused` is made of, and `obstructed` the readings that are flagged so.
    `intraday` is what the intraday regression has gathered.
    """

    settings: str = ""
    histories: dict[str, SourceHistory] = field(default_factory=dict)
    scoring: forecasts.VerificationState = field(default_factory=forecasts.VerificationState)
    readings: dict[str, RecentReadings] = field(default_factory=dict)
    regressions: dict[str, SensorRegression] = field(default_factory=dict)
    members: MemberErrors | None = None
    obstructed: dict[str, RecentReadings] = field(default_factory=dict)
    intraday: IntradayState | None = None


def awaiting(
    state: PostProcessorState, records: Sequence[forecasts.IssuedNowcast]
) -> PostProcessorState:
    """The state with further nowcasts to verify."""
    pending = *state.scoring.pending, *records
    return replace(state, scoring=replace(state.scoring, pending=pending))
