"""The rows of `ticks` and `samples`, which tell what went into a tick."""

import math
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ...schemas.arrays import Array
from ...schemas.clock import MICRO
from ...schemas.columns import Columns
from ...schemas.failures import Failure
from ...schemas.findings import unchecked_findings
from ..model import SiteModel
from ..numerics.caching import site_cache
from ..radiometry.conditions import Conditions, RadiometryState
from ..radiometry.sensors import Samples, Sensors
from ..sources.interface import Inputs
from .instruments import Verdicts
from .observe import Skip
from .power import power_fallbacks
from .tick import AcceptedFrames, Tick


def _radiometer_fallbacks(now: Conditions) -> list[str]:
    taken = {
        "turbidity-from-climatology": now.turbidity.measured is None,
        "dhi-modelled": not now.has_dhi,
        "ghi-decomposed": now.decomposed,
    }
    return [name for name, so in taken.items() if so and now.sun.elevation > 0]


def sample_rows(model: SiteModel, samples: Samples, flags: Array) -> pa.RecordBatch:
    """The rows of `samples` for these readings and their quality flags."""
    return sample_columns(model, samples, flags).to_batch()


def sample_columns(model: SiteModel, samples: Samples, flags: Array) -> Columns:
    """The same as `sample_rows`, left as arrays."""
    about = _about(model.sensors, samples.sensor.astype(np.int32).tobytes())
    read = {"time": samples.time, "value": samples.value, "flags": flags}
    return Columns("samples", flags.shape, **read, **about)


@site_cache(8)
def _about(sensors: Sensors, which: bytes) -> dict[str, pa.Array]:
    """The columns that describe these sensors. Most ticks have the same ones as the last."""
    texts = {"sensor": sensors.ids, "quantity": sensors.quantity, "label": sensors.label}
    columns = {name: pa.array(text, pa.string()) for name, text in texts.items()}
    columns["period"] = pa.array(sensors.period.astype(np.float32))
    chosen = pa.array(np.frombuffer(which, np.int32))
    return {name: column.take(chosen) for name, column in columns.items()}


def tick_columns(
    inputs: Inputs,
    tick: Tick,
    accepted: AcceptedFrames,
    radiometry: RadiometryState,
    verdicts: Verdicts,
) -> Columns:
    """The tick's row of `ticks`. `inputs` holds all sources' estimates."""
    model, now, estimates = inputs.model, inputs.conditions, inputs.estimates.values()
    age, surplus = now.turbidity.age(tick.time), tick.skipped.count(Skip.SURPLUS)
    fallbacks = _radiometer_fallbacks(now) + power_fallbacks(model, {*radiometry.temperatures}, now)
    fallbacks += [name for one in estimates for name in one.fallbacks]
    fallbacks += [f"{name}-left-out" for name, one in inputs.estimates.items() if not one.trusted]
    findings = [*verdicts.findings, *(text for one in estimates for text in one.findings)]
    findings += unchecked_findings(model.unchecked)
    return Columns(
        "ticks",
        (1,),
        time=tick.time * MICRO,
        sun_azimuth=now.sun.azimuth,
        sun_elevation=now.sun.elevation,
        clear_dni=now.clear.dni,
        clear_ghi=now.clear.ghi,
        clear_dhi=now.clear.dhi,
        linke_turbidity=now.turbidity.value,
        turbidity_age=float(age) if math.isfinite(age) else math.nan,
        dni=now.dni,
        dhi=now.dhi,
        ghi=now.ghi,
        cameras=tuple(model.cameras[key].name for key in (*accepted.signals, *accepted.sky)),
        loggers=tuple(sorted({block.logger for block in tick.readings})),
        fallbacks=tuple(fallbacks),
        findings=tuple(findings),
        frames=len(accepted.signals),
        frames_night=len(tick.skipped) - surplus,
        frames_surplus=surplus + accepted.surplus,
        frames_sky=len(accepted.sky),
        bursts=len(tick.edges),
        samples=len(inputs.screened.flags),
        rejects=len(tick.rejects) + len(accepted.rejects),
        **verdicts.columns(model),
        **{name: value for one in estimates for name, value in one.columns.items()},
    )


def add_failures(row: Columns, failures: Sequence[Failure]) -> None:
    """Add them to the findings in a tick's `row`."""
    row.values["findings"] += tuple(failure.finding for failure in failures)
