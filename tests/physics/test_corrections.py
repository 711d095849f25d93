"""The parts of the shadow cameras' corrections, each against an exact truth."""

import itertools

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from sunfield.connectors.site.site_file import load_site
from sunfield.physics.geometry.grid import Terrain
from sunfield.physics.numerics.least_squares import NormalEquations
from sunfield.physics.results import Motion
from sunfield.physics.shadow.clocks import update_clocks
from sunfield.physics.shadow.motion import MotionState
from sunfield.physics.shadow.padded_mosaic import PaddedMosaic
from sunfield.physics.shadow.pose_refinement import PoseEstimate, add_shadow_motion, refined_poses
from sunfield.physics.shadow.response import add_exposure_change, fit_curves, linearise
from sunfield.physics.sky.blue_sky import add_ratio, diffuse_scale
from sunfield.simulation.weather import Weather

WEATHER = Weather(0, 0.4, (7.0, 3.0))


@pytest.fixture(scope="module")
def model(site):
    return load_site(site)


def test_a_turned_ray_meets_the_hills_where_it_should(model):
    east, north = np.moveaxis(model.grid.centres(), -1, 0)
    terrain = Terrain(model.grid, np.float32(8 * np.sin(east / 200) + 5 * np.cos(north / 150)))
    padded, turn = (
        PaddedMosaic(model.mosaic, model.padded.margin, terrain),
        np.array([-0.5, 0.4, 0.3]),
    )
    points = padded.points[padded.slices["cam1"]][: model.mosaic.counts[0] : 7]
    at = padded.locate(0, points, turn)
    metres = np.interp(at, np.arange(padded.padded.side), padded.padded.axis) * [1, -1]
    assert np.abs(metres).max() > model.grid.half + 20
    rays = Rotation.from_rotvec(turn, degrees=True).apply(terrain.lift(metres) - padded.eyes[0])
    unit = [v / np.linalg.norm(v, axis=1, keepdims=True) for v in (rays, points - padded.eyes[0])]
    assert np.degrees(np.linalg.norm(unit[0] - unit[1], axis=1)).max() < 0.1


def test_moving_shadows_show_that_a_whole_tower_leans(model):
    lean, eye = np.array([0.3, -0.2, 0]), model.padded.eyes[0]
    rays = Rotation.from_rotvec(lean, degrees=True).apply(
        model.padded.terrain.lift(model.grid.centres()).reshape(-1, 3) - eye
    )
    seen = (eye - rays * eye[2] / rays[:, 2:])[:, :2].reshape(*model.grid.shape, 2)
    maps = [MotionState(t, np.float32(WEATHER.transmittance(t, seen))) for t in range(0, 300, 15)]
    known, none, trusted = NormalEquations.none(12), np.zeros((4, 3)), np.ones(model.grid.shape)
    for pair in itertools.pairwise(maps):
        known = add_shadow_motion(known, model.padded, pair, (none, none), trusted, Motion(7, 3, 1))
    alike = np.linalg.inv(np.kron(np.ones((4, 4)), 0.1 * np.eye(3)) + 1e-5 * np.eye(12))
    found = refined_poses(PoseEstimate(none, alike), known, none, np.full(4, 0.02))
    np.testing.assert_allclose(found, np.tile(lean, (4, 1)), atol=0.06)


@pytest.mark.parametrize("offsets", [(0, 0, 0, 0), (0, 30, 0, 0), (-45, 0, 0, 0), (0, 15, 0, -15)])
def test_clocks_from_the_seams(model, offsets):
    mosaic, state, rng = model.mosaic, None, np.random.default_rng(0)
    for time in range(0, 240, 15):
        parts = {
            name: rng.uniform(0.5, 2)
            * (0.2 + WEATHER.transmittance(time - ahead, model.grid.centres()).ravel()[own.cells])
            for (name, own), ahead in zip(mosaic.footprints.items(), offsets, strict=True)
        }
        state = update_clocks(state, mosaic, time, mosaic.join(parts))
    assert tuple(state.offsets) == offsets


@pytest.mark.parametrize("shoulder", [1e-6, 0.7])
def test_a_response_curve_from_changes_of_exposure(shoulder):
    rng, known = np.random.default_rng(0), NormalEquations.none(2)

    def camera(light):
        return np.float32(light / (1 + shoulder * light) * rng.normal(1, 0.01, len(light)))

    for gain in (1.5, 0.7, 2, 0.5):
        light = np.exp(rng.uniform(-3.5, -0.7, 700))
        passing = np.where(rng.random(700) < 0.25, rng.uniform(0.2, 2, 700), 1)
        known = add_exposure_change(known, camera(light), camera(light * passing * gain))
    light = np.geomspace(0.03, 0.8, 9)
    slopes = np.diff(
        np.log(linearise(np.float32(light / (1 + shoulder * light)), fit_curves([known])[0]))
    )
    assert slopes.max() / slopes.min() < 1.1  # The shoulder alone makes that 1.4.


def test_the_blue_skys_scale_is_from_the_readings_without_a_beam():
    known = ()
    for time, ratio in enumerate([5.1, 1.6, 1.21, 4.0, 1.2, 1.4, 1.19, 1.2, 1.22, 1.2]):
        known = add_ratio(known, time, ratio)
        assert time > 3 or diffuse_scale(known) == 1
    assert diffuse_scale(known) == pytest.approx(1.2, abs=0.04)
    assert diffuse_scale(add_ratio(known, 7200, 0.8)) == pytest.approx(0.8)
