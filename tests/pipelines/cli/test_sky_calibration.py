"""Setting a sky camera up: its lens, its pose and its mask."""

import tomllib
from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from sunfield.connectors.archive.opening import open_archive
from sunfield.connectors.site.camera_files import read_lens_file
from sunfield.connectors.site.dlr import read_dlr
from sunfield.connectors.site.point_files import read_track
from sunfield.connectors.site.site_file import load_site
from sunfield.physics.geometry.lenses import EquisolidLens, PolynomialLens, lens_from_table
from sunfield.physics.geometry.pose import Pose
from sunfield.physics.geometry.sun_track import fit_track
from sunfield.physics.radiometry.moon import moon_at
from sunfield.physics.radiometry.sun import sun_at
from sunfield.physics.sky.sun_detection import SunDetection, diagnose_pose
from sunfield.pipelines.cli.calibrate_sky import calibrate_sky
from sunfield.schemas.clock import to_datetime
from sunfield.schemas.errors import SunfieldError, UsageError
from sunfield.schemas.flags import SkyFlag
from sunfield.schemas.site import OpenCVLensTable, Place
from sunfield.simulation.site import PLACE, START
from sunfield.simulation.sky import Traits
from sunfield.simulation.weather import Weather

from sites import SKY_ONLY, WITH_SKY, sunfield

CAMERA = WITH_SKY.skies["sky"]
DLR = """
latitude: 37.1
timezone: 'GMT+1'
internal_calibration:
  ss: [-600, 0, 3e-4, 4e-07]
  xc: 990
  yc: 1100
  c: 1.0
  d: 0.0
  e: 0.0
  width: 2200
  height: 2000
external_orientation: [0.0, 3.14159265, 1.57079633]
"""


def degrees_between(one, other):
    return np.degrees(Rotation.from_matrix(one.axes @ other.axes.T).magnitude())


@pytest.mark.services
def test_a_lens_from_checkerboards(own_sky, tmp_path):
    lens = PolynomialLens(640, 480, (325, 236), (230, 0, -9))
    fine = (np.moveaxis(np.indices((960, 1280))[::-1], 0, -1) - 0.5) / 2
    rays = lens.unproject(fine)
    for k, (turn, tilt) in enumerate([(0, 20), (40, 0), (-40, 10), (10, 35), (-20, -30)]):
        seen = Rotation.from_euler("yx", [turn, tilt], degrees=True).as_matrix()
        local = rays @ seen @ Rotation.from_euler("xy", [15, -10], degrees=True).as_matrix()
        x, y = np.moveaxis(6 * local[..., :2] / np.maximum(local[..., 2:], 0.01), -1, 0)
        black = (np.floor(x) + np.floor(y)) % 2 * ((abs(x) < 4) & (y > -3) & (y < 4))
        photo = cv2.resize(220 - 190 * black, (640, 480), interpolation=cv2.INTER_AREA)
        cv2.imwrite(tmp_path / f"{k}.png", cv2.GaussianBlur(photo, (0, 0), 0.7).astype(np.uint8))
    cv2.imwrite(tmp_path / "wall.png", np.full((480, 640), 99, np.uint8))
    done = sunfield(
        "calibrate", "lens", tmp_path, "--out", tmp_path / "out/lens.png", "--write", own_sky
    )
    assert "wall.png: found no checkerboard" in done.stderr
    found = lens_from_table(OpenCVLensTable(**tomllib.loads(done.stdout)["lens"]))
    assert load_site(own_sky).lenses["sky"] == found
    some = rays[rays[..., 2] > 0.5][::997]
    assert np.abs(found.project(some) - lens.project(some)).max() < 1
    assert cv2.imread(tmp_path / "out/lens.png").std() > 10
    few = sunfield("calibrate", "lens", tmp_path / "0.png")
    assert (few.returncode, "it takes 3" in few.stderr) == (2, True)


@pytest.mark.services
def test_pose_and_lens_from_a_day_of_frames(own_sky, tmp_path):
    rng, folder = np.random.default_rng(0), own_sky.parent / "sky/20240501"
    folder.mkdir()
    for step in range(-12, 23, 2):
        time = START + 13 * 86400 + 1200 * step
        frame = CAMERA.photograph(Weather(time, 0), time, sun_at(PLACE, time), rng)
        (folder / f"{11 + step // 3:02}{step % 3 * 20:02}00.jpg").write_bytes(frame)
    wrong = own_sky.read_text().replace("roll = -25", "roll = 100").replace("[120.0]", "[125.0]")
    own_sky.write_text(wrong)
    done = sunfield("calibrate", "sky", own_sky, cwd=tmp_path)
    found = tomllib.loads(done.stdout)
    pose = Pose(0, 0, 0, found["azimuth"], found["elevation"], found["roll"])
    assert degrees_between(pose, CAMERA.pose) < 0.6
    assert np.polyval([*found["lens"]["coefficients"][::-1], 0], 1) == pytest.approx(120, abs=1)
    assert (tmp_path / "sky.png").exists()
    overcast = sunfield("calibrate", "sky", own_sky, "--end", "2024-04-15", cwd=tmp_path)
    assert (overcast.returncode, "Choose a clear day" in overcast.stderr) == (1, True)


def test_a_track_with_strays_and_a_rough_lens(tmp_path):
    suns = [sun_at(PLACE, START + 600 * k) for k in range(-20, 40)]
    lens, pose = PolynomialLens(2000, 2000, (990, 1012), (650, 20, -30)), Pose(0, 0, 0, 10, 86, 170)
    pixels = lens.project(np.array([sun.vector for sun in suns]) @ pose.axes.T)
    pixels[::10] = 300, 700
    rows = (
        f"{s.azimuth};{90 - s.elevation};{y};{x}" for s, (x, y) in zip(suns, pixels, strict=True)
    )
    text = "\n".join(["Azimuth;Zenith;Row;Column", *rows]).replace(".", ",")
    (tmp_path / "track.csv").write_text(text, "utf-16")
    rough = EquisolidLens(2000, 2000, (1000, 1000), 950)
    fit = fit_track(*read_track(tmp_path / "track.csv"), rough, keep_lens=False)
    assert list(np.flatnonzero(~fit.used)) == list(range(0, 60, 10))
    assert fit.rms < 0.03
    assert degrees_between(fit.pose, pose) < 0.5


def track_of(lens, pose, steps):
    """The sun's pixels and its directions, ten minutes apart."""
    suns = np.array([sun_at(PLACE, START + 600 * k).vector for k in steps])
    return lens.project(suns @ pose.axes.T), suns


@pytest.mark.parametrize("seed", range(6))
def test_a_guessed_lens_costs_no_sighting_and_shows_in_the_standard_error(seed):
    rng = np.random.default_rng(seed)
    centre, pose = 1000 + rng.normal(0, 15, 2), Pose(0, 0, 0, rng.uniform(0, 360), 88, 30)
    lens = PolynomialLens(2000, 2000, tuple(centre), (rng.uniform(620, 690), 0, -20))
    pixels, suns = track_of(lens, pose, range(-18, (0, 12, 30)[seed % 3]))
    guess = PolynomialLens(2000, 2000, (1000, 1000), (600,))
    fit = fit_track(pixels + rng.normal(0, 0.5, pixels.shape), suns, guess, keep_lens=False)
    assert fit.used.all()
    assert degrees_between(fit.pose, pose) < 2.5 * fit.standard_error < 8


@pytest.mark.parametrize("mirrored", [False, True])
def test_a_mirrored_track_is_named_and_never_fitted_lying_down(own_sky, tmp_path, mirrored):
    pixels, suns = track_of(CAMERA.lens, CAMERA.pose, range(-18, 30))
    angles = np.degrees([np.arccos(suns[:, 2]), np.arctan2(*suns.T[:2])]).T % 360
    line = 'kind = "sky"'
    own_sky.write_text(own_sky.read_text().replace(line, line + "\nmirrored = true" * mirrored))
    model, track = load_site(own_sky), tmp_path / "track.csv"

    def fit(flipped):
        seen = [399, 0] + pixels * [-1, 1] if flipped else pixels
        np.savetxt(track, np.hstack([seen, angles]), delimiter=",")
        archive = open_archive(own_sky, model.site, None)
        return calibrate_sky(model, archive, model.cameras["sky"], track=track).fit

    assert degrees_between(fit(mirrored).pose, CAMERA.pose) < 0.2
    with pytest.raises(SunfieldError, match=f"{'Remove' if mirrored else 'Set'} mirrored = true"):
        fit(not mirrored)


@pytest.mark.parametrize(
    "traits", [Traits(white=160), Traits(mirrored=True, shadow_band=36)], ids=["160", "band"]
)
def test_the_pose_of_a_camera_with_a_dim_white_or_a_shadow_band(tmp_path, traits):
    simulation = replace(SKY_ONLY, minutes=1, cover=0, sky_traits=(replace(traits, header=False),))
    site, camera, rng = (
        simulation.write(tmp_path),
        simulation.skies["sky"],
        np.random.default_rng(0),
    )
    for time in range(START - 7200, START + 14400, 1700):
        frame = camera.photograph(Weather(time, 0), time, sun_at(PLACE, time), rng)
        (tmp_path / f"sky/{to_datetime(time + 3600):%Y%m%d/%H%M%S}.jpg").write_bytes(frame)
    model = load_site(site)
    fit = calibrate_sky(model, open_archive(site, model.site, None), model.cameras["sky"]).fit
    assert fit.used.sum() >= 13
    assert degrees_between(fit.pose, camera.pose) < 1


@pytest.mark.parametrize("hour", [-4, -2, 2, 5])
def test_the_daily_check_blames_the_clock_only_when_it_is_wrong(hour):
    def verdict(focal, fast):
        true, detections = replace(CAMERA.lens, coefficients=(focal,)), []
        for time in range(START + 3600 * hour, START + 3600 * (hour + 1), 120):
            pixel = true.project(CAMERA.pose.axes @ sun_at(PLACE, time - fast).vector)
            seen = CAMERA.lens.unproject(pixel) @ CAMERA.pose.axes
            detections.append(
                SunDetection.of(time, seen, sun_at(PLACE, time).vector, PLACE.latitude)
            )
        return diagnose_pose(tuple(detections))

    assert [verdict(focal, 0)[0] for focal in (110, 120, 130)] == [SkyFlag.MOVED, 0, SkyFlag.MOVED]
    assert verdict(120, 1800)[::2] == (SkyFlag.CLOCK, pytest.approx(1800, abs=30))


def test_the_moon_covers_the_sun_at_an_eclipse():
    dallas = Place(id="dallas", latitude=32.78, longitude=-96.8, altitude=130)
    totality = 1712601760  # 2024-04-08 18:42:40 UTC
    assert (
        np.degrees(np.arccos(moon_at(dallas, totality)[0] @ sun_at(dallas, totality).vector)) < 0.03
    )


def test_a_pose_from_the_moon(own_sky):
    folder = own_sky.parent / "sky/20240423"
    folder.mkdir()
    for minutes in range(0, 120, 8):
        direction = moon_at(PLACE, START + 5 * 86400 + 11 * 3600 + 60 * minutes)[0]
        glow = np.clip((CAMERA.rays @ direction - np.cos(0.04)) * 3e5, 0, 150) + 5
        cv2.imwrite(folder / f"{22 + minutes // 60}{minutes % 60:02}00.jpg", glow.astype(np.uint8))
    model = load_site(own_sky)
    archive = open_archive(own_sky, model.site, None)
    found = calibrate_sky(model, archive, model.cameras["sky"], moon=True)
    assert degrees_between(found.fit.pose, CAMERA.pose) < 0.3


def test_a_mask_hides_the_mast_the_horizon_and_the_clock(own_sky):
    done = sunfield("calibrate", "mask", own_sky, "--out", own_sky.parent / "masks/sky.png")
    line = 'kind = "sky"'
    own_sky.write_text(own_sky.read_text().replace(line, f"{line}\n{done.stdout}"))
    mask, clock = load_site(own_sky).masks["sky"], np.s_[36:44, 135:190]
    assert not mask[~CAMERA.open].any()
    assert mask[clock].mean() < 0.1 < 0.9 < CAMERA.open[clock].mean()
    assert mask[CAMERA.open & (CAMERA.rays[..., 2] > 0.2)].mean() > 0.97


def test_a_dlr_file_whose_camera_has_south_up_and_west_left(own_sky, tmp_path):
    (path := tmp_path / "camera.YML").write_text(DLR)
    found = tomllib.loads(sunfield("calibrate", "dlr", path, "--write", own_sky).stdout)
    camera = load_site(own_sky).cameras["sky"]
    assert (camera.lens, camera.latitude, camera.roll) == ("../camera.YML", 37.1, found["roll"])
    assert (found["latitude"], found["timezone"]) == (37.1, "+01:00")
    axes = Pose(0, 0, 0, found["azimuth"], found["elevation"], found["roll"]).axes
    rays = read_lens_file(path).unproject(np.array([[1100, 990], [1100, 500], [600, 990]])) @ axes
    assert np.sign(rays.round(3)).tolist() == [[0, 0, 1], [0, -1, 1], [-1, 0, 1]]
    for text, words in ((DLR.replace("xc", "x"), "'xc' is missing"), ("a: [", "not a DLR")):
        path.write_text(text)
        with pytest.raises(UsageError, match=words):
            read_dlr(path)
