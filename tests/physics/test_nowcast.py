"""The parts of a nowcast: moving shadows on, correcting them, intervals, ramps and classes."""

import numpy as np
import pytest

from sunfield.physics.clouds.composite import Composite
from sunfield.physics.clouds.rectification import SKY_GRID
from sunfield.physics.geometry.grid import Grid, Terrain
from sunfield.physics.nowcast import blending, intervals, ramps, variability
from sunfield.physics.nowcast.advection import extrapolate
from sunfield.physics.nowcast.ground_observations import GroundObservation, onto_terrain
from sunfield.physics.nowcast.nouri import nouri_extrapolate
from sunfield.physics.nowcast.transmittance_fields import transmittance_fields
from sunfield.physics.radiometry.sun import Sun
from sunfield.simulation.weather import Weather

NEAR = Grid(128, 20)
WEATHER, WIND = Weather(0, 0.4), np.array([7.0, 3.0])


def centre_of_shadow(transmittance, grid):
    return np.average(
        grid.centres().reshape(-1, 2), axis=0, weights=(1 - transmittance).clip(0).ravel() ** 4
    )


def a_cloud_at(slope):
    opacity = np.float32(np.linalg.norm(SKY_GRID.centres() - slope, axis=2) < 0.3)
    return Composite(opacity, np.ones_like(opacity))


def forecast(layer, lead, published=False):
    known = blending.update_blend(blending.Blend(), 0, NEAR, [layer], None)
    moving = transmittance_fields(known, NEAR, [layer], 100, published)
    return next((nouri_extrapolate if published else extrapolate)(moving, [lead], NEAR))[..., 0]


def test_a_shadow_falls_away_from_the_sun_and_goes_with_the_wind():
    sun = Sun(180, 45, 1361)
    layer = blending.ShadowLayer(0, WIND, a_cloud_at((-0.5, -1)), 1000, -1000 * sun.slope)
    transmittance = forecast(layer, 100)
    grid = Grid(len(transmittance), 2 * NEAR.half / len(transmittance))
    assert centre_of_shadow(transmittance, grid) == pytest.approx([200, 300], abs=10)


def test_the_published_pattern_comes_round_again():
    width = 1000 * SKY_GRID.resolution * 256
    layer = blending.ShadowLayer(0, np.array([width / 120, 0]), a_cloud_at((0, 0)), 1000)
    assert forecast(layer, 120, published=True).min() < 0.9 < forecast(layer, 120).min()


def test_on_high_ground_a_shadow_lies_nearer_to_the_sun():
    transmittance = np.float32(np.linalg.norm(NEAR.centres(), axis=2) > 200)
    hill = Terrain(NEAR, np.full(NEAR.shape, 100, np.float32))
    moved = onto_terrain(transmittance, hill, Sun(90, 45, 1361))
    assert centre_of_shadow(moved, NEAR) == pytest.approx([100, 0], abs=1)


def test_the_ground_corrects_the_skys_offset_and_transmittance():
    known, off = blending.Blend(), np.array([70.0, -50.0])
    for time in range(0, 600, 15):
        opacity = 1 - WEATHER.transmittance(time, 1000 * SKY_GRID.centres())
        layer = blending.ShadowLayer(
            0, WIND, Composite(opacity, np.ones_like(opacity)), 1000, mean_transmittance=0.06
        )
        seen = 0.5 + 0.5 * WEATHER.transmittance(time, NEAR.centres() - off)
        known = blending.update_blend(
            known, time, NEAR, [layer], GroundObservation(seen, np.ones_like(seen), 3), True
        )
    assert known.corrections["0"].offset == pytest.approx(off, abs=15)
    assert known.corrections["0"].curve.values(0.06)[-1] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("scale", [0.3, 3])
def test_intervals_learn_each_lead_and_class_apart(scale):
    errors, rng = intervals.ErrorHistogram.none(0, 8), np.random.default_rng(1)
    before = errors.factors()
    errors.count(7, np.full(5000, 2), rng.normal(0, scale, 5000), np.full(5000, 0.02))
    after = errors.factors()
    assert after[7, 2] == pytest.approx(scale, rel=0.12)
    assert (after[:5] == before[:5]).all()
    assert (after[:, 3] == before[:, 3]).all()
    assert errors.at(86400).factors() == pytest.approx(before, rel=0.12)


def test_the_chance_of_a_drop():
    value = np.array([[800.0] * 3, [800, 600, 100], [800, 800, 800]])
    members = ramps.ensemble(value, np.full((3, 3), 40.0), np.full((3, 3), 900.0), 60)
    np.testing.assert_allclose(
        ramps.ramp_probability(members, [200])[0], [[0, 0, 0], [0, 0.5, 1], [0, 0.5, 1]]
    )


def test_classes():
    swings = np.resize([1, -1], 15)[:, None] * [0, 0, 0, 0.03, 0.3]
    past = np.array([1, 0.5, 0.02, 0.8, 0.5]) + swings
    now = np.repeat(past[-2:-1, None], ramps.MEMBERS, axis=1)
    names = ["clear", "veiled", "overcast", "variable", "highly-variable"]
    assert list(variability.temporal_classes(past, now, 60)[0]) == names
    transmittance, shaded, variance = np.array(
        [[1, 0.03, 0.5, 0.7, 0.3], [0, 1, 1, 0.3, 0.7], [0, 0, 0, 0.2, 0.2]]
    )
    names = ["sunny", "dark", "veiled", "scattered", "broken"]
    assert list(variability.spatial_classes(transmittance, shaded, variance)) == names
