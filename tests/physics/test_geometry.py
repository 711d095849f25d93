import cv2
import numpy as np
import pytest

from sunfield.connectors.site.camera_files import read_ocamcalib
from sunfield.connectors.site.point_files import read_control_points
from sunfield.physics.geometry import lenses
from sunfield.physics.geometry.footprint import footprint
from sunfield.physics.geometry.grid import Grid, Terrain
from sunfield.physics.geometry.pose import Pose
from sunfield.physics.geometry.resection import resect
from sunfield.schemas.errors import UsageError

IMAGE = 800, 600, (402.5, 297.0)
POLYNOMIAL = lenses.PolynomialLens(*IMAGE, (400.0, 0.0, -12.0))
EQUISOLID = lenses.EquisolidLens(*IMAGE, 480.0)
OCAM = lenses.OCamLens(*IMAGE, (-350.0, 0.0, 9e-4, 2e-7), (1.002, 0.003, -0.001))
FISHEYE = lenses.OpenCVFisheyeLens(*IMAGE, (410.0, 405.0), (-0.03, 0.004, 0.0, 0.0))
PINHOLE = lenses.OpenCVLens(*IMAGE, (700.0, 690.0), (-0.25, 0.08, 1e-3, -2e-3, 0.0))


@pytest.mark.parametrize("lens", [POLYNOMIAL, EQUISOLID, OCAM, FISHEYE, PINHOLE])
def test_pixels_come_back_from_their_rays(lens):
    pixels = np.random.default_rng(0).uniform(0, [799, 599], (500, 2))
    rays = lens.unproject(pixels)
    assert np.linalg.norm(rays, axis=1) == pytest.approx(1)
    assert np.abs(lens.project(rays) - pixels).max() < 0.01
    assert np.isnan(lens.project(np.array([[0.0, 0, -1]]))).all()


def test_radial_lenses_follow_their_formulas():
    right, down = np.array([[np.sin(0.5), 0, np.cos(0.5)]]), np.array([[0.0, 1, 0]])
    assert POLYNOMIAL.project(right)[0] == pytest.approx([402.5 + 200 - 1.5, 297], abs=1e-3)
    assert EQUISOLID.project(down)[0] == pytest.approx([402.5, 297 + 480], abs=1e-3)


def test_the_fisheye_agrees_with_opencv():
    rays = np.random.default_rng(1).uniform([-1, -1, 0.5], 1, (50, 3))
    matrix = np.array([[410, 0, 402.5], [0, 405, 297], [0, 0, 1]])
    still, terms = np.zeros(3), np.array(FISHEYE.coefficients)
    expected = cv2.fisheye.projectPoints(rays[None], still, still, matrix, terms)[0][0]
    assert FISHEYE.project(rays) == pytest.approx(expected, abs=1e-3)


def test_a_ray_that_distortion_would_fold_into_the_picture_has_no_pixel():
    lens = lenses.OpenCVLens(*IMAGE, (700.0, 700.0), (-0.3, 0, 0, 0))
    assert np.isnan(lens.project(np.array([[1.7, 0, 1]]))).all()


def test_an_ocamcalib_file_gives_rows_before_columns(tmp_path):
    path = tmp_path / "calib_results.txt"
    path.write_text("#a\n3 -300 0 0.001\n#b\n2 400 200\n#c\n250 410\n#d\n1.1 0.1 0\n#e\n480 800\n")
    lens = read_ocamcalib(path)
    assert (lens.width, lens.height) == (800, 480)
    # An ideal offset of 100 down and 50 right is at row 1.1 · 100 + 0.1 · 50, and column 50.
    ray = np.array([50, 100, 300 - 0.001 * 12500])
    assert lens.unproject(np.array([460.0, 365])) == pytest.approx(ray / np.linalg.norm(ray))


def test_pose_conventions():
    east = Pose(0, 0, 10, azimuth=90, elevation=0, roll=0)
    south_and_below = np.array([100.0, -20, 0])
    assert east.rays_to(south_and_below) == pytest.approx([20, 10, 100])
    rolled = Pose(0, 0, 10, azimuth=90, elevation=0, roll=90)
    assert rolled.rays_to(south_and_below) == pytest.approx([10, -20, 100])


@pytest.mark.parametrize("elevation", [-90, -28, 87])
def test_a_pose_comes_back_from_its_axes(elevation):
    pose = Pose(1, 2, 3, 215, elevation, -70)
    assert Pose.from_axes(pose.position, pose.axes).axes == pytest.approx(pose.axes, abs=1e-6)


GRID = Grid(60, 10)
NOTHING = np.zeros(GRID.shape, bool)
DOWN = Pose(0, 0, 400, 0, -90, 0)


def cells_of(seen, image):
    result = np.full(GRID.cells**2, np.nan)
    result[seen.cells] = seen.sampler(*image.shape[::-1]).average(image[..., None])[0]
    return result.reshape(GRID.shape)


@pytest.mark.parametrize("scale", [0.5, 1, 2])
def test_the_orthoimage_has_north_up_at_any_frame_size(scale):
    image = np.zeros((int(600 * scale), int(800 * scale)), np.uint8)
    image[: int(297.5 * scale), int(403 * scale) :] = 255
    cells = cells_of(footprint(POLYNOMIAL, DOWN, Terrain.level(GRID), NOTHING), image)
    assert cells[5:29, 31:55].min() > 0.9
    assert max(cells[31:55, 5:55].max(), cells[5:55, 5:29].max()) < 0.1


def test_pixels_are_averaged_in_linear_light():
    speckle = np.random.default_rng(0).choice(np.uint8([0, 255]), (600, 800))
    cells = cells_of(footprint(POLYNOMIAL, DOWN, Terrain.level(GRID), NOTHING), speckle)
    assert np.nanmean(cells) == pytest.approx(0.5, abs=0.01)  # The mean code would give 0.21.
    assert np.nanstd(cells) < 0.18


def test_a_ridge_a_mask_and_an_exclusion_each_hide_their_cells():
    north = GRID.centres()[..., 1]
    ridge = Terrain(GRID, 20 * np.exp(-(((north - 100) / 15) ** 2)))
    pose = Pose(0, -200, 60, 0, -15, 0)

    def seen(terrain=Terrain.level(GRID), excluded=NOTHING, mask=None):  # noqa: B008
        cells = footprint(POLYNOMIAL, pose, terrain, excluded, mask).cells
        return np.isin(GRID.index(np.array([[-25.0, 5], [25, 5], [5, 185]])), cells).tolist()

    assert seen() == [True, True, True]
    assert seen(terrain=ridge) == [True, True, False]
    assert seen(excluded=north < 100) == [False, False, True]
    assert seen(mask=np.indices((300, 400))[1] < 200) == [True, False, False]


@pytest.mark.parametrize("pose", [Pose(30, -20, 87, 200, -28, 1.5), Pose(0, 0, 130, 10, -88, 120)])
def test_control_points_give_the_pose_back(pose):
    rng = np.random.default_rng(2)
    rays = POLYNOMIAL.unproject(rng.uniform([50, 220], [750, 580], (8, 2)))
    sight = rays @ pose.axes
    points = pose.position + sight * ((rng.uniform(0, 4, 8) - pose.up) / sight[:, 2])[:, None]
    for found, misses in (resect(rays, points), resect(rays[:2], points[:2], pose.position)):
        assert found.position == pytest.approx(pose.position, abs=0.01)
        assert found.axes == pytest.approx(pose.axes, abs=1e-4)
        assert misses.max() < 1e-3
    with pytest.raises(ValueError, match="at least 4"):
        resect(rays[:3], points[:3])
    with pytest.raises(ValueError, match="one line"):
        resect(rays, np.outer(np.arange(8.0), [1, 2, 0]))


@pytest.mark.parametrize(
    "text",
    [
        "# picked on Monday\nA, 10.5, 20, 45.5, -93.25, 288\n",
        "Survey\nid;longitude;latitude;altitude;row;column\nA;-93,25;45,5;288;20;10,5\n;;;;;\n",
        "A  10.5  20  45.5  -93.25  288",
    ],
)
def test_control_points_as_people_write_them(tmp_path, text):
    (tmp_path / "points.csv").write_text(text)
    points = read_control_points(tmp_path / "points.csv")
    assert points.names == ("A",)
    assert [*points.pixels[0], *points.coordinates[0]] == [10.5, 20, 45.5, -93.25, 288]


def test_a_bad_control_point_is_named_by_its_line(tmp_path):
    (tmp_path / "points.csv").write_text("A,1,2,45,9,0\nB,1,2,45,x,0\n")
    with pytest.raises(UsageError, match="line 2"):
        read_control_points(tmp_path / "points.csv")
