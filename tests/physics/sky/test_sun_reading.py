"""The sun, as it is read by a camera that is askew or dusty."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from sunfield.connectors.site.site_file import load_site
from sunfield.physics.images import LINEAR, to_codes
from sunfield.physics.loop.observe import observe
from sunfield.physics.radiometry.conditions import RadiometryState, measure_conditions
from sunfield.physics.radiometry.sun import sun_at
from sunfield.physics.sources.sky import SkyState, sky_step
from sunfield.schemas import snapshot
from sunfield.schemas.flags import SkyFlag
from sunfield.schemas.inputs import Frame
from sunfield.simulation.site import PLACE, START
from sunfield.simulation.weather import Weather

from sites import WITH_SKY

CAMERA = WITH_SKY.skies["sky"]


def watch(site, covers, change=lambda image, spa: image):
    """The products of a frame every two minutes under each cover, with no readings."""
    model, state, rng = load_site(site), SkyState(), np.random.default_rng(0)
    for time, cover in zip(range(START, START + 9999, 120), covers, strict=False):
        sun, frames = sun_at(PLACE, time), {}
        if cover is not None:
            data = CAMERA.photograph(Weather(START, cover), time, sun, rng)
            seen = observe(model, Frame(camera="sky", time=time * 10**6, origin="", data=data))
            spa = model.domes["sky"].angles_to(sun.vector)
            frames["sky"] = replace(seen, signal=change(seen.signal, spa))
        fresh = RadiometryState.fresh(model.site, time)
        _, screened, now = measure_conditions(fresh, model.site, model.sensors, time, [])
        state, made = sky_step(state, model, {}, frames, [], screened.at_tick, now)
        state = snapshot.loads(snapshot.dumps(state, 1), SkyState, 1)  # As a stream resumes.
        yield made, now


@pytest.mark.parametrize("elevation", [82, 73])
def test_a_sun_some_degrees_from_its_place_is_read_and_reported(own_sky, elevation):
    own_sky.write_text(own_sky.read_text().replace("elevation = 87", f"elevation = {elevation}"))
    rows = [made.rows[0].to_pylist()[0] for made, _ in watch(own_sky, [0] * 6 + [1])]
    assert [row["transmittance"] for row in rows] == pytest.approx([1] * 6 + [0], abs=0.05)
    assert rows[-1]["sun_offset"] > 3
    assert rows[-1]["flags"] & (SkyFlag.MOVED | SkyFlag.CLOCK)


def test_the_glare_of_a_dusty_dome_is_not_cloud(own_sky):
    def dusty(image, spa):
        film = cv2.resize(np.random.default_rng(0).normal(1, 0.4, (5, 5)), spa.shape, None, 0, 0, 2)
        veil = 0.9 * film * np.exp(-spa / 0.5) * image.any(axis=2)
        light = np.where(image > 250, 1, 0.6 * LINEAR[image] + veil[..., None])
        return np.uint8(to_codes(light.clip(0, 1).astype(np.float32)).round())

    for made, _ in watch(own_sky, [0, 0], dusty):
        assert made.analyses["sky"].transmittance > 0.9
        assert made.analyses["sky"].cloud_fraction < 0.015


def test_without_a_radiometer_a_frames_dhi_stands_for_ten_minutes(own_sky):
    (clear, before), *cloudy, (stale, _) = watch(own_sky, [0, 1, *[None] * 6])
    assert clear.dhi == pytest.approx([before.clear.dhi], rel=0.02)
    for made, now in cloudy:
        assert made.dhi == pytest.approx([0.36 * now.clear.ghi], rel=0.02)
    assert not stale.dhi
