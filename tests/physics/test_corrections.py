"""The parts of the shadow cameras' corrections, each against an exact truth."""

import itertools
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from sunfield.connectors.site.site_file import load_site
from sunfield.physics.geometry.grid import Terrain
from sunfield.physics.numerics.least_squares import NormalEquations
from sunfield.physics.results import Motion
from sunfield.physics.shadow.clocks import update_clocks
from sunfield.physics.shadow.contrast import (
    TERMS,
    Frames,
    add_contrasts,
    contrasting_pairs,
    fit_terms,
)
from sunfield.physics.shadow.gains import station_hints
from sunfield.physics.shadow.lighting import find_lighting
from sunfield.physics.shadow.motion import MotionState
from sunfield.physics.shadow.padded_mosaic import PaddedMosaic
from sunfield.physics.shadow.pose_refinement import PoseEstimate, add_shadow_motion, refined_poses
from sunfield.physics.shadow.reference_selection import Candidate, classify_slot
from sunfield.physics.shadow.response import linearise
from sunfield.physics.shadow.static_pattern import StaticPattern
from sunfield.physics.shadow.synchronisation import synchronise
from sunfield.physics.sky.blue_sky import add_ratio, diffuse_scale
from sunfield.physics.sky.sun_detection import SunDetection, diagnose_pose
from sunfield.schemas.findings import grouped
from sunfield.schemas.flags import SkyFlag
from sunfield.schemas.library import Kind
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


def fields(model):
    """The albedo of a patchwork of dark and bright fields, on the mosaic."""
    patches = np.random.default_rng(0).choice([0.3, 0.6, 1.0], (12, 12))
    return np.float32(cv2.resize(patches, model.grid.shape, interpolation=0)).take(
        model.mosaic.cell
    )


def under_two_layers(model, time):
    """The transmittance on the grid, under small shadows and under thin cloud from the north."""
    east, north = np.moveaxis(model.grid.centres(), -1, 0)
    north = north + 12 * time
    thin = 0.7 + 0.15 * (np.sin(north / 170 + east / 400) + np.sin(east / 150 - north / 260))
    return np.float32(thin * Weather(0, 0.15, (5.0, 0.0)).transmittance(time, model.grid.centres()))


@pytest.mark.parametrize(("shoulder", "veil"), [(0, 0), (0.6, 0), (0, 0.1), (0.6, 0.1)])
def test_a_response_curve_and_a_veil_from_the_contrast_of_fields(model, shoulder, veil):
    mosaic, albedo, rng = model.mosaic, fields(model), np.random.default_rng(0)

    def camera(light):
        return np.float32(light / (1 + shoulder * light) * rng.normal(1, 0.005, light.shape))

    def frames(time):
        sun, gain = under_two_layers(model, time).take(mosaic.cell), rng.uniform(0.25, 0.6)
        light = gain * albedo * (0.2 + sun)
        thumbnails = camera(np.full((4, 12, 16), light.mean()))
        return Frames(camera(light + veil * (light.mean() - light)), thumbnails)

    known, pairs = NormalEquations.none(4 * TERMS), contrasting_pairs(mosaic, albedo)
    for both in itertools.pairwise(map(frames, range(0, 300, 15))):
        known = add_contrasts(known, mosaic, pairs, both, True, 15)
    terms, light = fit_terms(known, True).mean(axis=0), np.geomspace(0.03, 0.7, 9)
    assert terms[2] + 0.4 * terms[3] == pytest.approx(veil, abs=0.025)  # Its haze is at 0.4 km.
    slopes = np.diff(np.log(linearise(np.float32(light / (1 + shoulder * light)), terms[:2])))
    assert slopes.max() / slopes.min() < 1.1  # The shoulder alone makes that 1.3.


def test_wet_ground_is_learnt_under_thin_cloud_that_never_clears(model):
    mosaic, cameras = model.mosaic, np.ones(4, bool)
    wet, shade = np.maximum(fields(model), 0.6), np.full(mosaic.size, 0.2, np.float32)
    frames = [
        wet * (0.2 + 0.8 * under_two_layers(model, time).take(mosaic.cell))
        for time in range(0, 200, 5)
    ]
    pattern = StaticPattern.none(mosaic.size)
    for before, after in itertools.pairwise(frames):
        maps = (mosaic.coarse(part, cameras) for part in (after / pattern.factor, after / before))
        lighting = find_lighting(*maps, 0.2)
        pattern = pattern.updated(
            mosaic, cameras, after, shade, lighting, np.zeros_like(lighting.even), False
        )
    assert np.log(wet).std() > 0.2
    assert np.log(pattern.factor / wet).std() < 0.06


def errors_of_another_moment(model, offset, remembers):
    """The RMS error of the transmittance that a camera gives if its clock is so far ahead."""
    mosaic, offsets, state, errors = model.mosaic, np.array([0, 0, offset, 0]), None, []
    own, shade = mosaic.by_camera(offsets) != 0, np.full(mosaic.size, 0.2, np.float32)
    for time in range(0, 300, 15):
        truth, other = (under_two_layers(model, t).take(mosaic.cell) for t in (time, time - offset))
        given = mosaic, time, 0.2 + 0.8 * np.where(own, other, truth), shade, offsets
        state, found, stale = synchronise(state if remembers else None, *given, Motion(5, 0, 1))
        errors.append(((found - 0.2) / 0.8 - truth)[own])
    assert np.isfinite(errors[-1]).mean() > 0.2
    assert stale.any() == (offset > 0)
    return np.sqrt(np.nanmean(np.square(errors[8:])))


def test_a_late_frame_is_advected_with_each_layers_wind(model):
    two_winds, one_wind = (errors_of_another_moment(model, 30, so) for so in (True, False))
    assert two_winds < 0.7 * one_wind


def test_an_early_frame_is_held_until_its_moment(model):
    assert errors_of_another_moment(model, -30, True) < 1e-6


def test_a_shaded_station_gives_the_gain_of_ground_that_likes_the_skys_light():
    shade, known = np.full((9, 9), 0.3, np.float32), np.ones((9, 9), bool)
    for ghi, over_sun in ((200, 0.3), (600, 0.65), (1000, 1)):
        station = SimpleNamespace(cell=[40], ghi=[ghi], beam_error=[0])
        ((gain, _),) = station_hints(0 * shade + 2 * over_sun, shade, 1000, 200, station, known)
        assert gain == pytest.approx(np.log(2))


def test_noisy_ground_is_evenly_lit_but_a_small_shadow_is_not(model):
    mosaic, rng = model.mosaic, np.random.default_rng(0)
    signals = np.float32(rng.normal(0.3, 0.045, (4, mosaic.size)))

    def kind():
        return classify_slot(mosaic, [Candidate(0, 0, 50, s, 800, 100, 1, True) for s in signals])[
            0
        ]

    assert kind() == Kind.SUNNY
    ground = model.grid.centres().reshape(-1, 2)[mosaic.cell]
    signals[2, np.linalg.norm(ground - 200, axis=1) < 60] *= 0.2
    assert kind() is None


def test_the_blue_skys_scale_is_from_the_readings_without_a_beam():
    known = ()
    for time, ratio in enumerate([5.1, 1.6, 1.21, 4.0, 1.2, 1.4, 1.19, 1.2, 1.22, 1.2]):
        known = add_ratio(known, time, ratio)
        assert time > 3 or diffuse_scale(known) == 1
    assert diffuse_scale(known) == pytest.approx(1.2, abs=0.04)
    assert diffuse_scale(add_ratio(known, 7200, 0.8)) == pytest.approx(0.8)


@pytest.mark.parametrize(("off", "flag"), [(3, SkyFlag(0)), (5, SkyFlag.MOVED)])
def test_a_few_bright_clouds_beside_the_sun_do_not_move_a_camera(off, flag):
    offsets = [0.3] * (6 - off) + [2.6] * off
    found = diagnose_pose(tuple(SunDetection(0, 0, offset, offset) for offset in offsets))
    assert found[:2] == (flag, 2.6 if flag else 0.3)


def test_cameras_with_one_flaw_share_a_sentence():
    turned = 'camera "{}" has turned: by {}°. Check its mount.'.format
    others = ['camera "a" is soiled: 9%. Clean it.', "the exposure is automatic: fix it."]
    assert grouped([turned("a", 0.31), *others, turned("b", 0.2)]) == [
        'each of 2 cameras has turned: "a" (by 0.31°), "b" (by 0.2°). Check its mount.',
        *others,
    ]
