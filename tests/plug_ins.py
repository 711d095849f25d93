"""Sources as users write them, and a station to try them at."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sunfield.physics.sources import Estimate, Forecast, Source
from sunfield.products.notebook import Nowcaster, site_from_dict
from sunfield.simulation.site import PLACE, START

MINUTE = 60
STATION = {
    "site": PLACE.model_dump(exclude_none=True),
    "maps": {"size": 800, "resolution": 100, "period": MINUTE},
    "nowcasts": {"size": 1600, "resolution": 100, "horizon": 120, "scenarios": 0},
    "logger": [{"id": "log", "period": MINUTE}],
    "sensor": [
        {"id": "ghi", "quantity": "ghi"},
        {"id": "east", "quantity": "ghi", "longitude": -3.097, "role": "validation"},
    ],
}
_GHI = np.random.default_rng(0).uniform(200, 800, 200).round()


def true_ghi(time):
    """It is new each minute, so that only a source that knows it has any skill."""
    return _GHI[(np.asarray(time) - START) // MINUTE]


def readings(minutes):
    seconds = START + MINUTE * np.asarray(minutes)
    return pd.DataFrame(
        dict.fromkeys(("ghi", "east"), true_ghi(seconds)), pd.to_datetime(seconds, unit="s")
    )


def run(*sources, minutes=4, **tables):
    nowcaster = Nowcaster(site_from_dict(STATION | tables, sources=sources))
    nowcaster.add_readings(readings(range(minutes)))
    return nowcaster.run()


@dataclass
class Given(Source):
    """It gives what two functions of the inputs give."""

    name: str
    now: object = None
    ahead: object = None
    maps: bool = False
    needs: tuple = ()

    def update(self, state, inputs):
        return state, self.now and self.now(inputs)

    def forecast(self, state, inputs):
        return self.ahead and self.ahead(inputs)


class Counter(Source):
    """Its estimate is its `gain` times the ticks so far, and its state has every kind of value."""

    def __init__(self, name, gain=100):
        self.name, self.gain = name, gain

    def start(self, model, library):
        return {"ticks": np.float32(0), 7: (np.arange(3), [None, "é", True, np.nan])}

    def update(self, state, inputs):
        state["ticks"] += 1
        return state, Estimate(ghi=self.gain * state["ticks"])

    def forecast(self, state, inputs):
        return Forecast(ghi=np.full(len(inputs.leads), self.gain * state["ticks"]))
