"""The `sky` table, from a simulated camera with automatic exposure and glare."""

import re
import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest

from sunfield.physics.geometry.pose import unit_vector
from sunfield.physics.radiometry.sun import sun_at
from sunfield.pipelines.replay import replay
from sunfield.products.metrics import summarise
from sunfield.products.series import read_series
from sunfield.products.tables import read_map, read_table
from sunfield.schemas.clock import DAY
from sunfield.schemas.flags import Cloud, SkyFlag
from sunfield.simulation.site import PLACE, START
from sunfield.simulation.sky import GLARE

from sites import CLOUDY, OVERCAST, SKY_ONLY, WITH_SKY, assert_same_rows, keep_tables, sunfield

CAMERA = WITH_SKY.skies["sky"]


def cloudy(out, table="sky"):
    return read_table(out, table, start="2024-04-18")


def has(rows, flag):
    return rows["flags"] & flag.value > 0


def run(site, **options):
    replay(site, site.parent / "out", workers=1, **options)
    return site.parent / "out"


def errors(rows):
    """Relative RMSE of DHI, and of the sky's light on the panel."""
    normals, true = (np.array([0, 0, 1]), unit_vector(180, 60)), []
    for time in rows.time.astype("int64") // 10**6:
        radiance = CAMERA.radiance(WITH_SKY.weather, time, sun_at(PLACE, time))
        true.append([CAMERA.diffuse(radiance, normal) for normal in normals])
    misses = rows[["dhi", "gti_diffuse_panel"]].to_numpy() - true
    return np.sqrt(np.mean(misses**2, axis=0)) / np.mean(true, axis=0)


def test_it_calibrates_itself_and_measures_the_sky(sky_out):
    rows = cloudy(sky_out)
    assert len(rows) == 25
    assert not rows["flags"][10:].any()
    assert errors(rows).max() < 0.08
    assert rows.k_glare.iloc[-1] == pytest.approx(GLARE, abs=0.015)
    assert rows.cloud_fraction.mean() == pytest.approx(0.3, abs=0.1)
    sun = [sun_at(PLACE, time) for time in rows.time.astype("int64") // 10**6]
    np.testing.assert_allclose(
        rows.dni * [s.cos_zenith for s in sun] + rows.dhi, rows.ghi, rtol=1e-4
    )
    beam = rows.dni * [s.vector @ unit_vector(180, 60) for s in sun]
    ground = 0.2 * rows.ghi * (1 - 3**0.5 / 2) / 2
    np.testing.assert_allclose(rows.gti_panel, beam + rows.gti_diffuse_panel + ground, rtol=1e-4)

    first = read_table(sky_out, "sky", end="2024-04-15")
    assert list(has(first, SkyFlag.NO_SENSITIVITY)) == [True] * 2 + [False] * 5
    assert has(first, SkyFlag.NO_GLARE | SkyFlag.NO_CLEAR_SKY).all()
    assert first.clear_sky_error.isna().all()
    assert first.cloud_fraction.min() > 0.99


@pytest.mark.services
def test_the_published_method_works_and_is_worse(own_sky):
    assert 0.08 < errors(cloudy(run(own_sky, method="paper"))).max() < 0.2


def test_measured_dni_and_dhi_are_not_used(own_sky, sky_out):
    own_sky.write_text(own_sky.read_text().replace('"validation"', '"input"', 2))
    assert_same_rows(sky_out, run(own_sky), ["sky"])


def test_metrics_hold_it_against_the_models(own_sky):
    """On a level plane, every model's GTI is the GHI."""
    level = re.search(r'\[\[sensor]]\nid = "mast-ghi"[^\[]*', text := own_sky.read_text())[0]
    level = level.replace('id = "mast-ghi"', 'id = "level"\nplane = "flat"').replace(
        '"ghi"', '"gti"'
    )
    own_sky.write_text(f'{text}\n{level}\n[[plane]]\nid = "flat"\ntilt = 0\nazimuth = 0\n')
    scores = summarise(run(own_sky), start="2024-04-18").query("lead == 0")
    scores = scores.set_index(["point", "source"]).rmse
    assert scores["mast-dhi", "sky"] < scores["mast-dhi", "dirint"] / 3
    assert scores["mast-dni", "sky"] < scores["mast-dni", "dirint"] / 3
    assert scores["level"][["sky", "dirint", "reindl", "ma-iqbal"]].max() < 3


def test_night_and_blank_frames_give_nulls_and_flags(own_sky):
    frames = own_sky.parent / "sky" / CLOUDY
    shutil.copy(frames / "110000.jpg", frames / "230000.jpg")
    for name, code in (("110100", 0), ("110130", 0), ("110200", 255)):
        cv2.imwrite(frames / f"{name}.jpg", np.full((400, 400, 3), code, np.uint8))
    (frames / "110300.jpg").write_bytes((frames / "110300.jpg").read_bytes()[:4000])
    rows = cloudy(out := run(own_sky))
    empty = rows[rows.dhi.isna()]
    assert list(empty["flags"]) == [SkyFlag.BLANK] * 3 + [SkyFlag.NIGHT]
    labels = ["time", "site", "camera", "flags", "latitude", "longitude"]
    assert empty.drop(columns=labels).isna().all(axis=None)
    assert list(read_table(out, "rejects").cause) == ["truncated"]
    assert cloudy(out, "ticks").frames_night.sum() == 1


def test_without_a_sensor_there_are_clouds_tiles_and_a_modelled_dhi(own_sky):
    keep_tables(own_sky, lambda table: not table.startswith(("[[sensor", "[[logger")))
    own_sky.write_text(own_sky.read_text() + '\n[sky]\ntiles = true\nclear_sky = "perez"\n')
    rows = cloudy(out := run(own_sky))
    assert has(rows, SkyFlag.NO_GHI).all()
    assert rows[["dni", "ghi", "gti_panel"]].isna().all(axis=None)
    assert errors(rows).max() < 0.3
    mapped = cloudy(out, "points").query("source == 'sky' and quantity == 'dhi'")
    np.testing.assert_allclose(mapped.groupby("time").value.mean(), rows.dhi, atol=1)
    assert rows[["cloud_fraction", "clear_sky_error"]].notna().all(axis=None)

    tile = cloudy(out, "sky_tiles").iloc[4]
    south, east = (np.indices((tile.height, tile.width)) + 0.5) * tile.resolution
    slope = np.dstack([tile.west + east, tile.north - south])
    sun = sun_at(PLACE, START)
    shadows = CAMERA.pose.position[:2] + 1200 * (slope - sun.vector[:2] / sun.cos_zenith)
    true = WITH_SKY.weather.transmittance(START, shadows).ravel() < 0.6
    assert ((tile.cloud >= Cloud.THIN) == true).mean() > 0.9
    assert (tile.blue[~true] > tile.red[~true]).mean() > 0.95


def test_before_any_overcast_dhi_is_decomposed_and_flagged(own_sky):
    for day in (CLOUDY, OVERCAST):
        shutil.rmtree(own_sky.parent / "sky" / day)
    rows = read_table(run(own_sky), "sky", end="2024-04-18")
    assert has(rows, SkyFlag.NO_SENSITIVITY).all()
    assert rows.k_sens.isna().all()
    assert rows.dhi.between(50, 200).all()


@pytest.mark.parametrize(
    ("old", "new", "flag", "words"),
    [
        ("elevation = 87", "elevation = 83", SkyFlag.MOVED, "The camera has moved"),
        ('.jpg"\ntimezone = "+01:00"', '.jpg"\ntimezone = "+00:40"', SkyFlag.CLOCK, "seems +1"),
    ],
)
@pytest.mark.services
def test_it_says_when_the_camera_has_moved_or_its_clock_is_off(own_sky, old, new, flag, words):
    own_sky.write_text(own_sky.read_text().replace(old, new))
    for day in (CLOUDY, OVERCAST):
        shutil.rmtree(own_sky.parent / "sky" / day)
    for path in own_sky.parent.glob("sky/*/*.jpg"):
        path.write_bytes(path.read_bytes().replace(b"TIT=", b"XXX="))
    done = sunfield("replay", own_sky, "--out", own_sky.parent / "out", "--workers", 1)
    assert words in done.stderr
    last = read_table(own_sky.parent / "out", "sky", end="2024-04-18").iloc[-1]
    assert last["flags"] & (SkyFlag.MOVED | SkyFlag.CLOCK) == flag
    if flag == SkyFlag.CLOCK:
        assert last.clock_offset == pytest.approx(1200, abs=60)


@pytest.mark.parametrize("method", ["default", "paper"])
def test_the_sky_picks_the_references_where_no_radiometer_can(sky_site, tmp_path, method):
    site = shutil.copytree(sky_site.parent, tmp_path / "archive") / "site.toml"
    keep_tables(site, lambda table: not table.startswith(("[[sensor", "[[logger")))
    for folder in site.parent.glob(f"*/{CLOUDY}"):
        shutil.rmtree(folder)
    names = (path.stem.split("-") for path in run(site, method=method).glob("library/*/*/*/*-*"))
    kinds = {((START - int(time)) // DAY + 1, kind) for time, kind in names}
    assert kinds == {(4, "shaded"), (1, "sunny")}


def test_a_site_with_only_a_camera_has_a_series_and_quantiles_at_its_origin(tmp_path):
    site = replace(SKY_ONLY, minutes=2).write(tmp_path)
    keep_tables(site, lambda table: not table.startswith(("[[sensor", "[[logger")))
    site.write_text(re.sub(r"\nareas = .*", "", site.read_text()))
    points = read_table(out := run(site), "points").query("quantity == 'ghi'")
    assert set(points.point) == {"origin"}
    now = points.query("source == 'sky' and lead == 0").iloc[-1]
    ghi = read_map(out, now.time, source="sky").bands["ghi"]
    assert now.value == ghi[len(ghi) // 2, len(ghi) // 2]
    assert read_series(out, "origin", source="sky").ghi.iloc[-1] == now.value
    levels = read_table(out, "quantiles").query("quantity == 'ghi' and lead == 60")
    assert (set(levels.point), levels.level.nunique()) == ({"origin"}, 7)
    assert levels.value.notna().all()


def test_an_overcast_sky_does_not_pass_for_a_camera_without_colour(sky_out):
    assert (read_table(sky_out, "sky")["flags"] & SkyFlag.GREY.value).any()
    said = read_table(sky_out, "ticks").findings.explode().dropna()
    assert not any("no colour" in text for text in said)
