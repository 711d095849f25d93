"""What a trough field has earned under each controller."""

import numpy as np
import pandas as pd

from ..schemas.clock import HOUR
from ..schemas.trough_table import CONTROLLERS

EXCURSION = 20.0
"""Kelvin below its design value from which the outlet counts as cold."""


def summarise_trough(rows: pd.DataFrame, outlet_temperature: float) -> pd.DataFrame:
    """A row for each controller, from rows of `trough` and the outlet's design temperature in °C.

    docs/trough.md describes the columns. The gain is over the usual controller, and counts the heat
    that one leaves in the field at the end as if it were sold. The outlet's figures are of the
    minutes in which heat was delivered, and its mean and RMS are weighted by that heat.
    """
    found = []
    for name in CONTROLLERS:
        own = rows[rows.controller == name]
        total, on = own.select_dtypes("number").sum(), own[own.heat > 0]
        share, short = on.heat / on.heat.sum(), outlet_temperature - on.outlet.astype(float)
        found.append(
            {
                "controller": name,
                "revenue": total.revenue,
                "gain_percent": total.revenue + total.stored_value,
                "heat": total.heat,
                "defocused_percent": _percent(total.defocused, total.available),
                "defocus_penalty": total.defocus_penalty,
                "power_block_penalty": total.power_block_penalty,
                "storage_penalty": total.storage_penalty,
                "stored_value": total.stored_value,
                "outlet_mean": (share * on.outlet).sum(min_count=1),
                "outlet_rms": np.sqrt((share * short**2).sum(min_count=1)),
                "outlet_low": on.outlet_low.min(),
                "outlet_high": on.outlet_high.max(),
                "cold_percent": _percent(on.duration[short > EXCURSION].sum(), on.duration.sum()),
                "hottest": own.hottest.max(),
                "hours": total.duration / HOUR,
                "fallback_percent": _percent(total.fallback, total.duration),
            }
        )
    summary = pd.DataFrame(found)
    worth = summary.gain_percent
    return summary.assign(gain_percent=[_percent(w - worth[0], summary.revenue[0]) for w in worth])


def _percent(part: float, whole: float) -> float:
    return 100 * part / whole if whole > 0 else np.nan
