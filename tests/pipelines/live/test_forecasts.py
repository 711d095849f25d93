"""Outside forecasts through Kafka."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sunfield.connectors.live.checkpoint import load_checkpoint
from sunfield.connectors.storage.store import Store
from sunfield.physics.intraday.standing import MOST_RUNS
from sunfield.products.tables import to_span
from sunfield.schemas.clock import MICRO
from sunfield.schemas.inputs import ForecastRun, Readings

from forecast_site import DAYS
from sites import assert_same_rows


def test_live_equals_replay_through_a_stop_and_keeps_few_runs(rig, forecast_out):
    rig.site = forecast_out.parent / "site.toml"
    assert rig.feed(window=to_span(None, f"{DAYS[1]}T15:00Z")).counts["forecasts"] == 2
    rig.run("stream", "--drain")
    assert "forecasts" not in rig.feed().counts
    rig.run("stream", "--drain")
    assert_same_rows(forecast_out, rig.out)

    now = int(pd.Timestamp(f"{DAYS[1]} 22:05Z").timestamp()) * MICRO
    valid = now + 900 * MICRO * np.arange(8)
    run = ForecastRun("nwp", now, "ghi", valid, valid, np.full((8, 1), 321, np.float32))
    late = [replace(run, time=now - (10 + k) * 60 * MICRO) for k in range(40)]
    early = replace(run, time=now + 60 * MICRO, values=run.values + 100)
    reading = Readings("log", ("ghi",), np.array([now]), np.array([[500]], np.float32))
    rig.send(*late, early, replace(run, forecast="other"), reading, topic="samples")
    rig.run("stream", "--drain")
    assert len(load_checkpoint(Store(rig.out), "station").forecasts) == MOST_RUNS
    assert [run.values[0, 0] for run in load_checkpoint(Store(rig.out), "station").forecasts] == [
        321
    ] * 3
    assert any("comes late" in text for text in rig.table("ticks").findings.iloc[-1])
    assert "unknown forecast 'other'" in {*rig.table("rejects").reason}
