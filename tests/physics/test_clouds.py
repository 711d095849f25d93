"""Heights, motion and layers, from drawn skies whose truth is exact."""

import math

import numpy as np
import pytest

from sunfield.physics.clouds.block_matching import (
    BlockMatches,
    camera_ring,
    height_from_speed,
    match_blocks,
    metres_per_pixel,
)
from sunfield.physics.clouds.camera_opacity import CameraOpacity
from sunfield.physics.clouds.composite import (
    Composite,
    add_to_composite,
    clear_gaps,
    split_by_layer,
)
from sunfield.physics.clouds.growth import Growth, estimate_growth
from sunfield.physics.clouds.layers import Layer, agreed_height, track_layers
from sunfield.physics.clouds.nouri import nouri_rectify
from sunfield.physics.clouds.rectification import SKY_GRID, rectify
from sunfield.physics.clouds.transmittance import (
    TransmittanceCurve,
    add_transmittance,
    mean_transmittance,
)
from sunfield.physics.clouds.voxel_carving import carve_voxels
from sunfield.physics.geometry.lenses import PolynomialLens
from sunfield.physics.geometry.pose import Pose
from sunfield.physics.observation import Observation
from sunfield.physics.radiometry.sun import Sun
from sunfield.physics.results import Motion
from sunfield.physics.sky.dome import Dome
from sunfield.schemas.library import Transmittances
from sunfield.simulation.weather import mottle, sample

LOW, HIGH = (1100, (-4.0, 6.0)), (6000, (22.0, 5.0))
SPOTS = {"a": (0, 0, 0), "b": (420, -130, 12), "c": (150, 480, -5), "d": (-350, 200, 0)}
POSITIONS = {name: np.array(spot, float) for name, spot in SPOTS.items()}
LENS = PolynomialLens(384, 384, (191.5, 191.5), (120,))
DOMES = {
    name: Dome(LENS, Pose(*spot, 70 * k, 89, 0)) for k, (name, spot) in enumerate(SPOTS.items())
}
PATTERNS = {LOW: mottle(1, 5, 14), HIGH: mottle(2, 5, 14)}


def opacity(layer, name, slope, time):
    (height, wind), (*spot, up) = layer, SPOTS[name]
    points = spot + slope * (height - up) - time * np.array(wind)
    density = sample(PATTERNS[layer], points, 7 * height)
    return (
        np.clip(3 * density - 1.5, 0, 1) if layer == LOW else np.clip(0.3 + 0.2 * density, 0, 0.6)
    )


def both(layers, *where):
    return 1 - math.prod(1 - opacity(layer, *where) for layer in layers)


def blocks_of(layers, names, late=0, published=False, positions=POSITIONS):
    """From three frames 30 s apart, each at another exposure. The last camera may be `late`."""
    before, now, method = {}, {}, nouri_rectify if published else rectify
    for time, gain in ((0, 1), (30, 1.2), (60, 0.9)):
        before, now = now, {}
        for name in names:
            dome, when = DOMES[name], time + late * (name == names[-1])
            slope = np.dstack(dome.rays[:2] / np.maximum(dome.rays[2], 0.05))
            picture = np.dstack([gain * (60 + 120 * both(layers, name, slope, when))] * 3)
            picture[150:160, 150:230] = 20  # Dirt, which stands still.
            seen = Observation(name, when * 10**6, "", 384, 384, picture.astype(np.uint8), 0, None)
            now[name] = method(dome, seen, Sun(180, 40, 1361), before.get(name))
    return match_blocks(now, before, {name: positions[name] for name in names}, published)


def assert_layer(found, true, share):
    motion = found.motion()
    assert found.height == pytest.approx(true[0], rel=share)
    assert math.dist((motion.u, motion.v), true[1]) < share * math.hypot(*true[1])


def test_the_worked_numbers_of_the_thesis():
    assert metres_per_pixel(12000, 78, 1000) == pytest.approx(113, abs=0.5)
    five_pixels = 5 * metres_per_pixel(1, 78, 1000)
    assert height_from_speed(470, five_pixels) == pytest.approx(10000, rel=0.01)


@pytest.mark.parametrize(("names", "late"), [("ab", 0), ("ab", 6), ("abcd", 0)])
def test_two_layers_at_once(names, late):
    low, high = track_layers([], blocks_of([LOW, HIGH], names, late), 60, 2000)
    assert_layer(low, LOW, 0.03)
    assert_layer(high, HIGH, 0.06)


def test_the_published_matching_is_to_whole_cells():
    (layer,) = track_layers([], blocks_of([LOW], "abcd", published=True), 60, 2000)
    assert_layer(layer, LOW, 0.12)


def test_carving():
    def masks(time):
        return {n: np.float32(opacity(LOW, n, SKY_GRID.centres(), time) > 0.5) for n in SPOTS}

    (layer,) = track_layers([], carve_voxels(masks(30), masks(0)["a"], 30, POSITIONS), 30, 2000)
    assert_layer(layer, LOW, 0.12)


def test_a_pair_that_disagrees_is_left_out():
    height, pair = (
        np.repeat([1000.0, 1040, 980, 1500], [4, 4, 4, 20]),
        np.repeat(range(4), [4, 4, 4, 20]),
    )
    assert agreed_height(height, pair) == (1000, 12)
    assert camera_ring(POSITIONS) == [("a", "b"), ("b", "c"), ("c", "d"), ("d", "a")]
    assert camera_ring({"a": np.zeros(3), "b": np.ones(3)}) == []


def test_one_camera_takes_its_height_from_the_shadows_speed():
    (layer,) = track_layers([], blocks_of([LOW], "a"), 60, 2000)
    assert (layer.height, layer.height_source) == (2000, "default")
    assert layer.height_by_shadows(Motion(*LOW[1], 1), np.zeros(2)) == pytest.approx(1100, rel=0.02)
    assert layer.height_by_shadows(Motion(*HIGH[1], 1), np.zeros(2)) is None


def test_a_lesser_height_waits_until_the_better_is_old():
    layer = Layer(0, 2000).with_height(1000, 1500, "stereo")
    assert layer.with_height(1100, 900, "ceilometer") == layer
    assert layer.with_height(2000, 900, "ceilometer").height == 900


def test_an_unseen_layer_is_carried_and_then_dropped():
    layers, nothing = track_layers([], blocks_of([LOW], "ab"), 60, 2000), BlockMatches.of([])
    assert track_layers(layers, nothing, 3000, 2000) == layers
    assert track_layers(layers, nothing, 20000, 2000)[0].motion() is None
    (other,) = track_layers(layers, blocks_of([HIGH], "ab"), 3000, 2000)
    assert_layer(other, HIGH, 0.06)


def test_each_cloud_goes_to_its_own_layer():
    layers = [
        Layer(k, h, flow=tuple(np.divide(wind, h))) for k, (h, wind) in enumerate((LOW, HIGH))
    ]
    slope, clear, opacities = SKY_GRID.centres(), [None, None], {}
    for time in range(0, 150, 30):
        earlier = opacities
        opacities = {n: np.float32(both([LOW, HIGH], n, slope, time)) for n in "ab"}
        views = [
            CameraOpacity(now, np.ones_like(now), POSITIONS[n]) for n, now in opacities.items()
        ]
        clear = [
            clear_gaps(last, views, layer, 30) for last, layer in zip(clear, layers, strict=True)
        ]
    parts = [
        split_by_layer(v, earlier[n], 30, layers, clear) for v, n in zip(views, "ab", strict=True)
    ]
    for k, true in enumerate((LOW, HIGH)):
        own, mixed = opacity(true, "a", slope, 120), opacities["a"]
        cover = add_to_composite(None, [part[k] for part in parts], true[0], Sun(0, 90, 1361))
        known = (cover.weight > 0.5) & (np.abs(slope).max(axis=2) < 3)
        assert known.mean() > 0.2
        assert np.abs(cover.opacity - own)[known].mean() < 0.65 * np.abs(mixed - own).mean()


@pytest.mark.parametrize("steady", [True, False])
def test_growth_goes_on_as_far_as_it_has_foretold_the_clouds(steady):
    layer, growth, rng = Layer(0, 1000, flow=(0.002, 0)), Growth(), np.random.default_rng(0)
    for time in range(0, 1200, 60):
        upwind = SKY_GRID.centres() - [0.002 * time, 0]
        clouds, pattern = (sample(mottle(seed, 2, 30), upwind, 16) for seed in (4, 5))
        opacity = (
            0.4
            + 0.2 * clouds
            + pattern * np.float32(1e-4 * time if steady else rng.normal(0, 0.03))
        )
        growth = estimate_growth(growth, time, Composite(opacity, np.full_like(opacity, 50)), layer)
    change = np.sum(growth.change * pattern[1::3, 1::3]) / np.sum(pattern[1::3, 1::3] ** 2)
    assert 0.012 < change < 0.03 if steady else abs(change) < 0.003


def test_the_sites_own_transmittances_replace_the_priors():
    site = Transmittances()
    assert [mean_transmittance(site, h) for h in (1000, 6000, 13000)] == pytest.approx(
        [0.06, 0.36, 0.68]
    )
    for _ in range(500):
        site = add_transmittance(site, 6000, 0.8)
    assert [mean_transmittance(site, h) for h in (1000, 6000)] == pytest.approx(
        [0.06, 0.8], abs=0.02
    )


def test_recent_measurements_outweigh_the_typical_and_then_fade():
    opaque, one = np.ones(1), np.ones(1)
    curve = TransmittanceCurve().update(opaque, one, 0.7 * one, 1000 * one, 15)
    assert curve.values(0.06)[[0, -1]] == pytest.approx([1, 0.7], abs=0.02)
    assert curve.update(opaque, one, one, 0 * one, 4 * 3600).values(0.06)[-1] < 0.07
