"""A logger whose clock differs from a sky camera's."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from sunfield.connectors.site.site_file import load_site
from sunfield.physics.radiometry.conditions import RadiometryState, measure_conditions
from sunfield.physics.sky.logger_clock import (
    MINUTES_KEPT,
    SunshineRecord,
    find_lag,
    logger_clock_findings,
    record_sunshine,
)
from sunfield.schemas.findings import heading
from sunfield.schemas.flags import SkyFlag
from sunfield.simulation.site import START


def sunshine(rng, minutes=2):
    """Sun and shade by the minute, in spells of about so many."""
    return (gaussian_filter1d(rng.standard_normal(MINUTES_KEPT), minutes) > 0) * 1.0


def record(values, rng, share=1.0, last=MINUTES_KEPT):
    known = (rng.random(MINUTES_KEPT) < share) & (np.arange(MINUTES_KEPT) >= MINUTES_KEPT - last)
    return np.array([(values + rng.normal(0, 0.1, MINUTES_KEPT)) * known, known])


@pytest.mark.parametrize(("lag", "found"), [(0, None), (-1, None), (5, 5), (-9, -9), (60, 60)])
def test_the_lag_is_found_from_a_frame_every_few_minutes(lag, found):
    rng = np.random.default_rng(lag + 9)
    sun = sunshine(rng)
    assert find_lag(record(np.roll(sun, lag), rng, 0.4), record(0.3 + 0.7 * sun, rng)) == found


def test_chance_gives_no_lag_to_clocks_in_step_and_seldom_to_unrelated_skies():
    rng, unrelated = np.random.default_rng(0), []
    for _ in range(300):
        minutes, last = rng.choice([1, 3, 10]), rng.integers(1, MINUTES_KEPT)
        sun, other = sunshine(rng, minutes), sunshine(rng, minutes)
        camera = record(sun, rng, rng.choice([0, 0.3, 1]), last)
        assert find_lag(camera, record(0.6 * sun + 0.4 * other, rng, 1, last)) is None
        unrelated.append(find_lag(camera, record(other, rng, 1, last)) is not None)
    assert np.mean(unrelated) < 0.01


@pytest.mark.parametrize("role", ["input", "validation"])
def test_it_is_reported_and_only_an_input_sets_a_flag(own_sky, role):
    own_sky.write_text(own_sky.read_text().replace('"validation"', f'"{role}"'))
    model, past = load_site(own_sky), SunshineRecord()
    fresh = RadiometryState.fresh(model.site, START)
    now = measure_conditions(fresh, model.site, model.sensors, START, [])[2]
    sun = sunshine(np.random.default_rng(0))
    for minute in range(150):
        readings = np.full(model.sensors.count, 800 * sun[minute + 60])
        then = replace(now, time=START + 60 * minute)
        past = record_sunshine(past, model, "sky", sun[minute], readings, then)
    flags, (finding, *_) = logger_clock_findings(past, model, "sky")
    assert heading(finding) == 'camera "sky" is out of step with the clock of logger "stations"'
    assert '"mast-dni" 60 min later' in finding
    assert "add 3600 to its clock_offset" in finding
    assert flags == SkyFlag.SENSOR_MISMATCH * (role == "input")
