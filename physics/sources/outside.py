"""A team's own forecast as a source. Its maps are a member of `fused` as far as the maps reach.

Its rows, and its part in all other leads, are those of `postprocessing/intraday.py`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.clock import MICRO, Day
from ..intraday.outside import RunIndex, index_at_targets, indices_of
from ..nowcast.clear_day import clear_day
from ..nowcast.targets import has_grid
from .conversion import to_moments
from .interface import Forecast, Inputs, MomentForecast, Source, SourceProducts

_LEAST_SUN = 10
"""Degrees. Under a lower sun, a forecast that has no value is not missed."""


class OutsideForecast(Source[None]):
    maps = True

    def update(self, state: None, inputs: Inputs) -> tuple[None, SourceProducts]:
        indices = indices_of(inputs.model, inputs.forecasts, self.name, inputs.time)
        faults = [*dict.fromkeys(one.fault for one in indices if one.fault)]
        if not faults and inputs.issuing and inputs.conditions.sun.elevation >= _LEAST_SUN:
            faults = [*filter(None, [_lacking(inputs, indices)])]
        if late := max((one.run.late for one in indices), default=0):
            faults.append(
                f"comes late: a run came {late / 60:.0f} min after its issue and delay, and a "
                "replay would use it sooner. Raise its delay."
            )
        findings = [f'forecast "{self.name}" {fault}' for fault in faults]
        return None, SourceProducts(findings=findings, details=indices)

    def forecast(self, state: None, inputs: Inputs) -> MomentForecast | None:
        model, times = inputs.model, inputs.time + np.array(inputs.leads)
        if not has_grid(model):
            return None
        sky = clear_day(model, Day.of(inputs.time, model.site.site.longitude))
        found, reached = dict[str, FloatArray](), set[int]()
        for one in inputs.estimates[self.name].details:
            band = one.run.quantity
            covered = times[np.isfinite(one.at_targets(times)[:, 0])]
            if band in {"ghi", "dni"} - found.keys() and (covered > inputs.time).any():
                reached |= {*covered.tolist()}
                clear = sky.at(times, sky.names.index(band)).astype(np.float32)
                values = (
                    one.on_grid(covered[np.abs(times[:, None] - covered).argmin(1)])
                    * clear[:, None, None]
                )
                found[band] = values[:, 0, 0] if values[0].size == 1 else values
        if not found:
            return None
        moments = to_moments(self, Forecast(found.get("ghi"), found.get("dni")), inputs)
        return replace(moments, reaches=np.isin(times, [*reached]))


def _lacking(inputs: Inputs, indices: Sequence[RunIndex]) -> str:
    """Why there is no value for any lead, if there is none."""
    times = inputs.time + np.array(inputs.model.site.nowcasts.all_leads[1:])
    for quantity in {one.run.quantity for one in indices}:
        if np.isfinite(index_at_targets(inputs.model, indices, quantity, times)).any():
            return ""
    if indices:
        run, tables = indices[0].run, inputs.model.site.forecasts
        known = next(table for table in tables if table.id == run.forecast).known(run.time)
        if run.ends[-1] / MICRO <= known:
            return (
                "is late: its newest run was known only after the last time that it is for. "
                "Check its times of issue and its delay."
            )
    return (
        "is missing: no run that is known has a value for the leads, so the forecast goes on "
        "without it. `sunfield check` shows what its files hold."
    )
