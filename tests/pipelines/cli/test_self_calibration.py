"""`sunfield init` on a sky camera's bare frames, and `calibrate --write`."""

import tomllib
from dataclasses import replace

import cv2
import numpy as np
import pandas as pd
import pytest

from sunfield.connectors.drafting.zones import zone_in_name
from sunfield.connectors.site.editing import write_camera_keys
from sunfield.connectors.site.site_file import load_site, read_site
from sunfield.physics.clouds.pair_calibration import PairMatches, Sighting, fit_together
from sunfield.physics.geometry.pose import Pose, unit_vector
from sunfield.physics.radiometry.plausibility import cos_zenith_series
from sunfield.physics.radiometry.sun import sun_at
from sunfield.physics.sky.logger_clock import clock_ahead
from sunfield.pipelines.cli.app import cli
from sunfield.pipelines.cli.init_site import init
from sunfield.schemas.clock import HOUR, to_datetime
from sunfield.schemas.errors import UsageError
from sunfield.simulation.site import PLACE, START
from sunfield.simulation.sky import SkyCamera, Traits
from sunfield.simulation.weather import Weather

from sites import SKY_ONLY, STATION, write_site

WHERE = PLACE.model_dump(include={"latitude", "longitude", "altitude"})
POSE = Pose(0, 0, 0, 70, 88.5, 115)
HOURS = range(START - 2 * HOUR, START + 4 * HOUR, 1700)


def photograph(folder, traits, ahead, name="{:%Y%m%d_%H%M%S}.jpg", times=HOURS):
    """A camera's frames of a clear day, named by a clock that is so many hours `ahead` of UTC."""
    camera, rng = SkyCamera(240, POSE, replace(traits, header=False)), np.random.default_rng(0)
    for time in times:
        frame = camera.photograph(Weather(time, 0), time, sun_at(PLACE, time), rng)
        (folder / name.format(to_datetime(time + ahead * HOUR))).write_bytes(frame)
    return camera


def degrees_off(model, camera):
    """The mean angle by which a site's only camera misplaces the sky above 20°."""
    true = np.concatenate([unit_vector(np.arange(0, 360, 30), np.full(12, e)).T for e in (20, 60)])
    (dome,) = model.domes.values()
    seen = dome.lens.unproject(camera.lens.project(true @ camera.pose.axes.T)) @ dome.pose.axes
    return np.degrees(np.linalg.norm(seen - true, axis=1)).mean()


def run(*arguments):
    cli.main([*map(str, arguments)], standalone_mode=False)


@pytest.mark.parametrize(
    ("traits", "ahead", "zone"),
    [
        pytest.param(Traits(white=160), 2, "+02:00", marks=pytest.mark.services),
        pytest.param(Traits(mirrored=True), 0, "UTC", marks=pytest.mark.services),
        (Traits(mirrored=True, shadow_band=22), 1, "+01:00"),
    ],
    ids=["plain", "mirrored", "band"],
)
def test_bare_frames_give_a_whole_camera_and_no_mark(tmp_path, traits, ahead, zone):
    true = photograph(tmp_path, traits, ahead)
    (tmp_path / "camera-mask.png").write_bytes(b"the user's own")
    model = load_site(init(tmp_path, None, WHERE, None)[0])
    (camera,), (mask,) = model.site.cameras, model.masks.values()
    assert (camera.kind, camera.timezone, camera.mirrored) == ("sky", zone, traits.mirrored)
    assert camera.shadow_band == pytest.approx(1.1 * traits.shadow_band, rel=0.15)
    assert model.unchecked == ()
    assert degrees_off(model, true) < 2.5
    assert mask[~true.open].mean() < 0.01
    assert mask[true.open & (true.rays[..., 2] > 0.3)].mean() > 0.85
    assert (tmp_path / "camera-mask.png").read_bytes() == b"the user's own"
    assert cv2.imread(tmp_path / "camera-check.png").std() > 10


def test_a_zone_that_the_sun_contradicts_is_named_by_init_and_by_calibrate(tmp_path, capsys):
    photograph(tmp_path, Traits(), 2, "{:%Y%m%d_%H%M%S}_UTCp1.jpg")
    site, notes = init(tmp_path, None, WHERE, None)
    assert load_site(site).unchecked == ("timezone",)
    assert read_site(site).cameras[0].timezone == "+02:00"
    assert any("the sun contradicts +01:00" in note for note in notes)
    site.write_text(site.read_text().replace('"+02:00"', '"+01:00"'))
    run("calibrate", "sky", site, "--out", tmp_path / "sky.png")
    assert "upright if its times were 1 h earlier" in capsys.readouterr().err


@pytest.mark.services
def test_a_few_minutes_are_marked_and_later_frames_mend_them(tmp_path):
    true = photograph(tmp_path, Traits(), 0, times=range(START, START + 300, 60))
    site, _ = init(tmp_path, None, WHERE, "UTC")
    assert {"azimuth", "mask"} <= set(load_site(site).unchecked)
    assert degrees_off(load_site(site), true) < 5
    photograph(tmp_path, Traits(), 0)
    run("calibrate", "sky", site, "--write", "--out", tmp_path / "sky.png")
    run("calibrate", "mask", site, "--write")
    model = load_site(site)
    assert not {"azimuth", "mask"} & set(model.unchecked)
    assert degrees_off(model, true) < 1.5
    assert model.site.cameras[0].mask == "camera-mask-2.png"


@pytest.mark.parametrize(
    ("pattern", "zone"),
    [
        ("FE3_%Y%m%d_%H%M%S_UTCp1.jpg", "+01:00"),
        ("a/%Y%m%d%H%M%S_utcm7.png", "-07:00"),
        ("GMT+0530/%Y%m%d%H%M.jpg", "+05:30"),
        ("log_UTC-3.csv", "-03:00"),
        ("utc_%Y%m%d%H%M.jpg", "UTC"),
        ("%Y%m%d_%H%M_CEST.jpg", "+02:00"),
        ("outcrop/WEST/%Y%m%d%H%M.jpg", None),
        ("%Y%m%d%H%M_UTC%z.jpg", None),
    ],
)
def test_a_zone_in_a_name(pattern, zone):
    assert zone_in_name(pattern) == zone


@pytest.mark.parametrize(("stated", "marked"), [(None, False), ("+02:00", False), ("UTC", True)])
def test_a_loggers_zone_from_its_noon(tmp_path, stated, marked):
    times = START - 11 * HOUR + 600 * np.arange(144)
    ghi = 900 * cos_zenith_series(PLACE, times).clip(0)
    stamps = pd.to_datetime(times + 2 * HOUR, unit="s")
    pd.DataFrame({"time": stamps, "ghi": ghi}).to_csv(tmp_path / "log.csv", index=False)
    model = load_site(init(tmp_path, None, WHERE, stated)[0])
    assert (model.site.loggers[0].timezone, "timezone" in model.unchecked) == ("+02:00", marked)


@pytest.mark.parametrize("hours", [-7, 0, 1, 5.5, None])
def test_a_loggers_clock_from_the_clouds_that_a_camera_saw(hours):
    rng, frames = np.random.default_rng(3), START + 60.0 * np.arange(180)
    sunny, other = np.cumsum(rng.random((2, 180)) < 0.2, axis=1) % 2 > 0
    dni = 800.0 * (other if hours is None else sunny)
    found = clock_ahead(PLACE, frames, sunny, frames + HOUR * (hours or 0), dni, True)
    assert found == (None if hours is None else hours * HOUR)


def pair_of(turn, related=True):
    """Two cameras under two layers, of which the second is believed to be turned by `turn`."""
    rng, lens = np.random.default_rng(0), SkyCamera(240, POSE).lens
    poses = POSE, Pose(-200, 130, 0, 300, 89, 20)
    slope, height = rng.uniform(-1.4, 1.4, (600, 2)), rng.choice([900, 8000], (600, 1))
    flow = np.where(height < 1000, [2, 9], [20, 4]) / height
    seen = slope - poses[1].position[:2] / height - 25 * flow + rng.normal(0, 0.004, slope.shape)
    seen = seen if related else rng.permutation(seen)
    steps = 0.01 * np.array([[[0, 0, 0]], [[1, 0, 0]], [[0, 1, 0]]])
    pixels = [
        lens.project((np.column_stack([own, np.ones(600)]) + steps) @ pose.axes.T)
        for own, pose in zip((slope, seen), poses, strict=True)
    ]
    suns = np.array([sun_at(PLACE, START + 120 * k).vector for k in range(30)])
    believed = poses[0], replace(poses[1], elevation=89 - turn, roll=20 + turn)
    sightings = {
        name: Sighting(
            lens, pose, lens.project(suns @ true.axes.T) + rng.normal(0, 2, (30, 2)), suns
        )
        for name, pose, true in zip("ab", believed, poses, strict=True)
    }
    return poses, sightings, PairMatches("a", "b", np.array(pixels), flow, np.zeros(600))


@pytest.mark.services
def test_a_pair_is_turned_until_its_clouds_agree_unless_they_are_others():
    (first, second), sightings, matches = pair_of(1.2)
    (one, _), (other, _) = fit_together(sightings, [matches], keep_lens=True).cameras.values()
    between = Pose.from_axes(np.zeros(3), other.axes @ one.axes.T @ first.axes)
    assert between.degrees_from(second) < 0.1 < 1.5 < sightings["b"].pose.degrees_from(second)
    assert not fit_together(sightings, [pair_of(1.2, related=False)[2]]).cameras


@pytest.mark.services
def test_init_and_calibrate_refine_a_simulated_pair(tmp_path, capsys):
    simulation = replace(SKY_ONLY, minutes=15, sky_cameras=2, cover=0.3)
    site = simulation.write(tmp_path)
    run("calibrate", "sky", site, "--write", "--out", tmp_path / "sky.png")
    assert '"sky" and "sky2" were refined together' in capsys.readouterr().out
    one, other = (dome.pose for dome in load_site(site).domes.values())
    first, second = (camera.pose for camera in simulation.skies.values())
    between = Pose.from_axes(np.zeros(3), other.axes @ one.axes.T @ first.axes)
    assert between.degrees_from(second) < 0.7
    _, notes = init(tmp_path, tmp_path / "draft.toml", WHERE, "+01:00")
    assert any("were refined together" in note for note in notes)


CAMERAS = """
# The roof, since März.
[[camera]]
id = "roof"
kind = "sky"   # bought used
period = 30
files = "%s.jpg"
timezone = "UTC"
latitude = 39.74
longitude = -105.18
altitude = 1831
azimuth = 0  # CHECK: a guess
elevation = 90  # by a spirit level
roll = 0
LENS

# The mast.
[[camera]]
id = "mast"
kind = "sky"
period = 30
files = "mast/%s.jpg"
timezone = "UTC"
latitude = 39.74
longitude = -105.18
altitude = 1831
azimuth = 0  # CHECK: a guess
elevation = 90
roll = 0
lens = { model = "equisolid", width = 99, height = 99, centre = [49, 49], radius = 45 }
"""
KEYS = ['model = "equisolid"', "width = 99", "height = 99", "centre = [49, 49]", "radius = 45"]
LENSES = {
    "inline": f"lens = {{ {', '.join(KEYS)} }}",
    "dotted": "\n".join(f"lens.{key}" for key in KEYS),
    "table": "\n".join(["[camera.lens]", *KEYS]),
}


@pytest.mark.parametrize(
    ("lens", "encoding", "newline"),
    [("inline", "utf-8", "\n"), ("dotted", "utf-16", "\r\n"), ("table", "cp1252", "\r\n")],
)
def test_writing_changes_only_the_cameras_own_values(tmp_path, lens, encoding, newline):
    text = STATION + CAMERAS.replace("LENS", LENSES[lens])
    (site := tmp_path / "site.toml").write_text(text, encoding, newline=newline)
    optics = {"model": "polynomial", "width": 99, "height": 99, "centre": [49, 49]}
    keys = {"azimuth": 12.5, "elevation": 88, "lens": optics | {"coefficients": [30]}}
    write_camera_keys(site, {"roof": (keys := keys | {"mirrored": True})})
    written, expected = site.read_text(encoding), tomllib.loads(text)
    expected["camera"][0] |= keys
    assert tomllib.loads(written) == expected
    assert written.startswith(text.partition("azimuth")[0] + "azimuth = 12.5\n")
    assert "elevation = 88  # by a spirit level\n" in written
    assert written.endswith(text[text.index("# The mast") :])
    assert site.read_bytes().decode(encoding).count(newline) == written.count("\n")
    assert [path.name for path in tmp_path.iterdir()] == ["site.toml"]


def test_nothing_is_written_to_an_unnamed_camera_or_if_the_file_would_not_load(tmp_path):
    site = write_site(tmp_path, text := STATION + CAMERAS.replace("LENS", LENSES["inline"]))
    with pytest.raises(UsageError, match='"roof", "mast"'):
        run("calibrate", "dlr", "camera.yaml", "--write", site)
    with pytest.raises(UsageError, match=r"left as it was.*elevation"):
        write_camera_keys(site, {"mast": {"elevation": 91}})
    assert site.read_text("utf-8") == text
