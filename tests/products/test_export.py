"""Exports, opened with the tools that their readers use."""

import csv
import io

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.warp
import xarray as xr
from click.testing import CliRunner

from sunfield.connectors.site.site_file import read_site
from sunfield.pipelines.cli.app import cli
from sunfield.products import open_maps, open_nowcasts, rasters, read_series, read_table
from sunfield.products.export import export
from sunfield.products.flat_files import to_csv
from sunfield.products.resampling import resample
from sunfield.schemas.errors import SunfieldError

from sites import sunfield

DATE, TIME = "2024-04-18", "2024-04-18T10:03:00Z"


@pytest.mark.parametrize("name", ["all.nc", "all.zarr"])
@pytest.mark.parametrize(("table", "opener"), [("maps", open_maps), ("nowcasts", open_nowcasts)])
def test_netcdf_and_zarr_hold_the_dataset(out, tmp_path, monkeypatch, name, table, opener):
    monkeypatch.setattr(rasters, "_CELLS_AT_ONCE", 25_000)
    expected = opener(out, start=DATE, area="field")
    export(out, tmp_path / name, table=table)
    count = export(out, tmp_path / name, table=table, start=DATE, area="field")
    assert count == expected.sizes["time"]
    with xr.open_dataset(tmp_path / name, decode_timedelta=False) as found:
        xr.testing.assert_equal(found, expected)
        assert (found.dni.attrs, found.Conventions) == (expected.dni.attrs, "CF-1.11")
        assert found.crs.crs_wkt == expected.crs.crs_wkt
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("options", [[], ["--area", "field"], ["--table=nowcasts", "--lead=120"]])
def test_a_geotiff_puts_a_sensor_on_the_cell_that_points_reports(site, out, tmp_path, options):
    path, ahead = tmp_path / "map.tif", "--lead=120" in options
    done = CliRunner().invoke(cli, ["export", str(out), str(path), "--time", TIME, *options])
    assert done.output == f"wrote 1 time(s) to {path}\n"
    source, lead = ("fused", 120) if ahead else ("shadow", 0)
    points = read_table(out, "points", start=TIME, end="2024-04-18T10:03:01Z")
    points = points[(points.source == source) & (points.lead == lead)]
    values = points.set_index(["point", "quantity"]).value
    # At an input, a nowcast is corrected by the sensor's own readings.
    names = ("east-dni", "north-dni", "p8", "p9") if ahead else ("mast-dni", "p3", "p5", "p9")
    sensors = [s for s in read_site(site).sensors if s.id in names]
    with rasterio.open(path) as tiff:
        assert tiff.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert (tiff.tags()["time"], tiff.units[0]) == (TIME, "W m-2")
        degrees = [s.longitude for s in sensors], [s.latitude for s in sensors]
        spots = zip(*rasterio.warp.transform("EPSG:4326", tiff.crs, *degrees), strict=True)
        for sensor, cell in zip(sensors, tiff.sample(spots), strict=True):
            found = dict(zip(tiff.descriptions, cell, strict=True))
            for band in ("dni", "ghi", "gti_panel"):
                assert found[band] == values[sensor.id, band]
    assert np.ptp([values[sensor.id, "dni"] for sensor in sensors]) > 100


def test_several_maps_get_a_geotiff_each(out, tmp_path):
    export(out, tmp_path / "m.tif", start=TIME, end="2024-04-18T10:03:20Z")
    export(out, tmp_path / "n.tif", table="nowcasts", time=TIME)
    assert {path.stem for path in tmp_path.iterdir()} == {
        "m_20240418T100300Z",
        "m_20240418T100315Z",
        *(f"n_{lead:04d}s" for lead in range(0, 301, 60)),
    }


def test_footprints_areas_and_instruments_as_geoparquet(out, tmp_path):
    def exported(table):
        export(out, tmp_path / "shapes.parquet", table=table)
        return geopandas.read_parquet(tmp_path / "shapes.parquet").to_crs(
            open_maps(out).crs.crs_wkt
        )

    np.testing.assert_allclose(exported("nowcasts").total_bounds, [-1000, -1000, 1000, 1000])
    field = exported("areas").set_index("id").geometry["field"]
    np.testing.assert_allclose(field.bounds, [-300, -250, 300, 200], atol=0.01)
    east = exported("instruments").set_index("id").loc["east-dni"]
    assert (east.role, round(east.geometry.x), round(east.geometry.y)) == ("validation", 310, 90)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("maps.png", {}, "ends in .nc, .zarr, .tif, .csv or .parquet"),
        ("maps.csv", {}, "holds tiles, which are no rows for a flat file. Give --at"),
        ("rows.nc", {"table": "points"}, "ends in .csv or .parquet"),
        ("rows.csv", {"table": "points", "source": "css"}, "no such rows of points"),
        ("rows.csv", {"table": "points", "columns": ["valeu"]}, 'no column "valeu"'),
        ("rows.csv", {"table": "points", "filters": {"lead": "soon"}}, "does not fit"),
        ("rows.csv", {"table": "points", "resample": "7min"}, "must divide a day"),
        ("rows.csv", {"table": "metrics", "resample": "1d"}, "cannot be averaged"),
        ("maps.nc", {"table": "areas"}, "must end in .parquet"),
        ("maps.nc", {"source": "sky"}, "no maps of the source sky"),
        ("maps.nc", {"table": "nowcasts", "lead": 2}, "only 0, 60, 120"),
        ("nowhere/maps.nc", {}, "cannot write"),
        ("mine.zarr", {}, "is no Zarr store"),
    ],
)
def test_a_refused_export_leaves_all_as_it_was(out, tmp_path, name, options, words):
    (tmp_path / "mine.zarr").mkdir()
    (tmp_path / "mine.zarr/thesis.txt").touch()
    with pytest.raises(SunfieldError, match=words):
        export(out, tmp_path / name, **options)
    assert [path.name for path in tmp_path.rglob("*")] == ["mine.zarr", "thesis.txt"]


@pytest.mark.parametrize("table", ["points", "ticks", "areas", "previews", "events"])
def test_a_flat_table_as_csv_and_parquet(out, tmp_path, table):
    rows = read_table(out, table)
    assert export(out, tmp_path / "a.parquet", table=table, rows=True) == len(rows) > 0
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "a.parquet"), rows)
    export(out, tmp_path / "a.CSV", table=table)
    text = pd.read_csv(tmp_path / "a.CSV", parse_dates=["time"])
    assert (list(text), list(text.time)) == (list(rows), list(rows.time))
    numbers = list(rows.select_dtypes("number"))
    np.testing.assert_allclose(text[numbers], rows[numbers], rtol=1e-6)


def test_a_resampled_series_and_chosen_rows_from_the_command(out, tmp_path):
    path, day = tmp_path / "a.csv", ("--start", "2024-04-18")
    done = sunfield("export", out, path, *day, "--at", "38.2012, -3.0985", "--resample", "2min")
    assert (done.stdout, done.stderr) == (f"wrote 5 row(s) to {path}\n", "")
    expected = read_series(out, (38.2012, -3.0985), start=day[1]).resample("2min").mean()
    found = pd.read_csv(path, index_col="time", parse_dates=True)
    np.testing.assert_allclose(found[list(expected)], expected)
    assert list(found.n) == [8, 8, 8, 8, 1]
    chosen = "--where", "sensor=p1", "--where", "sensor = p2", "--columns", "value"
    sunfield("export", out, path, *day, "--table", "samples", *chosen, "--resample", "1h")
    assert path.read_text().splitlines()[0] == "time,sensor,quantity,value,site,n"
    means = read_table(out, "samples", start=day[1]).groupby("sensor").value.mean()
    np.testing.assert_allclose(pd.read_csv(path).value, means[["p1", "p2"]], rtol=1e-5)


def test_means_of_readings_go_by_their_label_and_flags_across_dates():
    times = pd.date_range("2024-04-17T23:58Z", periods=5, freq="min", unit="us")
    about = {"sensor": "a", "label": "ending", "period": 60.0, "site": "s"}
    rows = pd.DataFrame({"time": times, "value": [1.0, 999, 5, 7, 9], "flags": [4, 2, 0, 0, 0]})
    rows = rows.assign(**about, direction=[350.0, 0, 20, 0, 0])
    found = pd.concat(resample("samples", [rows[:2], rows[2:]], 3600))
    assert list(found.time.dt.strftime("%d %H:%M")) == ["17 23:00", "18 00:00"]
    assert found[["value", "flags", "n", "direction"]].to_numpy().tolist() == [
        [3, 4, 2, 5],
        [8, 0, 2, 0],
    ]


def test_users_text_is_no_formula_in_a_csv():
    names = ["=1+1", " @a", "-b", 'c,"d"\n', None]
    rows = pd.DataFrame({"id": names, "list": [["+a", "b"]] * 5, "value": -1.5})
    cells = list(csv.reader(io.StringIO(to_csv(rows))))
    assert [row[0] for row in cells[1:]] == ["'=1+1", "' @a", "'-b", names[3], ""]
    assert cells[1][1:] == ["'+a; b", "-1.5"]
