"""Damped persistence, on series whose best forecast is known."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from sunfield.physics.validation.damped_persistence import LastHour
from sunfield.products.notebook import Nowcaster, site_from_dict

from plug_ins import STATION


def last_hour(index, interval=10):
    hour = LastHour.none(interval, index.shape[1])
    for k, row in enumerate(index, 1):
        hour = hour.add(k * interval, (500 + k) * row, np.full(len(row), 500 + k))
    return hour


def test_the_autocorrelation_and_the_mean_are_those_of_the_process():
    noise = np.random.default_rng(0).normal(0, 0.05, (500, 60))
    hour = last_hour(0.6 + lfilter([1], [1, -0.8], noise, axis=0))
    assert len(hour.observed) == 360
    assert hour.mean().mean() == pytest.approx(0.6, abs=0.01)
    found = hour.autocorrelation(np.array([0, 5, 10, 30, 3600, 7200])).mean(axis=1)
    assert found == pytest.approx([1, 0.9, 0.8, 0.8**3, 0, 0], abs=0.03)


def test_a_gap_keeps_its_length_and_an_hour_of_it_leaves_nothing():
    hour, one = last_hour(np.array([[0.2], [0.2], [np.nan]])), np.ones(1)
    assert hour.add(39, one, one) is hour
    assert np.isnan(hour.add(60, one, one).observed[:, 0]).tolist() == [0, 0, 1, 1, 1, 0]
    assert hour.add(3620, 0.9 * one, one).mean() == pytest.approx(0.9)
    assert len(hour.add(10**6, one, one).observed) == 1


def test_an_hour_ahead_it_is_the_running_mean_and_knows_nothing_later():
    nowcasts = {"period": 600, "step": 600, "horizon": 3600}
    site = site_from_dict(STATION | {"nowcasts": nowcasts})
    times = pd.date_range("2024-04-18 11:10", periods=121, freq="min", tz="UTC")
    ghi = pd.Series(np.random.default_rng(1).uniform(200, 900, 121), times)
    ghi.iloc[61:] /= 4
    nowcaster = Nowcaster(site)
    nowcaster.add_readings(ghi.to_frame("ghi"))
    results = nowcaster.run()
    row = results.table("comparisons").query("source == 'fused' and lead == 3600").iloc[-1]
    assert row.damped_persistence == pytest.approx(ghi.iloc[1:61].mean(), rel=0.03)
    scores = results.table("metrics").query("source == 'fused' and lead == 3600").iloc[-1]
    own, damped = (abs(row[name] - row.observed) for name in ("value", "damped_persistence"))
    assert (scores.n_damped, scores.skill_damped) == (1, pytest.approx(1 - own / damped, abs=1e-5))
