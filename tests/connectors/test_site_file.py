import json

import numpy as np
import pyproj
import pytest
import rasterio

from sunfield.connectors.site.site_file import load_site, read_site
from sunfield.schemas.errors import UsageError

from sites import STATION, write_site

CAMERA = """
[[camera]]
id = "top"
kind = "shadow"
period = 15
latitude = 39.74
longitude = -105.18
altitude = 1900
azimuth = 0
elevation = -30
roll = 0
files = "%Y%m%d_%H%M%S.jpg"
timezone = "America/Denver"
lens = { model = "equisolid", width = 400, height = 300, centre = [200, 150], radius = 300 }
"""


def with_key(line):
    return STATION.replace("altitude = 1829", f"altitude = 1829\n{line}")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("altitude = 1829", "", ["[site]", "altitude is missing"]),
        ("altitude = 1829", "altitud = 1829", ["[site]", "altitud ", "Did you mean altitude"]),
        ("altitude = 1829", 'altitude = "high"', ["[site]: altitude", "'high'"]),
        ("altitude = 1829", "altitude = nan", ["[site]: altitude"]),
        ("altitude = 1829", "altitude = 18,29", ["not valid TOML", "altitude = 18,29"]),
        ("latitude = 39.74", "latitude = 139.74", ["[site]: latitude", "90"]),
        ('timezone = "UTC"', 'timezone = "Mars/Base"', ['logger "log": timezone', "Mars/Base"]),
        ('format = "csv"', 'format = "xls"', ['logger "log": format', "'toa5'"]),
        ('logger = "log"', 'logger = "lag"', ['sensor "ghi": logger', '"lag"']),
        ('quantity = "ghi"', 'quantity = "gti"', ['sensor "ghi"', "plane"]),
        ('"log*.csv"', '"../log.csv"', ['logger "log": files', "inside the archive"]),
        ('"log*.csv"', '"log%Q.csv"', ['logger "log": files', "%Q"]),
        ("[[logger]]", "[logger]", ["[[logger]]"]),
        ("[[logger]]", "[maps]\nresolution = 7\n[[logger]]", ["[maps]", "resolution"]),
        ("[[logger]]", "[maps]\nsize = 1e9\n[[logger]]", ["[maps]", "size"]),
        ("[[logger]]", "[maps]\nperiod = 0\n[[logger]]", ["[maps]: period"]),
        ("[site]", "version = 2\n[site]", ["version"]),
        ("radius = 300", "radius = -1", ['camera "top": lens: radius']),
        (", radius = 300", "", ['camera "top": lens', "radius is missing"]),
        ('"equisolid"', '"pinhole"', ['camera "top": lens', "pinhole", "opencv"]),
        ("%Y%m%d_%H%M%S.jpg", '*.jpg"\ntime_from = "path', ['camera "top"', "files"]),
        ("lens = {", 'lens = "gone.txt" #', ['camera "top": lens', "gone.txt"]),
        ("lens = {", 'lens = "site.toml" #', ['camera "top": lens', "OCamCalib"]),
        ("roll = 0", "roll = 0\nshadow_band = 30", ['camera "top"', 'kind = "sky"']),
        ('"shadow"', '"sky"\nshadow_band = true', ['camera "top": shadow_band', "from 4 to 120"]),
        ('"shadow"', '"sky"\nshadow_band = 500', ['camera "top": shadow_band', "not 500"]),
        ("roll = 0", 'roll = 0\nclock_offset = "30 s"', ['camera "top": clock_offset', "number"]),
        ("roll = 0", 'roll = 0\nmask = "site.toml"', ['camera "top": mask', "not an image"]),
        ("altitude = 1829", 'altitude = 1829\nterrain = "site.toml"', ["terrain", "GeoTIFF"]),
        ("altitude = 1829", 'altitude = 1829\nareas = "site.toml"', ["areas", "JSON"]),
    ],
)
def test_a_mistake_gets_one_line_that_names_its_key(tmp_path, old, new, words):
    with pytest.raises(UsageError) as caught:
        load_site(write_site(tmp_path, (STATION + CAMERA).replace(old, new, 1)))
    message = str(caught.value)
    assert message.startswith(str(tmp_path / "site.toml"))
    assert "\n" not in message
    for word in words:
        assert word in message


def test_an_id_used_twice_is_named(tmp_path):
    with pytest.raises(UsageError, match='camera "top": id is used 2 times'):
        read_site(write_site(tmp_path, STATION + CAMERA + CAMERA))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_site_file_from_windows_reads_the_same(tmp_path, encoding):
    text = STATION.replace('"station"', '"Almería"')
    plain = read_site(write_site(tmp_path, text))
    (tmp_path / "site.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert read_site(tmp_path / "site.toml") == plain
    assert plain.site.id == "Almería"


def test_terrain_in_utm_lands_north_up_with_its_holes_filled(tmp_path):
    east, north = pyproj.Transformer.from_crs(4326, 32613).transform(39.74, -105.18)
    offsets = (np.arange(150) - 74.5) * 20
    altitude = 1829 + 0.01 * offsets[None, :] - 0.03 * offsets[:, None]
    altitude[70:72, 100:102] = -9999
    corner = rasterio.Affine(20, 0, east - 1500, 0, -20, north + 1500)
    shape = {"width": 150, "height": 150, "count": 1, "dtype": "float32", "nodata": -9999}
    with rasterio.open(tmp_path / "dem.tif", "w", crs=32613, transform=corner, **shape) as tiff:
        tiff.write(altitude, 1)
    terrain = load_site(write_site(tmp_path, with_key('terrain = "dem.tif"'))).terrain
    points = np.array([[0.0, 0], [800, 0], [0, 800], [520, 80]])
    assert terrain.at(points) == pytest.approx([0, 8, 24, 7.6], abs=0.4)


def area(name, *rings):
    degrees = [[[-105.18 + e / 85_720, 39.74 + n / 111_030] for e, n in ring] for ring in rings]
    geometry = {"type": "Polygon", "coordinates": degrees}
    return {"type": "Feature", "properties": {"id": name}, "geometry": geometry}


def box(west, south, east, north):
    return [(west, south), (east, south), (east, north), (west, north), (west, south)]


def load_areas(tmp_path, *features):
    collection = {"type": "FeatureCollection", "features": features}
    (tmp_path / "a.geojson").write_text(json.dumps(collection))
    return load_site(write_site(tmp_path, with_key('areas = "a.geojson"')))


def test_areas_keep_their_holes_and_a_tiny_one_gets_a_cell(tmp_path):
    ring = area("ring", box(100, 200, 200, 300), box(120, 220, 170, 270))
    model = load_areas(tmp_path, ring, area(7, box(0.5, 0.5, 1.5, 1.5)))
    centres = model.grid.centres().reshape(-1, 2)
    assert len(model.area_cells["ring"]) == 400 - 100
    assert centres[model.area_cells["ring"]].min(axis=0) == pytest.approx([102.5, 202.5])
    assert centres[model.area_cells["7"]].tolist() == [[2.5, 2.5]]


def test_an_area_off_the_maps_is_refused(tmp_path):
    with pytest.raises(UsageError, match='areas: "far" lies outside'):
        load_areas(tmp_path, area("far", box(5000, 0, 5100, 100)))


@pytest.mark.parametrize("other", ["a", "Diffuse_a"])
def test_planes_whose_columns_are_one_to_duckdb(tmp_path, other):
    planes = "".join(f'[[plane]]\nid = "{name}"\ntilt = 9\nazimuth = 0\n' for name in ("A", other))
    with pytest.raises(UsageError, match=f'plane "{other}": id would share a column with "A"'):
        load_site(write_site(tmp_path, STATION + planes))
