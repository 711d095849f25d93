"""One sky frame: its geometry, clear-sky image, clouds, exposure and radiance."""

import io
import math

import cv2
import numpy as np
import pytest
from PIL import Image

from sunfield.physics.geometry.lenses import EquisolidLens, PolynomialLens
from sunfield.physics.geometry.pose import Pose, unit_vector
from sunfield.physics.images import decode, to_codes
from sunfield.physics.radiometry.sun import Sun, sun_at
from sunfield.physics.radiometry.transposition import ma_iqbal
from sunfield.physics.sky.blum import blum_diffuse
from sunfield.physics.sky.chauvin import chauvin_mask
from sunfield.physics.sky.clear_sky_image import clear_radiance, fit_clear_sky
from sunfield.physics.sky.cloud_mask import mask_single_image
from sunfield.physics.sky.dome import SIDE, Dome, solid_angles
from sunfield.physics.sky.exposure import Exposure, read_exposure
from sunfield.physics.sky.radiance import RadianceSums, integrate_radiance, sky_radiance
from sunfield.pipelines.cli.mask_images import mask_images
from sunfield.schemas.flags import Cloud
from sunfield.schemas.site import Plane
from sunfield.simulation.site import PLACE, START
from sunfield.simulation.weather import Weather

from sites import WITH_SKY, sunfield

CAMERA, SUN = WITH_SKY.skies["sky"], sun_at(PLACE, START)
DOME = Dome(CAMERA.lens, CAMERA.pose, CAMERA.open)
UP = Pose(0, 0, 0, 0, 90, 0)


def shot(cover):
    """The frame, and each of its pixels' true opacity."""
    weather = Weather(START, cover, seed=5)
    frame = CAMERA.photograph(weather, START, SUN, np.random.default_rng(0))
    return frame, CAMERA.cloud(weather, START, SUN)


def test_solid_angles_add_up_to_the_cones():
    """Chauvin's Eq. 11, at the paper's 0.087° a pixel."""
    lens = PolynomialLens(1900, 1900, (949.2, 950.4), (1 / math.radians(0.087),))
    rays = lens.unproject(np.moveaxis(np.indices((1900, 1900)), 0, -1) * 1.0)
    edge = math.cos(math.radians(80))
    assert solid_angles(rays)[rays[..., 2] >= edge].sum() == pytest.approx(
        2 * math.pi * (1 - edge), rel=2e-5
    )


@pytest.mark.parametrize(("width", "kind"), [(1001, ".jpg"), (3003, ".jpg"), (3003, ".png")])
def test_a_spot_keeps_its_direction_at_any_size_and_lies_as_on_a_map(width, kind):
    dome = Dome(EquisolidLens(2002, 1502, (1020, 740), 700), Pose(0, 0, 0, 70, 84, 30))
    north_east = unit_vector(60, 30)
    height = round(width * 1502 / 2002)
    at = dome.lens.to_image(dome.lens.project(dome.pose.axes @ north_east), width, height)
    image = np.zeros((height, width, 3), np.uint8)
    cv2.circle(image, (16 * at).round().astype(int), width // 10, (255,) * 3, -1, cv2.LINE_AA, 4)
    by = dome.reduction(width)
    small = decode(cv2.imencode(kind, image)[1].tobytes(), dome.lens, True, by)
    picture = dome.resize(small, width / 2002 / by)[..., 1]
    seen = (dome.rays * picture).sum(axis=(1, 2))
    assert math.degrees(np.linalg.norm(seen / np.linalg.norm(seen) - north_east)) < 0.1
    row, column = np.argwhere(dome.rectify(picture) > 128).mean(axis=0) * 2 / SIDE - 1
    slope = np.array([column, -row]) * math.tan(math.radians(80))
    assert slope == pytest.approx(north_east[:2] / north_east[2], abs=0.03)


@pytest.mark.parametrize(
    ("formula", "true"),
    [("chauvin", (2, -0.8, -0.2, 2, -0.9, 0.7, 0.2)), ("perez", (2, -0.8, -0.2, 16, -4, 0.3, 0))],
)
def test_the_clear_sky_is_found_again(formula, true):
    rng = np.random.default_rng(0)
    cos_zenith, spa = rng.uniform(0.17, 1, 2000), rng.uniform(0.1, 2, 2000)
    halo = true[3] * (spa ** true[4] if formula == "chauvin" else np.exp(true[4] * spa))
    sky = np.exp(2) * (1 - 0.8 * np.exp(-0.2 / cos_zenith))
    sky *= 1 + halo + true[5] * np.cos(spa + true[6]) ** 2
    found = fit_clear_sky(formula, cos_zenith, spa, sky)
    assert clear_radiance(formula, found, cos_zenith, spa) == pytest.approx(sky, rel=0.01)
    brighter = fit_clear_sky(formula, cos_zenith, spa, 3 * sky, last=found)
    assert brighter[0] - found[0] == pytest.approx(math.log(3), abs=0.02)
    assert fit_clear_sky(formula, cos_zenith, spa, sky * rng.lognormal(0, 1, 2000)) is None
    assert fit_clear_sky(formula, cos_zenith[:5], spa[:5], sky[:5]) is None


@pytest.mark.parametrize("cover", [0, 0.2, 0.5, 0.85, 1])
@pytest.mark.parametrize("method", [mask_single_image, chauvin_mask])
def test_clouds_under_any_cover_and_near_the_sun(cover, method):
    frame, opacity = shot(cover)
    spa, opacity = DOME.angles_to(SUN.vector), DOME.resize(opacity, 1)
    clouds = method(DOME.resize(decode(frame, None, True), 1), DOME, spa)
    plain = DOME.high & (DOME.rays[2] > 0.4) & ((opacity < 0.05) | (opacity > 0.6))
    right = (clouds.classes >= Cloud.THIN) == (opacity > 0.3)
    assert right[plain].mean() > (0.97 if method is mask_single_image else 0.9)
    assert (clouds.clear is None) == (cover == 1)
    if method is mask_single_image:
        assert right[plain & (spa < math.radians(20))].mean() > 0.9
        if 0 < cover < 1:
            thin, thick = (
                opacity[plain & (clouds.classes == c)] for c in (Cloud.THIN, Cloud.THICK)
            )
            assert np.median(thin) < 0.85 < np.median(thick)


def test_the_clouds_command(tmp_path):
    frame, opacity = shot(0.4)
    (tmp_path / "sky.JPG").write_bytes(frame)
    (tmp_path / "cut.jpg").write_bytes(frame[:3000])
    cv2.imwrite(tmp_path / "white.png", np.full((90, 120, 3), 255, np.uint8))
    cv2.imwrite(tmp_path / "patch.png", cv2.imread(tmp_path / "sky.JPG")[130:250, 130:290])
    done = sunfield("clouds", tmp_path, "--out", tmp_path / "masks")
    assert done.returncode == 1
    assert "cut.jpg is not an image that can be used" in done.stderr
    assert "white.png is all black or all white" in done.stderr
    assert sorted(path.name for path in (tmp_path / "masks").iterdir()) == ["patch.png", "sky.png"]
    plain = (CAMERA.rays[..., 2] > 0.4) & ((opacity < 0.05) | (opacity > 0.6))
    for name, part in (("sky", np.s_[:]), ("patch", np.s_[130:250, 130:290])):
        mask = cv2.imread(tmp_path / f"masks/{name}.png", cv2.IMREAD_UNCHANGED)
        assert (mask == 255 * (opacity[part] > 0.3))[plain[part]].mean() > 0.93
    assert sunfield("clouds", tmp_path / "patch.png", "--out", tmp_path).returncode == 2


@pytest.mark.parametrize("grey", [False, True], ids=["white 160", "grey"])
def test_a_bare_image_that_is_dim_or_grey(tmp_path, grey):
    frame, opacity = shot(0.4)
    image = decode(frame, None, True)[..., ::-1] * (1 if grey else 160 / 255)
    cv2.imwrite(tmp_path / "sky.png", (image[..., 1] if grey else image).astype(np.uint8))
    said = []
    list(mask_images([tmp_path / "sky.png"], tmp_path / "masks", warn=said.append))
    assert ["has no colour" in text for text in said] == [True] * grey
    plain = (CAMERA.rays[..., 2] > 0.4) & ((opacity < 0.05) | (opacity > 0.6))
    mask = cv2.imread(tmp_path / "masks/sky.png", cv2.IMREAD_UNCHANGED)
    assert (mask == 255 * (opacity > 0.3))[plain].mean() > (0.85 if grey else 0.93)


def test_exposure_from_a_header_or_from_exif():
    assert read_exposure(b"\xff\xd8#:M1IMG\r\nLXR=123456\r\n") == Exposure(lux=12345.6)
    exif, file = Image.Exif(), io.BytesIO()
    exif.get_ifd(0x8769).update({0x829A: 1 / 500, 0x829D: 4.0, 0x8827: 200})
    Image.new("RGB", (20, 20)).save(file, "jpeg", exif=exif)
    assert read_exposure(file.getvalue()).setting == pytest.approx(200 / 500 / 16)
    assert read_exposure(file.getvalue()[:40]).kind == "fixed"


@pytest.mark.parametrize("light", [1, 2])
def test_an_even_sky_lights_each_plane_by_its_share_of_the_sky(light):
    dome = Dome(PolynomialLens(800, 800, (400, 400), (250,)), UP)
    codes = to_codes(0.4 * light * dome.solid_angle / dome.solid_angle.max())
    picture = np.dstack([codes.round().astype(np.uint8)] * 3)
    planes = [Plane(id=str(tilt), tilt=tilt, azimuth=100) for tilt in (30, 90)]
    sums = integrate_radiance(
        picture, dome, dome.angles_to(SUN.vector), Exposure(setting=light), planes
    )
    radiance = np.nanmean(sky_radiance(picture, dome, Exposure(setting=light), 1))
    assert radiance == pytest.approx(0.4 * dome.pixel_area / dome.solid_angle.max(), rel=0.01)
    shares = [1, (1 + math.cos(math.radians(30))) / 2, 0.5]
    assert (sums.far + sums.near) / (math.pi * radiance) == pytest.approx(shares, rel=0.01)


def test_equation_12_never_lets_glare_take_more_than_the_suns_surroundings_gave():
    sums = RadianceSums(
        np.array([80.0, 30]), np.array([40.0, 2]), np.zeros(2), 10_000 * 2e-6, np.ones(2)
    )
    assert blum_diffuse(sums, 1, 0.028, 900) == pytest.approx([120 + 4.6 - 25.2, 30])


def test_ma_iqbal_by_hand():
    """A clearness of 0.5, on a plane that faces a sun 30° high."""
    plane, sun = Plane(id="p", tilt=60, azimuth=180), Sun(180, 30, 1400)
    found = ma_iqbal(np.array([500.0]), np.array([100.0]), plane, sun)
    assert found == pytest.approx(100 * (0.5 * 2 + 0.5 * 0.75))
