"""What is learnt of a sky camera from its frames, and the network that reads them."""

import math

import numpy as np
import pytest

from sunfield.connectors.output.library import LibraryStore
from sunfield.connectors.site.site_file import load_site
from sunfield.connectors.storage.store import Store
from sunfield.physics.images import decode
from sunfield.physics.numerics.resizing import shrink
from sunfield.physics.observation import Observation
from sunfield.physics.radiometry.sun import sun_at
from sunfield.physics.sky.clear_sky_library import CELL, SkyCells, clear_ratio, cloud_odds
from sunfield.physics.sky.cloud_detection import CameraHistory, detect_clouds, pool_libraries
from sunfield.physics.sky.dome import Dome
from sunfield.physics.sky.response import cast_by_ring, clipping_level
from sunfield.physics.sky.running_means import MOST_WEIGHT
from sunfield.physics.sky.segmentation import segment
from sunfield.schemas.clock import Day
from sunfield.schemas.flags import Cloud
from sunfield.schemas.library import CameraLibrary, RunningMean
from sunfield.simulation.site import PLACE, START
from sunfield.simulation.sky import SkyCamera, Traits
from sunfield.simulation.training.cameras import photograph, random_lens
from sunfield.simulation.training.examples import examples
from sunfield.simulation.training.skies import random_sky
from sunfield.simulation.weather import Weather

from sites import WITH_SKY

POSE = WITH_SKY.skies["sky"].pose


class Watch:
    """A simulated camera with no mask, and its history."""

    def __init__(self, **traits):
        self.camera, self.history = SkyCamera(400, POSE, Traits(**traits)), CameraHistory()
        self.dome, self.rng = Dome(self.camera.lens, POSE), np.random.default_rng(0)

    def picture(self, cover, time):
        frame = self.camera.photograph(Weather(START, cover), time, sun_at(PLACE, time), self.rng)
        return self.dome.resize(decode(frame, None, True), 1)

    def see(self, cover, minutes):
        for time in (START + 60 * minute for minute in minutes):
            seen = Observation("sky", time * 10**6, "", 400, 400, self.picture(cover, time), 0, 0)
            sun = sun_at(PLACE, time)
            where = self.dome, sun, self.dome.angles_to(sun.vector), None
            self.history, _, clouds, _ = detect_clouds(self.history, seen, *where, "chauvin", None)
        return clouds

    def cells(self, cover, minute):
        sun, picture = sun_at(PLACE, START + 60 * minute), self.picture(cover, START + 60 * minute)
        return SkyCells.of(picture, self.dome, self.dome.angles_to(sun.vector), sun.cos_zenith)


@pytest.mark.parametrize("white", [160, 246, 255])
def test_white_is_found_where_the_sun_burns_out_and_not_under_overcast(white):
    watch = Watch(white=white)
    near = watch.dome.angles_to(sun_at(PLACE, START).vector) < math.radians(15)
    assert clipping_level(watch.picture(0, START), near) == pytest.approx(white, abs=1)
    assert clipping_level(watch.picture(1, START), near) is None


def test_the_cast_is_learnt_with_its_change_towards_the_rim():
    found = []
    for traits in ({}, {"cast": (0.8, 1, 1), "rim_cast": (1, 1, 1.4)}):
        (watch := Watch(**traits)).see(0.6, range(0, 24, 2))
        found.append(cast_by_ring(watch.history.library.cast))
    centre, rim = (found[1] - found[0])[[25, 180]] * 2.3  # Codes go with light to the 1 / 2.3.
    assert centre == pytest.approx([math.log(0.8), 0.1 * math.log(1.4)], abs=0.06)
    assert rim == pytest.approx([math.log(0.8), 0.7 * math.log(1.4)], abs=0.06)


def test_the_clear_sky_is_learnt_between_clouds_within_the_hour():
    (watch := Watch(rim_cast=(1.3, 1, 0.9))).see(0.35, range(0, 30, 3))
    library, high = watch.history.library, shrink(watch.dome.rays[2], CELL) > 0.5
    expected, known = clear_ratio(library, clear := watch.cells(0, 40))
    assert np.median(known[high]) > 0.7
    assert np.median(np.abs(expected - clear.ratio)[high]) < 0.015
    grey = np.zeros_like(known)
    assert (cloud_odds(library, clear, high, grey)[high] < 0).mean() > 0.95
    assert (cloud_odds(library, watch.cells(1, 40), high & False, grey)[high] > 0).mean() > 0.95


def test_what_stands_still_is_no_cloud():
    """Patches of dirt that the sun lights, and the printed clock."""
    watch, text = Watch(dirt=0.06), np.zeros((400, 400), np.float32)
    text[38:44, 135:170] = 1
    text = watch.dome.resize(text, 1) > 0.5
    first, later = watch.see(0, [0]), watch.see(0, range(2, 24, 2))
    assert later.fraction(watch.dome) < min(0.02, first.fraction(watch.dome) / 3)
    assert (first.classes[text] == Cloud.UNKNOWN).mean() < 0.1
    assert (later.classes[text] == Cloud.UNKNOWN).mean() > 0.8


def test_later_days_outweigh_earlier_ones():
    def day(value):
        return CameraLibrary((value,) * 10, RunningMean(np.float32([value]), np.float32([30])))

    found = pool_libraries([day(250)] * 20 + [CameraLibrary()] + [day(160)] * 3)
    assert CameraHistory(found).white == 160
    assert (found.cast.value[0], found.cast.weight[0]) == (160 + 90 / 8, MOST_WEIGHT)


def test_a_day_starts_from_the_sites_library(sky_site, sky_out):
    store = LibraryStore(Store(sky_out), load_site(sky_site))
    learnt = store.open(store.before(Day.of(START, PLACE.longitude))).cameras["sky"]
    assert CameraHistory(learnt).white == 255
    assert clear_ratio(learnt, Watch().cells(0, 5))[1].max() > 0.7


def test_the_network_on_skies_and_cameras_that_it_was_not_trained_on():
    right, sun = [], []
    for seed in range(10**6, 10**6 + 24):
        rng = np.random.default_rng(seed)
        sky = random_sky(rng, (lens := random_lens(rng, 192)).rays)
        shot, spa = (
            photograph(rng, lens, sky),
            np.arccos(np.tensordot(sky.sun, lens.rays, 1) * 0.9999),
        )
        usable, rays, spa = (a.repeat(2, -1).repeat(2, -2) for a in (shot.open, lens.rays, spa))
        found = segment(shot.picture, usable, rays, spa)
        right.append(((found.log_odds[::2, ::2] > 0) == (sky.cloud > 0.5))[shot.is_sky].mean())
        if shot.sun and abs(sky.transmittance - 0.5) > 0.3:
            seen = found.sun[shot.sun[1] // 2, shot.sun[0] // 2]
            sun.append((seen > 0.5) == (sky.transmittance > 0.5))
    assert np.mean(right) > 0.9
    assert np.mean(sun) > 0.9


def test_a_training_example_follows_from_its_seed():
    one, again, other = (next(examples(seed)).shot.picture for seed in (1, 1, 2))
    assert (one == again).all()
    assert (one != other).mean() > 0.5
