"""Calibration, weighting, scenarios and their scores, on processes whose truth is known."""

import numpy as np
import pytest
from scipy.stats import norm

from sunfield.physics.nowcast.calibration import (
    Calibration,
    ExpectedIndex,
)
from sunfield.physics.nowcast.error_library import pool_climates
from sunfield.physics.nowcast.levels import LEVELS, at_levels, interval_around
from sunfield.physics.nowcast.outcomes import Issued, Schedule
from sunfield.physics.nowcast.recent_readings import RecentReadings
from sunfield.physics.nowcast.sensor_regression import SensorRegression
from sunfield.physics.nowcast.weighting import MemberErrors
from sunfield.physics.validation import probabilistic

SCHEDULE, PLACES = Schedule(60, range(0, 121, 60)), 40


def expected(mean, half_width):
    ones = np.ones((3, PLACES))
    return ExpectedIndex(
        mean * ones, half_width * ones, ones, np.full((PLACES, 4), 0.01), (0.6, 0.4)
    )


def calibrated(outcomes, mean, half_width, earlier=None):
    """The calibration after these minutes, and the quantiles that it gave a minute before each."""
    known, given = Calibration.none(3), []
    for minute, outcome in enumerate(outcomes):
        known = known.learn(SCHEDULE, 60 * minute, outcome)
        known, found = known.issue(
            SCHEDULE, 60 * minute, expected(mean, half_width), PLACES, earlier
        )
        given.append(found[1])
    return known, np.array(given[:-1])


@pytest.mark.parametrize("half_width", [0.01, 0.1, 0.5])
def test_quantiles_come_to_hold_their_share_whatever_the_maps_claimed(half_width):
    outcomes = np.random.default_rng(0).gamma(2, 0.04, (90, PLACES)) + 0.5
    _, quantiles = calibrated(outcomes, 0.58, half_width)
    below = (outcomes[31:, :, None] < quantiles[30:]).mean(axis=(0, 1))
    assert np.abs(below - LEVELS).max() < 0.04


def test_light_that_is_either_sun_or_shade_gets_two_modes_at_once_from_the_library():
    random = np.random.default_rng(1)
    outcomes = random.choice([0.2, 1.0], (60, PLACES)) + random.normal(0, 0.01, (60, PLACES))

    def between(quantiles):
        return np.diff(np.interp([0.4, 0.8], quantiles, LEVELS)).item()

    known, quantiles = calibrated(outcomes, 0.6, 0.6)
    assert between(quantiles[-1, 0]) < 0.06 < 0.25 < between(quantiles[0, 0])
    next_day = calibrated(outcomes[:2], 0.6, 0.6, known.shape[1:].sum(axis=0))[1]
    assert between(next_day[0, 0]) < 0.1


@pytest.mark.parametrize("kept", [0.1, 0.9])
def test_the_correlation_between_leads_is_learnt(kept):
    random, outcomes = np.random.default_rng(2), [np.zeros(PLACES)]
    for _ in range(150):
        outcomes.append(kept * outcomes[-1] + random.normal(0, (1 - kept**2) ** 0.5, PLACES))
    known, _ = calibrated(0.6 + 0.1 * np.array(outcomes), 0.6, 0.1)
    assert known.correlation(60)[2] == pytest.approx(kept, abs=0.08)


def test_an_interval_holds_its_share_and_the_mean():
    skewed = np.where(LEVELS < 0.08, 100.0, 1000 + 10 * LEVELS)
    quantiles, mean = np.array([norm.ppf(LEVELS, 500, 50), skewed]), np.array([500.0, 930])
    low, high = interval_around(mean, quantiles)
    assert [low[0], high[0]] == pytest.approx([450, 550], abs=0.5)
    assert low[1] == pytest.approx(930)
    assert np.diff(np.interp([low[1], high[1]], skewed, LEVELS)) == pytest.approx(0.683, abs=0.01)
    assert at_levels(quantiles, (0.5,))[0] == pytest.approx(500)


def test_each_lead_goes_to_the_member_that_has_lately_been_right():
    random, errors = np.random.default_rng(3), MemberErrors.none(3)
    assert errors.weights()[:, 0].tolist() == [1, 1, 1]
    members, persistence = errors.products.shape[1], 4
    deviations = np.full((3, members + 1, 1), 400.0)
    deviations[1, 0] = deviations[2, persistence] = 40
    for time in range(0, 3600, 60):
        errors = errors.learn(SCHEDULE, time, np.full(PLACES, 500.0))
        values = 500 + deviations * random.standard_normal((3, members + 1, PLACES))
        values[:, -1] = 1000
        pending = SCHEDULE.keep(errors.pending, Issued(time, values))
        errors = MemberErrors(errors.time, errors.products, errors.counts, pending)
    weights = errors.weights()
    assert weights.sum(axis=1) == pytest.approx(1)
    assert min(weights[1, 0], weights[2, persistence]) > 0.8


def test_a_sensor_learns_its_calibration_and_a_trend_that_the_map_lacks():
    schedule, random = Schedule(15, range(0, 16, 15)), np.random.default_rng(4)
    seconds, sensors = np.arange(1800), np.arange(12)
    index = 0.6 + 0.1 * np.sin(seconds[:, None] / 60 + random.uniform(0, 7, 12))
    index *= random.normal(1, 0.05, 12)
    readings, regression, errors = RecentReadings.none(12), SensorRegression.none(2), []
    for time in range(15, 1785, 15):
        when = seconds[time - 14 : time + 1]
        readings = readings.add(np.tile(sensors, 15), when.repeat(12), index[when].ravel())
        recent = readings.at(time, np.full(12, 20))
        regression = regression.learn(schedule, time, recent.outcome)
        regression, found = regression.issue(schedule, time, np.full((2, 12), 0.6), recent)
        assert found[0] == pytest.approx(index[time])
        errors.append([found[1] - index[time + 15], index[time] - index[time + 15]])
    own, persistence = np.sqrt(np.square(errors[60:]).mean(axis=(0, 2)))
    assert own < 0.5 * persistence


def test_a_lone_sensor_that_has_seen_only_calm_trusts_the_map_at_a_shadows_edge():
    random, readings = np.random.default_rng(6), RecentReadings.none(1)
    regression = SensorRegression.none(3)
    for time in range(60, 1260, 60):
        index = 0.95 + random.normal(0, 0.003, 60)
        index[50:] *= 0.1 if time == 1200 else 1
        readings = readings.add(np.zeros(60, int), time - np.arange(60.0)[::-1], index)
        recent, mapped = readings.at(time, np.full(1, 20)), np.array([[index[-1]], [0.95], [0.95]])
        if time < 1200:
            regression = regression.learn(SCHEDULE, time, recent.outcome)
        regression, found = regression.issue(SCHEDULE, time, mapped, recent)
    assert found[1:, 0] == pytest.approx(0.95, abs=0.03)


@pytest.mark.parametrize("observed", [0.0, 0.7, -2.0])
def test_the_crps_is_that_of_a_normal_distribution(observed):
    exact = observed * (2 * norm.cdf(observed) - 1) + 2 * norm.pdf(observed) - np.pi**-0.5
    quantiles, observed = norm.ppf(probabilistic.MIDDLES), np.array(observed)
    assert probabilistic.crps(quantiles, observed) == pytest.approx(exact, rel=0.01)
    assert probabilistic.probability_of(quantiles, observed) == pytest.approx(
        norm.cdf(observed), abs=0.025
    )
    members = np.random.default_rng(5).standard_normal(30)
    by_pairs = np.abs(members - observed).mean() - np.abs(members - members[:, None]).mean() / 2
    with_gaps = np.insert(members, [3, 9], np.nan)
    assert probabilistic.ensemble_crps(with_gaps, observed) == pytest.approx(by_pairs)


def test_the_reference_ensemble_knows_no_change_from_after_its_issue():
    changes = probabilistic.RecentChanges(np.empty(0, int), np.empty((0, 2, 1), np.float32))
    for time, change in ((0, 1), (2000, 2), (2060, 3), (2120, 4)):
        changes = changes.add(time, np.full((2, 1), change, np.float32), 900)
    members = changes.ensemble(np.array([2060]), np.array([1]), np.array([[100.0]]))
    assert sorted(members[np.isfinite(members)]) == [100, 102, 103]


def regressed(index, mapped, **given):
    """The regression's nowcasts of one sensor's `index` of each minute, by minute and lead."""
    readings, regression, found = RecentReadings.none(1), SensorRegression.none(3), []
    for minute, (now, said) in enumerate(zip(index, mapped, strict=True)):
        readings = readings.add(np.zeros(1, int), np.array([60.0 * minute]), np.array([now]))
        recent = readings.at(60 * minute, np.full(1, 90))
        regression = regression.learn(SCHEDULE, 60 * minute, recent.outcome)
        regression, own = regression.issue(SCHEDULE, 60 * minute, said[:, None], recent, **given)
        found.append(own[:, 0])
    return np.array(found)


def test_a_meter_keeps_its_own_level_and_takes_the_change_from_a_biased_map():
    index = 0.6 + 0.2 * np.sin(np.arange(12) / 2)
    ahead = np.lib.stride_tricks.sliding_window_view(index, 3)
    assert regressed(index[:10], ahead + 0.1, foresight=0.0)[:, 1] == pytest.approx(
        ahead[:, 1], abs=0.005
    )


def test_a_variable_sky_returns_towards_the_climate_and_a_calm_one_does_not():
    def pull(index):
        mapped = np.repeat(index[:, None], 3, axis=1)
        found = [regressed(index, mapped, foresight=0.0, climate=k)[-1, 2] for k in (0.1, 0.9)]
        return (found[1] - found[0]) / 0.8

    assert pull(np.array([0.3, 0.7])) == pytest.approx(1 - np.exp(-120 / 7200), rel=0.1)
    assert pull(np.array([0.5, 0.5])) == pytest.approx(0, abs=1e-6)


def test_the_climate_needs_hours_of_readings_and_the_latest_days_count_most():
    assert pool_climates([{}, {"ghi": np.array([50.0, 100])}]) == {}
    days = [{"ghi": np.array([600 * index, 600])} for index in (0.2, 0.8)]
    assert 0.5 < pool_climates(days)["ghi"] < 0.52
