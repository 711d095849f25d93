"""Datasets, series and flat tables, and the recipes in the docs."""

import pickle
import re
import shutil

import numpy as np
import pandas as pd
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pyproj
import pytest
import shapely

from sunfield.connectors.output.parquet_sink import DaySink
from sunfield.connectors.site.site_file import load_site, read_site
from sunfield.connectors.storage.store import Store
from sunfield.physics.loop.step import Products
from sunfield.products import open_maps, open_nowcasts, read_series, read_table
from sunfield.products.tables import read_map
from sunfield.schemas.clock import Day, Span
from sunfield.schemas.errors import SunfieldError, UsageError
from sunfield.simulation.site import START

from sites import ROOT, STATION, write_site

DATE = "2024-04-18"


def write_ramps(folder, ticks, size=1500, extra=""):
    """Maps of 3 × 3 tiles, whose DNI tells the row and whose GHI tells the column and the tick."""
    model = load_site(write_site(folder, f"{STATION}\n[maps]\nsize = {size}\n{extra}"))
    day = Day.of(ticks[0], model.site.site.longitude)
    sink = DaySink(Store(folder / "out"), model, day, Span(ticks[0], ticks[-1] + 1))
    row, column = np.indices(model.grid.shape, np.int16)
    for time in ticks:
        bands = dict.fromkeys(model.bands, row) | {"ghi": column + (time - START)}
        sink.add(Products(time, {"network": bands | {"flags": row.astype(np.uint8)}}, {}))
    sink.flush()
    return folder / "out"


def test_any_selection_across_tiles_and_files(tmp_path):
    ticks = np.arange(START, START + 900, 60)
    maps = open_maps(write_ramps(tmp_path, ticks.tolist()))
    row, column = np.indices((300, 300))
    dni, ghi = row + 0 * ticks[:, None, None], column + (ticks - START)[:, None, None]
    assert (maps.x[0], maps.y[0]) == (-747.5, 747.5)
    for key in (
        np.s_[:],
        np.s_[3, 99:102, 250],
        np.s_[::-4, ::7, 180:20:-9],
        np.s_[[14, 0, 0], 5],
        np.s_[2, [299, 0, 150]],
        np.s_[4:4],
    ):
        np.testing.assert_array_equal(maps.dni[key], dni[key])
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(maps)).ghi[key], ghi[key])


def test_only_the_wanted_files_tiles_and_bands_are_read(tmp_path, monkeypatch):
    out = write_ramps(tmp_path, range(START, START + 900, 60))
    read, cells = pq.ParquetFile.read_row_group, []

    def counting(*arguments, **options):
        part = read(*arguments, **options)
        cells.extend(len(c.combine_chunks().values) for c in part.columns if c.type.num_fields)
        return part

    monkeypatch.setattr(pq.ParquetFile, "read_row_group", counting)
    maps = open_maps(out)
    assert not cells
    assert maps.dni[7, 120, 10] == 120
    assert cells == [5 * 100 * 100]
    read_series(out, (39.74, -105.18), bands="ghi")
    assert cells == [5 * 100 * 100] * 4


def test_a_new_plane_is_missing_before_and_a_new_grid_is_refused(tmp_path):
    write_ramps(tmp_path, [START])
    out = write_ramps(tmp_path, [START + 60], extra='[[plane]]\nid = "p"\ntilt = 9\nazimuth = 0')
    np.testing.assert_array_equal(open_maps(out).gti_p[:, 5, 5], [np.nan, 5])
    write_ramps(tmp_path, [START + 600], size=500)
    with pytest.raises(SunfieldError, match="grid changes at 2024-04-18T10:10:00Z"):
        open_maps(out)
    assert open_maps(out, start="2024-04-18T11:05+01:00").dni.shape == (1, 100, 100)


def test_a_dataset_is_the_tiles_with_cf_names_and_a_crs(out):
    maps, ahead = open_maps(out, start=DATE), open_nowcasts(out, "shadow", start=DATE)
    time = f"{DATE}T10:03:00"
    for name, band in read_map(out, time).bands.items():
        np.testing.assert_array_equal(maps[name].sel(time=time), band)
    for name, band in read_map(out, time, lead=120).bands.items():
        np.testing.assert_array_equal(ahead[name].sel(time=time, lead=120), band)
    assert ahead.valid_time.sel(time=time, lead=120) == np.datetime64(f"{DATE}T10:05")
    assert maps.ghi.standard_name == "surface_downwelling_shortwave_flux_in_air"
    assert (maps.gti_panel.units, maps.flags.flag_meanings.split()[0]) == ("W m-2", "shaded")
    crs = pyproj.CRS.from_cf(maps[maps.dni.grid_mapping].attrs)
    corner = maps.isel(y=0, x=0)
    assert corner.latitude > 38.2
    assert pyproj.Proj(crs)(corner.longitude, corner.latitude) == pytest.approx((-493.75, 493.75))


@pytest.mark.parametrize(("table", "source"), [("maps", "shadow"), ("nowcasts", "fused")])
def test_a_series_is_what_points_reports(site, out, table, source):
    points = read_table(out, "points", start=DATE).query("source == @source and quantity == 'ghi'")
    points = points[points.lead == 0] if table == "maps" else points
    east = next(sensor for sensor in read_site(site).sensors if sensor.id == "east-dni")
    ring = shapely.from_geojson((site.parent / "areas.geojson").read_text())
    places = {
        "east-dni": ["east-dni", (east.latitude, east.longitude)],
        "field": ["field", ring, ring.__geo_interface__, ring.bounds],
    }
    for name, forms in places.items():
        expected = points[points.point == name].sort_values(["time", "lead"])
        for at in forms:
            found = read_series(out, at, source, table=table, start=DATE)
            np.testing.assert_allclose(found.ghi, expected.value, atol=0.01)
            assert list(found.index.get_level_values("time")) == list(expected.time)
    cropped = open_maps(out, start=DATE, area="field")
    assert (cropped.x[0], cropped.y[0], cropped.dni.shape[1:]) == (-293.75, 193.75, (36, 48))


def test_flat_tables_have_latitude_and_longitude(site, sky_out, out):
    given = {sensor.id: (sensor.latitude, sensor.longitude) for sensor in read_site(site).sensors}
    given |= {"field": (38.2 - 25 / 111_000, -3.1), "square-100m": (38.2, -3.1)}
    given["sky"] = given["mast-ghi"]
    for folder, table, column in (
        (out, "samples", "sensor"),
        (out, "comparisons", "point"),
        (out, "ramps", "area"),
        (sky_out, "sky", "camera"),
    ):
        rows = read_table(folder, table)
        assert rows.latitude.notna().all()
        rows = rows[rows[column].isin(given)]
        expected = np.array([given[name] for name in rows[column]]).reshape(-1, 2)
        assert len(rows)
        np.testing.assert_allclose(rows[["latitude", "longitude"]], expected, atol=1e-6)
    clouds = read_table(sky_out, "clouds")
    np.testing.assert_allclose(clouds.latitude, 38.2 + clouds.north / 111_000, atol=1e-4)
    assert list(read_table(out, "motion", end="2000-01-01")) == list(read_table(out, "motion"))


@pytest.mark.parametrize(
    ("at", "options", "words"),
    [
        ("feild", {}, 'is called "feild". There are: mast-dni'),
        ((-3.1, 38.2), {}, "lies outside the maps, which reach 500 m from latitude 38.2"),
        ((310, 90), {}, "is no place"),
        ({"type": "Polygon"}, {}, "is no place"),
        ("field", {"bands": "gti"}, "only dni, ghi, gti_panel"),
        ("field", {"table": "motion"}, "maps or nowcasts, or points"),
        ((38.2, -3.1), {"table": "points"}, "give the id of one"),
        ("field", {"table": "nowcasts", "lead": 7}, "no lead 7, only 0, 60"),
        ("field", {"start": "soon"}, "give times such as"),
    ],
)
def test_mistakes_are_named(out, at, options, words):
    with pytest.raises(UsageError, match=words):
        read_series(out, at, **options)


def test_a_damaged_file_is_named(out, tmp_path):
    shutil.copytree(out / "maps", tmp_path / "maps")
    path = max(tmp_path.rglob("*.parquet"))
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(SunfieldError, match=f"cannot read .*{path.name}"):
        open_maps(tmp_path)
    assert open_maps(tmp_path, end=DATE).sizes["time"]


def test_the_recipes_in_the_docs(out, tmp_path, monkeypatch):
    shutil.copytree(out, tmp_path / "demo/out")
    monkeypatch.chdir(tmp_path)
    made = {}
    text = (ROOT / "docs/reading.md").read_text("utf-8")
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, own := {})
        made |= own
    assert made["dni"].shape == (80, 80)
    assert made["in_two_minutes"].shape == (9,)
    assert len(made["at_a_roof"]) == 33
    assert made["median_speed"] == pytest.approx(np.hypot(7, 3), abs=0.3)
    field = made["over_the_field"].dni.xs(60, level="lead")
    np.testing.assert_allclose(made["nowcast_of_field"]["value"], field, atol=0.01)
    np.testing.assert_array_equal(made["one_cell"].dni, read_series(out, "east-dni").dni)
    assert isinstance(made["megawatts"].index, pd.DatetimeIndex)
    assert (made["megawatts"] / made["gti"]).between(0.0085, 0.01).all()


def test_columns_and_filters(out):
    whole = read_table(out, "points")
    expected = whole.query("point == 'field' and lead in (0, 60) and value > 700.5")
    columns = ["value", "latitude", "lead"]
    for filters in (
        [("point", "=", "field"), ("lead", "in", [0, 60]), ("value", ">", 700.5)],
        [[("point", "==", "field"), ("lead", "=", k), ("value", ">", "700.5")] for k in (0, 60)],
        (ds.field("point") == "field") & (ds.field("lead") <= 60) & (ds.field("value") > 700.5),
    ):
        found = read_table(out, "points", columns=columns, filters=filters)
        assert len(found)
        pd.testing.assert_frame_equal(found, expected[columns].reset_index(drop=True))
    found = read_table(out, "points", filters={"time": f"{DATE}T11:03+01:00", "lead": range(1)})
    assert len(found) == len(whole[(whole.time == f"{DATE}T10:03Z") & (whole.lead == 0)]) > 0
    assert list(read_table(out, "points", columns="value", filters={"lead": 7})) == ["value"]
    for options, words in (
        ({"columns": ["valeu"]}, 'no column "valeu". There are: time, source'),
        ({"filters": {"site": "demo"}}, 'no column "site"'),
        ({"filters": "lead = 0"}, "are no filters"),
        ({"filters": [("lead", "~", 0)]}, "does not fit"),
    ):
        with pytest.raises(UsageError, match=words):
            read_table(out, "points", **options)
    with pytest.raises(UsageError, match='no column "gti_pannel" in this period'):
        read_table(out, "maps", columns=["gti_pannel"])


@pytest.mark.parametrize("table", ["maps", "nowcasts"])
def test_a_series_is_the_same_from_points_and_from_tiles_with_its_dhi(out, own_out, table):
    shutil.rmtree(next(own_out.glob("points/*/*04-18")))
    found, mixed = (read_series(folder, "east-dni", table=table) for folder in (out, own_out))
    assert list(found)[:3] + list(found)[-1:] == ["dni", "ghi", "gti_panel", "dhi"]
    assert found.dhi.min() > 50
    means = found.columns.difference(["dni_low", "dni_high"])  # A point's interval is its own.
    pd.testing.assert_frame_equal(found[means], mixed[means], atol=2)
    assert mixed.notna().all(axis=None)
    source = "fused" if table == "nowcasts" else None
    shutil.rmtree(own_out / table)
    pd.testing.assert_frame_equal(
        read_series(own_out, "east-dni", source, table="points"),
        read_series(out, "east-dni", table=table, end=DATE),
        check_like=True,
    )
    ahead = read_series(out, "field", "shadow", table="nowcasts", lead=60, bands="dni")
    tiles = read_series(out, "field", "shadow", table="nowcasts", bands="dni")
    pd.testing.assert_frame_equal(ahead, tiles.query("lead == 60"), atol=0.01)
