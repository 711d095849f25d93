"""Masks, terrain, shapes, point files and frames' headers, as other programs save them."""

import io
import json
from datetime import UTC

import cv2
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from PIL import ExifTags, Image

from sunfield.connectors.site.masks import read_mask
from sunfield.connectors.site.point_files import read_control_points, read_track
from sunfield.connectors.site.polygons import read_polygons
from sunfield.connectors.site.terrain import read_terrain
from sunfield.physics.geometry.grid import Grid, ground_crs, to_shape
from sunfield.physics.geometry.lenses import PolynomialLens
from sunfield.physics.images import decode, time_taken
from sunfield.pipelines.cli.check_site import check
from sunfield.schemas.errors import BadInput, UsageError

from sites import ROOT, write_site

LENS, CRS = PolynomialLens(64, 48, (31.5, 23.5), (20,)), ground_crs(28.5, -81.2)
USABLE = np.tile(np.arange(64) >= 16, (48, 1))


def painted(path, usable, hidden, kind="u1"):
    cv2.imwrite(path, np.where(USABLE[..., None], usable, hidden).astype(kind))
    return path


@pytest.mark.parametrize(
    ("name", "usable", "hidden", "kind"),
    [
        ("labels.png", [1], [0], "u1"),
        ("dark red.png", [0, 0, 128], [0, 0, 0], "u1"),
        ("yellow paint.jpg", [255, 255, 255], [0, 240, 255], "u1"),
        ("blue paint.png", [65535] * 3, [65535, 0, 0], "u2"),
        ("black on a clear layer.png", [0, 0, 0, 0], [0, 0, 0, 255], "u1"),
        ("white on a clear layer.png", [255] * 4, [0, 0, 0, 0], "u1"),
        ("no data.tif", [1], [np.nan], "f4"),
        ("mask.bmp", [255], [0], "u1"),
    ],
)
def test_a_mask_in_any_paint(tmp_path, name, usable, hidden, kind):
    mask = read_mask(painted(tmp_path / name, usable, hidden, kind), LENS)
    np.testing.assert_array_equal(mask, USABLE)


@pytest.mark.parametrize(
    ("usable", "hidden", "words"),
    [
        ([0, 0, 0, 0], [0, 0, 255, 255], "transparency"),
        ([0, 200, 0], [0, 0, 200], "colour"),
        (np.random.default_rng(0).integers(0, 255, (48, 64, 3)), [0, 0, 0], "photo"),
    ],
)
def test_an_unclear_mask_is_refused(tmp_path, usable, hidden, words):
    with pytest.raises(UsageError, match=words):
        read_mask(painted(tmp_path / "a.png", usable, hidden), LENS)


@pytest.mark.parametrize("radius", [195, 999])
def test_a_mask_that_leaves_only_the_corners_or_nothing_fails_the_check(tmp_path, radius):
    text = (ROOT / "tests/cases/frames/grey-sky/site.toml").read_text()
    cv2.imwrite(
        tmp_path / "m.png", cv2.circle(np.full((400, 400), 255, "u1"), (200, 200), radius, 0, -1)
    )
    site = write_site(tmp_path, text + 'mask = "m.png"\n')
    assert "leaves next to nothing of the sky" in check(site, tmp_path).problems[-1]


def terrain(path, crs, value, unit=None, void=None):
    x, y = pyproj.Transformer.from_crs(4326, pyproj.CRS(crs).to_2d(), always_xy=True).transform(
        -81.2, 28.5
    )
    values, corner = (
        np.full((40, 40), value, "f4"),
        rasterio.Affine(50, 0, x - 1000, 0, -50, y + 1000),
    )
    values[17:19, 21:23] = value if void is None else void
    with rasterio.open(path, "w", "GTiff", 40, 40, 1, crs, corner, "float32") as tiff:
        tiff.write(values, 1)
        tiff.units = [unit] if unit else tiff.units
    return read_terrain(path, CRS, Grid(40, 10), 100).heights


@pytest.mark.parametrize(
    "file",
    [
        ("EPSG:32617", 328.08, "ft"),
        ("EPSG:32617+6360", 328.08),
        ("EPSG:6438", 328.08),
        ("EPSG:6438", 100),
        *(("EPSG:32617", 100, None, void) for void in (-9999, -32768, -3.4e38, 0, np.nan)),
    ],
)
def test_terrain_in_any_unit_and_with_unmarked_voids(tmp_path, file):
    np.testing.assert_allclose(terrain(tmp_path / "a.tif", *file), 0, atol=0.01)


def test_terrain_in_unmarked_feet_is_refused(tmp_path):
    with pytest.raises(UsageError, match=r"228 m above.*in feet"):
        terrain(tmp_path / "a.tif", "EPSG:32617", 328.08)


def test_all_that_geojson_allows(tmp_path):
    def box(west, east):
        return shapely.box(-81.2 + west / 1e3, 28.5, -81.2 + east / 1e3, 28.501).__geo_interface__

    tall = {
        "type": "Polygon",
        "coordinates": [[[*c, 9][: 2 + k % 2] for k, c in enumerate(box(1, 3)["coordinates"][0])]],
    }
    point = {"type": "Point", "coordinates": [-81.2, 28.5]}
    both = {"type": "GeometryCollection", "geometries": [point, box(0, 2), tall]}
    empty = {"type": "MultiPolygon", "coordinates": []}
    features = [
        {"type": "Feature", "id": 1, "properties": None, "geometry": g} for g in (both, empty)
    ]
    features.append({"type": "Feature", "properties": {"ID": "whole"}, "geometry": box(0, 3)})
    (path := tmp_path / "a.json").write_text(json.dumps({"features": features}))
    parts, whole = map(to_shape, read_polygons(path, CRS, need_ids=True).values())
    assert parts.is_valid
    assert parts.area == pytest.approx(whole.area, rel=1e-4)
    world = shapely.box(-180, -90, 180, 90).difference(shapely.geometry.shape(box(0, 3)))
    path.write_text(shapely.to_geojson(world))
    (outside,) = read_polygons(path, CRS, need_ids=False).values()
    grid = Grid(80, 10)
    assert (grid.cover(outside) != grid.cover([(shapely.get_coordinates(whole),)])).all()


WORDS = [
    ["id", "Name", "GCP"], ["column", "px", "x", "Pixel X", "u"], ["row", "py", "y", "pixelY", "v"],
    ["lat", "Latitude (°)"], ["lon", "LNG", "Longitude [deg]"], ["alt", "Elev (m)", "z", "height"],
]  # fmt: skip


@pytest.mark.parametrize("seed", range(12))
def test_control_points_saved_any_way_read_back(tmp_path, seed):
    rng = np.random.default_rng(seed)
    numbers, order = rng.uniform(-80, 80, (5, 5)).round(6), rng.permutation(6)
    rows = [[rng.choice(words) for words in WORDS]]
    rows += [[f"p{k}", *map(str, row)] for k, row in enumerate(numbers)]
    mark = rng.choice([",", ";", "\t"])
    text = "\r\n\r\n".join(["Survey of 2024", *(mark.join(np.array(row)[order]) for row in rows)])
    text = text if mark == "," else text.replace(".", ",")
    (path := tmp_path / "a.csv").write_bytes(text.encode(rng.choice(["utf-16", "cp1252"])))
    found = read_control_points(path)
    assert found.names == tuple(f"p{k}" for k in range(5))
    np.testing.assert_allclose(np.c_[found.pixels, found.coordinates], numbers)


def test_other_units_and_an_unclear_header_of_points(tmp_path):
    (path := tmp_path / "a.csv").write_text("x;y;lat;lon;alt (ft)\n1;2;38°12'N;3.1 W;1000\n")
    np.testing.assert_allclose(read_control_points(path).coordinates, [[38.2, -3.1, 304.8]])
    path.write_text("id,a,b,lon,lat,alt\np,1,2,3,4,5\n")
    with pytest.raises(UsageError, match="names no column and row"):
        read_control_points(path)
    path.write_text("azimuth,elevation,x,y\n90,30,1,2\n")
    np.testing.assert_allclose(read_track(path)[1], [[0.75**0.5, 0, 0.5]], atol=1e-9)


PICTURE = np.random.default_rng(0).integers(0, 255, (48, 64, 3), np.uint8)


@pytest.mark.parametrize("offset", ["   :  ", "      ", "\0" * 6, "+00:00"])
def test_a_blank_offset_leaves_exifs_time(offset):
    tags, names = Image.Exif(), ExifTags.Base
    own = {names.DateTimeOriginal: "2024:06:15 12:00:00", names.SubsecTimeOriginal: "  "}
    tags.get_ifd(ExifTags.IFD.Exif).update(own | {names.OffsetTimeOriginal: offset})
    Image.fromarray(PICTURE).save(data := io.BytesIO(), "JPEG", exif=tags)
    assert time_taken(data.getvalue(), UTC) == 1_718_452_800 * 10**6


JPEG = cv2.imencode(".jpg", PICTURE)[1].tobytes()
ODD = {
    "no end mark": JPEG[:-2],
    "stray bytes": JPEG[:20] + b"\0\1\2" + JPEG[20:],
    "a broken colour profile": JPEG[:20] + b"\xff\xe2\0\x12ICC_PROFILE\0\7\1ab" + JPEG[20:],
    "Adobe's, and no JFIF": JPEG[:2] + b"\xff\xee\0\x0eAdobe\0\x64\0\0\0\0\7" + JPEG[20:],
}


@pytest.mark.parametrize("name", ODD)
def test_an_odd_header_hides_neither_the_picture_nor_a_cut(name):
    np.testing.assert_array_equal(decode(ODD[name], None, True), decode(JPEG, None, True))
    for size in np.random.default_rng(0).integers(30, len(JPEG) - 40, 20):
        with pytest.raises(BadInput, match="truncated"):
            decode(ODD[name][:size] + b"\xff\xd9" * (size % 2), None, True)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize(
    ("pixels", "layout"),
    [
        (PICTURE, {"photometric": "MINISBLACK"}),
        (PICTURE, {"compress": "zstd"}),
        (PICTURE * np.uint16(257), {"bigtiff": "YES"}),
        (PICTURE * np.uint16(257) >> 4, {"nbits": 12, "interleave": "band"}),
        (65535 - PICTURE[..., :1] * np.uint16(257), {"photometric": "MINISWHITE"}),
    ],
)
def test_a_tiff_in_an_odd_layout(pixels, layout):
    bands = pixels.shape[2]
    with rasterio.MemoryFile() as file:
        with file.open("GTiff", 64, 48, bands, dtype=pixels.dtype, **layout) as tiff:
            tiff.write(np.moveaxis(pixels, 2, 0))
        data = file.read()
    np.testing.assert_allclose(decode(data, None, True)[..., :bands], PICTURE[..., :bands], atol=1)
    with pytest.raises(BadInput, match="truncated"):
        decode(data[: len(data) // 2], None, True)
