"""Both sources of motion, on a cloud field that is moved by a known amount."""

import numpy as np
import pytest

from sunfield.physics.geometry.grid import Grid
from sunfield.physics.network.index_series import IndexSeries
from sunfield.physics.network.kriging import advect_readings, krige
from sunfield.physics.network.motion import network_motion
from sunfield.physics.results import Motion
from sunfield.physics.shadow.kuhn import kuhn_track_shadows
from sunfield.physics.shadow.motion import track_shadows
from sunfield.simulation.weather import Weather

GRID = Grid(400, 5)


def from_maps(weather, published=False, times=(0, 15, 30, 45), noise=0.02):
    rng, tracker = np.random.default_rng(0), None
    for time in times:
        image = weather.transmittance(time, GRID.centres()) + rng.normal(0, noise, GRID.shape)
        image[:, 250:] += 0.2  # A seam, and an exclusion, stand still.
        image[100:140, 100:160] = np.nan
        tracker, motion = (kuhn_track_shadows if published else track_shadows)(
            tracker, time, image.astype(np.float32), 5
        )
    return motion


def test_the_papers_worked_number():
    motion = from_maps(Weather(0, 0.4, wind=(35 * 5 / 15, 13 * 5 / 15)), published=True)
    assert (motion.u * 3, motion.v * 3) == pytest.approx((35, 13))
    assert motion.speed == pytest.approx(12.4, abs=0.05)
    assert motion.direction == pytest.approx(69.6, abs=0.1)


@pytest.mark.parametrize("wind", [(0.9, -0.5), (-6.13, 2.49), (0.2, 35.0), (-24.9, -24.6)])
def test_shadow_motion_to_a_fraction_of_a_cell(wind):
    motion = from_maps(Weather(0, 0.4, wind))
    assert (motion.u, motion.v) == pytest.approx(wind, abs=0.1)  # One cell is 0.33 m/s.


@pytest.mark.parametrize("published", [False, True])
def test_no_shadows_or_uneven_steps_give_no_motion(published):
    assert from_maps(Weather(0, 0), published) is None
    assert from_maps(Weather(0, 0.4), published, times=(0, 15, 45)) is None


SPOTS = np.random.default_rng(3).uniform(-400, 400, (25, 2))


def history_of(weather, spots):
    index = np.array([weather.transmittance(t, spots[None])[0] for t in range(600)])
    index += np.random.default_rng(0).normal(0, 0.01, index.shape)
    when, station = np.indices(index.shape).reshape(2, -1)
    return IndexSeries.empty(len(spots), 1).extend(599, station, when * 1.0, index.ravel())


@pytest.mark.parametrize("wind", [(3.0, -2.0), (-12.0, 5.0), (1.0, 28.0)])
def test_network_motion(wind):
    motion = network_motion(history_of(Weather(0, 0.5, wind), SPOTS), SPOTS)
    assert np.hypot(motion.u - wind[0], motion.v - wind[1]) < 0.07 * np.hypot(*wind)


def test_a_network_in_a_line_or_under_a_clear_sky_gives_no_motion():
    row = SPOTS * [1, 0]
    assert network_motion(history_of(Weather(0, 0.5), row), row) is None
    assert network_motion(history_of(Weather(0, 0), SPOTS), SPOTS) is None


def test_the_motion_improves_the_networks_map():
    weather, points = Weather(0, 0.5, (9.0, 2.0)), Grid(20, 40).centres()
    history, errors = history_of(weather, SPOTS), []
    for motion in (None, Motion(9, 2, 1), Motion(-9, -2, 1)):
        misses = [
            krige(
                advect_readings(history, t, SPOTS, history.index[:, 300 + t], motion),
                points.reshape(-1, 2),
            )
            - weather.transmittance(t, points).ravel()
            for t in range(200, 600, 50)
        ]
        errors.append(np.sqrt(np.mean(np.square(misses))))
    assert errors[1] < 0.9 * errors[0]
    assert errors[0] < errors[2]
