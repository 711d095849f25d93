"""Simulated sky cameras with the traits of real ones, replayed without any radiometer to help."""

import re
from dataclasses import replace

import cv2
import numpy as np
import pytest

from sunfield.physics.geometry.pose import Pose
from sunfield.physics.images import LINEAR, decode, to_codes
from sunfield.physics.radiometry.sun import sun_at
from sunfield.physics.sky.blue_sky import diffuse_index
from sunfield.physics.sky.cloud_mask import mask_single_image
from sunfield.physics.sky.dome import Dome
from sunfield.pipelines.replay import replay
from sunfield.products.tables import read_table
from sunfield.schemas.clock import to_datetime
from sunfield.schemas.flags import SkyFlag
from sunfield.simulation.site import PLACE, START
from sunfield.simulation.sky import CLOUD_BASE, SkyCamera, Traits
from sunfield.simulation.weather import Weather

from sites import SKY_ONLY, assert_same_rows, keep_tables

pytestmark = pytest.mark.services

MOBOTIX = Traits(white=160, cast=(0.85, 1, 1.15), rim_cast=(0.8, 1, 1.2), header=False)
TSI = Traits(cast=(0.9, 1.1, 0.9), header=False, mirrored=True, shadow_band=36)
SHORT_EXPOSURE = Traits(white=246, level=0.01, header=False, dirt=0.01)


def write(folder, *traits, inputs=(), **changes):
    """The simulation and its site file. Of the mast's sensors, only `inputs` are inputs."""
    simulation = replace(SKY_ONLY, sky_traits=traits, sky_cameras=len(traits), **changes)
    site = simulation.write(folder)
    keep_tables(site, lambda table: '"network"' not in table)
    held = rf'(quantity = "(?!{"|".join(inputs) or "none"})\w+"\nrole = )"input"'
    site.write_text(re.sub(held, r'\1"validation"', site.read_text()))
    return simulation, site


def edit(site, old, new):
    text = site.read_text()
    assert old in text
    site.write_text(text.replace(old, new, 1))


def slow_logger(site, seconds):
    """Stamps each reading that much too early."""
    (path,) = site.parent.glob("loggers/stations_*")
    lines = path.read_text().splitlines()
    stamps, values = zip(*(line.split(",", 1) for line in lines[4:]), strict=True)
    rows = map(",".join, zip(stamps, values[seconds:] + values[:seconds], strict=True))
    path.write_text("\n".join([*lines[:4], *rows, ""]))


def run(site, name="out"):
    return site.parent / name, replay(site, site.parent / name, workers=1).findings


def truth(simulation, rows):
    """At each row's time: the transmittance at the camera, its DNI and DHI, and the cloud cover."""
    camera, weather, found = simulation.skies["sky"], simulation.weather, []
    spot, high = camera.pose.position[None, None, :2], camera.open & (camera.rays[..., 2] > 0.17)
    for time in rows.time.astype("int64") // 10**6:
        sun = sun_at(PLACE, time)
        light = (part.item() for part in weather.light(time, sun, spot))
        cover = (camera.cloud(weather, time, sun)[high] > 0.3).mean()
        found.append([weather.transmittance(time, spot).item(), *light, cover])
    return np.transpose(found)


@pytest.mark.parametrize("traits", [MOBOTIX, TSI, Traits(grey=True)], ids=["160", "band", "grey"])
def test_broken_cloud_and_the_sun(tmp_path, traits):
    simulation, site = write(tmp_path, traits)
    out, findings = run(site)
    rows = read_table(out, "sky")
    through, _, _, cover = truth(simulation, rows)
    plain = np.abs(through - 0.5) > 0.3
    assert 0.2 < (through[plain] > 0.5).mean() < 0.8
    assert ((rows.transmittance > 0.5) == (through > 0.5))[plain].mean() > 0.94
    assert np.abs(rows.cloud_fraction - cover).mean() < (0.12 if traits.grey else 0.06)
    assert (rows["flags"] & SkyFlag.GREY.value > 0).eq(traits.grey).all()
    assert [text.partition(":")[0] for text in findings] == [
        'camera "sky" has no colour'
    ] * traits.grey
    assert rows.white_level.iloc[-1] == pytest.approx(traits.white, abs=2)

    points = read_table(out, "points").query("point == 'mast-dni' and quantity == 'dni'")
    mapped = points.query("source == 'sky' and lead == 0").value.to_numpy()
    assert ((mapped > 450) == (through > 0.5))[plain].mean() > 0.94
    wind = read_table(out, "motion").query("source == 'sky'").iloc[-1]
    assert np.array([wind.u, wind.v]) * CLOUD_BASE / wind.height == pytest.approx((7, 3), abs=0.4)


def test_overcast_is_whole_under_a_blue_cast(tmp_path):
    rows = read_table(run(write(tmp_path, MOBOTIX, cover=1, minutes=2)[1])[0], "sky")
    assert rows.cloud_fraction.min() > 0.97
    assert (rows.transmittance < 0.05).all()


def test_a_dark_dirty_cloudless_sky_with_ghi_beside_it(tmp_path):
    simulation, site = write(tmp_path, SHORT_EXPOSURE, inputs=["ghi"], cover=0, minutes=12)
    out, findings = run(site)
    rows = read_table(out, "sky")
    _, dni, dhi, _ = truth(simulation, rows)
    assert rows.cloud_fraction[:20].mean() < 0.05  # Its dirt looks just like small clouds,
    assert rows.cloud_fraction[20:].max() < 0.02  # until it has stood still for ten minutes.
    assert rows.transmittance.min() > 0.95
    assert np.abs(rows.dhi - dhi).max() < 25
    fused = read_table(out, "points").query("source == 'fused' and point == 'mast-dni'")
    assert np.abs(fused.query("quantity == 'dni' and lead == 0").value - dni[::2]).max() < 35
    assert not findings


def test_automatic_exposure_that_is_not_told_is_never_taken_for_radiance(tmp_path):
    simulation, site = write(tmp_path, Traits(header=False), inputs=["ghi"])
    rows = read_table(run(site)[0], "sky")
    assert rows.k_sens.isna().all()
    assert np.sqrt(np.mean((rows.dni - truth(simulation, rows)[1]) ** 2)) < 90


@pytest.mark.parametrize("offset", [-20, 38.5])
def test_a_pairs_clock_offset_is_found_used_and_reported(tmp_path, offset):
    _, site = write(tmp_path, Traits(), Traits(clock_offset=offset), minutes=3, wind=(-3, 7))
    out, (finding,) = run(site)
    assert '"sky" and "sky2" are out of step' in finding
    assert float(re.search(r"clock_offset = (-?\d+)", finding)[1]) == pytest.approx(offset, abs=2)
    assert read_table(out, "sky").clock_offset.iloc[-1] == pytest.approx(offset, abs=2)
    heights = read_table(out, "motion", start=to_datetime(START + 60)).query("source == 'sky'")
    assert list(heights.height_source) == ["stereo"] * 5
    assert np.abs(heights.height / CLOUD_BASE - 1).max() < 0.04

    edit(site, 'id = "sky2"', f'id = "sky2"\nclock_offset = {offset}')
    out, findings = run(site, "told")
    rows = read_table(out, "sky").query("camera == 'sky2'")
    assert rows.time.iloc[0] == to_datetime(START - 15 * round(offset / 15))
    heights = read_table(out, "motion").query("source == 'sky'").height
    assert (findings, heights.iloc[-1]) == ([], pytest.approx(CLOUD_BASE, rel=0.03))


def test_a_pose_that_is_a_degree_off_is_refined_from_the_pair(tmp_path):
    _, site = write(tmp_path, Traits(), Traits(), minutes=3)
    edit(site, "azimuth = 200", "azimuth = 201.5")
    out, (finding,) = run(site)
    assert float(re.search(r"askew.* by (.*)°", finding)[1]) == pytest.approx(1.5, abs=0.4)
    heights = read_table(out, "motion").query("source == 'sky'").height
    assert heights.iloc[-1] == pytest.approx(CLOUD_BASE, rel=0.02)


def test_a_pose_that_is_a_degree_off_is_refined_from_the_sun(tmp_path):
    _, site = write(tmp_path, Traits(), cover=0, minutes=9)
    edit(site, "elevation = 87", "elevation = 85.5")
    out, (finding,) = run(site)
    assert "the pose was refined" in finding
    flags = read_table(out, "sky")["flags"].iloc[-1]
    assert flags & (SkyFlag.POSE_REFINED | SkyFlag.MOVED | SkyFlag.CLOCK) == SkyFlag.POSE_REFINED


def test_it_says_what_is_not_working(tmp_path):
    _, site = write(tmp_path, Traits(header=False), Traits(), inputs=["dni"], sky_width=256)
    edit(site, "azimuth = 200", "azimuth = 290  # CHECK: sunfield calibrate sky prints these")
    slow_logger(site, seconds=150)
    said = " ".join(run(site)[1])
    assert 'cameras "sky" and "sky2" give no heights' in said
    assert 'camera "sky" disagrees with sensor "mast-dni"' in said
    assert "the site file still has CHECK marks: azimuth may be guesses" in said
    flags = read_table(tmp_path / "out", "sky").query("camera == 'sky'")["flags"]
    assert flags.iloc[-1] & SkyFlag.SENSOR_MISMATCH


def test_a_mirror_that_the_site_file_does_not_tell_of(tmp_path):
    _, site = write(tmp_path, replace(TSI, shadow_band=0), cover=0, minutes=5)
    edit(site, "mirrored = true", "")
    out, findings = run(site)
    assert any("disagrees with its own view of the sun" in finding for finding in findings)
    assert read_table(out, "sky")["flags"].iloc[-1] & SkyFlag.SUN_MISMATCH


def test_flipped_frames_and_their_mask_give_the_same_rows(tmp_path):
    simulation, site = write(tmp_path, Traits(header=False), minutes=1)
    edit(site, '%S.jpg"', '%S.png"\nmask = "mask.png"')
    images = {path.with_suffix(".png"): cv2.imread(path) for path in tmp_path.glob("sky/*/*")}
    images[tmp_path / "mask.png"] = simulation.skies["sky"].open * np.uint8(255)
    for path, image in images.items():
        cv2.imwrite(path, image)
    plain, _ = run(site)
    for path, image in images.items():
        cv2.imwrite(path, image[:, ::-1])
    edit(site, "mask = ", "mirrored = true\nmask = ")
    assert_same_rows(plain, run(site, "flipped")[0], ["sky", "maps", "previews"])


@pytest.mark.parametrize("seed", [0, 1, 7])
def test_any_pictures_through_any_lens_give_a_row_each(tmp_path, seed):
    """Noise, flat colours and blots, behind a mask that may leave next to nothing."""
    rng = np.random.default_rng(seed)
    _, site = write(tmp_path, Traits(), inputs=["ghi"], minutes=2, sky_width=60)

    def blots():
        cells = rng.choice([1, 3, 20, 60])
        codes = rng.normal(rng.uniform(20, 220), 100, (cells, cells, rng.choice([1, 3])))
        return cv2.resize(codes.clip(0, 255).astype(np.uint8), (60, 60))

    for path in tmp_path.glob("sky/*/*"):
        cv2.imwrite(path, blots())
    mask = np.uint8(255) * (np.atleast_3d(blots()).mean(axis=2) > 127)
    cv2.imwrite(tmp_path / "mask.png", cv2.circle(mask, (30, 30), 3, 255, -1))
    keys = f'mask = "mask.png"\nshadow_band = {rng.choice([0, 0, 1, 18])}\nelevation'
    edit(site, "elevation = 87", f"{keys} = {rng.choice([90, 40, 0, -60])}")
    edit(site, "[18.0]", f"[{rng.choice([5, 18, 200])}]")
    rows = read_table(run(site)[0], "sky")
    assert len(rows) == 5
    shares = rows[["cloud_fraction", "thick_fraction", "transmittance"]]
    assert (shares.isna() | ((shares >= 0) & (shares <= 1))).all(axis=None)


def test_the_blue_sky_gives_dhi_whatever_the_exposure():
    camera, sun = (
        SkyCamera(400, Pose(0, 0, 0, 0, 90, 0), Traits(header=False)),
        sun_at(PLACE, START),
    )
    dome, indices = Dome(camera.lens, camera.pose, None), {}
    for cover in (0, 0.5):
        frame = camera.photograph(Weather(START, cover), START, sun, np.random.default_rng(0))
        image, spa = dome.resize(decode(frame, None, True), 1), dome.angles_to(sun.vector)
        mask = mask_single_image(image, dome, spa)
        indices[cover], darker = (
            diffuse_index(np.uint8(to_codes(LINEAR[image] * gain).round()), mask, dome, spa)
            for gain in (1, 0.4)
        )
        assert darker == pytest.approx(indices[cover], rel=0.02)
    assert indices[0] == pytest.approx(1, abs=0.1)
    assert indices[0.5] > 1.1 * indices[0]
