"""A source of your own, in a replay on two workers. Run it beside the demo's folder."""

import numpy as np

from sunfield.physics.sources import Forecast, Inputs, Source
from sunfield.pipelines.replay import replay
from sunfield.products import summarise


class RunningMean(Source):
    """Forecasts that GHI's clear-sky index returns to its mean of the last `memory` seconds."""

    version = "1"

    def __init__(self, name, memory=300):
        self.name, self.memory = name, memory

    def start(self, model, library):
        return {"time": 0, "mean": np.nan, "index": np.nan}

    def update(self, state, inputs: Inputs):
        index = inputs.conditions.ghi / max(inputs.clear_sky().ghi, 1)
        if np.isnan(index):
            return state | {"index": np.nan}, None
        kept = np.exp((state["time"] - inputs.time) / self.memory)
        mean = index + kept * np.nan_to_num(state["mean"] - index)
        return {"time": inputs.time, "mean": mean, "index": index}, None

    def forecast(self, state, inputs: Inputs):
        if np.isnan(state["index"]):
            return None
        kept = np.exp(-np.array(inputs.leads) / self.memory)
        index = kept * state["index"] + (1 - kept) * state["mean"]
        return Forecast(ghi=index * [inputs.clear_sky(lead).ghi for lead in inputs.leads])


if __name__ == "__main__":
    replay("demo/archive/site.toml", "own-source", workers=2, sources=[RunningMean("running-mean")])
    scores = summarise("own-source").query("lead > 0 and quantity == 'ghi'")
    print(scores.pivot_table("rmse", "lead", "source").round())
