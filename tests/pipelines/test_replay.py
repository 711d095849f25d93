"""Whole replays of the simulated site: what comes out, and how right it is."""

import json
import shutil

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow.parquet as pq
import pytest

from sunfield.pipelines.replay import replay
from sunfield.products.metrics import summarise
from sunfield.products.tables import read_map, read_table
from sunfield.schemas.clock import to_datetime
from sunfield.schemas.flags import CellFlag
from sunfield.simulation.scoring import score
from sunfield.simulation.site import START

from sites import CLEAR, CLOUDY, OVERCAST, SMALL, STATION, keep_tables, sensor, write_site

BEGIN, LATER = to_datetime(START), to_datetime(START + 300)


def test_the_maps_and_the_motion_are_right(out):
    figures = score(SMALL, out, "shadow")
    assert figures["dni"] < 6
    assert figures["ghi"] < 4.5
    assert figures["motion"] < 0.2
    assert score(SMALL, out, "network")["ghi"] < 45


def test_flags_say_what_is_shaded_and_what_is_filled(out):
    flags = read_map(out, LATER).bands["flags"].astype(int)
    truth = SMALL.truth(START + 300)["dni"]
    assert np.mean((flags & CellFlag.SHADED > 0) == (truth < 0.9 * truth.max())) > 0.97
    assert flags[40, 40] & CellFlag.INTERPOLATED  # At the foot of the mast.
    assert np.mean(flags > CellFlag.SHADED) < 0.01


def test_points_are_the_cells_of_the_maps(out):
    bands = read_map(out, LATER).bands
    points = read_table(out, "points", start=LATER).query("time == @LATER and source == 'shadow'")
    value = points.query("lead == 0").set_index(["point", "quantity"]).value
    for name in ("dni", "ghi", "gti_panel"):
        assert value["east-dni", name] == bands[name][32, 64]  # 310 m east and 90 m north.
        assert value["field", name] == pytest.approx(bands[name][24:60, 16:64].mean())


def test_ticks_name_the_references_and_the_inputs(out):
    first = read_table(out, "ticks").iloc[0]
    assert "sunny-reference-missing" in first.fallbacks
    tick = read_table(out, "ticks", start=LATER).iloc[0]
    assert (f"{tick.sunny_reference:%Y%m%d}", f"{tick.shaded_reference:%Y%m%d}") == (
        CLEAR,
        OVERCAST,
    )
    assert list(tick.cameras) == ["cam1", "cam2", "cam3", "cam4"]
    assert (tick.frames, tick.samples, list(tick.fallbacks)) == (4, 15 * 18, [])
    assert tick.clear_dni == pytest.approx(SMALL.truth(START + 300)["dni"].max(), rel=0.01)


def test_metrics_are_the_papers_equations_on_one_minute_means(out):
    series = "source == 'shadow' and lead == 0 and quantity == 'dni'"
    points = read_table(out, "points", start=BEGIN).query(series)
    points = points.pivot(index="time", columns="point", values="value")
    samples = read_table(out, "samples", start=BEGIN).pivot(
        index="time", columns="sensor", values="value"
    )
    stations = ["east-dni", "north-dni"]
    mapped = points[stations].rolling(5).mean().iloc[4::4]
    measured = samples[stations].rolling(60).mean().loc[mapped.index]
    for frame in (mapped, measured):
        frame["spatial-average"] = frame.mean(axis=1)
    rows = read_table(out, "metrics", start=BEGIN).query(series)
    for point, error in (mapped - measured).items():
        row = rows.set_index("point").loc[point]
        expected = [8, (error**2).mean() ** 0.5, error.abs().mean(), error.std(), error.mean()]
        assert list(row[["n", "rmse", "mae", "std", "bias"]]) == pytest.approx(expected, abs=0.01)
        assert row.mean_observed == pytest.approx(measured[point].mean(), abs=0.01)


@pytest.mark.parametrize(
    ("start", "end", "minutes"),
    [
        (None, None, 8),
        ("2024-04-18 10:02", "2024-04-18 10:05", 3),
        ("2024-04-18 09:10", "2024-04-18 11:20", 8),
    ],
)
def test_any_period_is_summed_up_exactly(out, start, end, minutes):
    series = "source == 'shadow' and lead == 0 and point == 'p8'"
    row = summarise(out, start=start, end=end).query(series).iloc[0]
    pairs = read_table(out, "comparisons").query(series)
    if start:
        pairs = pairs[(pairs.time > start + "Z") & (pairs.time <= end + "Z")]
    error = pairs.value.astype(float) - pairs.observed
    assert [row.n, row.bias, row["std"]] == pytest.approx([minutes, error.mean(), error.std()])


def test_other_tools_read_the_tables(out):
    expected = read_table(out, "maps")
    total = sum(int(tile.sum()) for tile in expected.dni)
    files = f"{out}/maps/**/*.parquet"
    query = "select sum(list_sum(dni)), min(site) from read_parquet(?, hive_partitioning = true)"
    assert duckdb.execute(query, [files]).fetchall() == [(total, "demo")]
    assert pl.read_parquet(files)["dni"].list.sum().sum() == total
    assert len(pd.read_parquet(out / "samples")) == 3 * 481 * 18
    footer = pq.read_schema(next((out / "maps").rglob("*.parquet"))).metadata
    assert footer[b"sunfield.format_version"] == b"2"
    assert json.loads(footer[b"sunfield.units"])["gti_panel"] == "W m-2"
    assert b"+proj=aeqd +lat_0=38.2 +lon_0=-3.1" in footer[b"sunfield.crs"]


def remove(site, *patterns):
    for path in [path for pattern in patterns for path in site.parent.glob(pattern)]:
        shutil.rmtree(path) if path.is_dir() else path.unlink()


@pytest.mark.parametrize(
    ("gone", "fallback", "flag", "rmse"),
    [
        ([f"*/*{OVERCAST}*"], "shaded-reference-missing", CellFlag.WEAK_REFERENCE, 6),
        (
            [f"*/*{OVERCAST}*", f"*/*{CLEAR}*"],
            "sunny-reference-missing",
            CellFlag.WEAK_REFERENCE,
            25,
        ),
        ([f"cam2/{CLOUDY}"], "camera-missing", CellFlag.INTERPOLATED, 25),
        (["loggers"], "dhi-modelled", CellFlag.MODELLED_DHI, 12),
    ],
)
def test_maps_still_come_and_say_what_is_missing(own_site, tmp_path, gone, fallback, flag, rmse):
    remove(own_site, *gone)
    replay(own_site, tmp_path / "out", workers=1)
    assert score(SMALL, tmp_path / "out", "shadow")["dni"] < rmse
    assert np.mean(read_map(tmp_path / "out", LATER).bands["flags"].astype(int) & flag > 0) > 0.15
    assert fallback in read_table(tmp_path / "out", "ticks", start=LATER).fallbacks[0]


def test_a_site_with_ghi_alone(own_site, tmp_path):
    keep_tables(own_site, lambda table: "mast-d" not in table)
    replay(own_site, tmp_path / "out", workers=1)
    assert score(SMALL, tmp_path / "out", "shadow")["dni"] < 8
    for source in ("shadow", "network"):
        flags = read_map(tmp_path / "out", LATER, source).bands["flags"].astype(int)
        assert (flags & CellFlag.DECOMPOSED).all()


@pytest.mark.parametrize(("sensors", "rmse"), [(True, 15), (False, 22)])
def test_the_papers_method_works_and_is_worse(own_site, tmp_path, out, sensors, rmse):
    keep_tables(own_site, lambda table: sensors or not table.startswith(("[[sensor", "[[logger")))
    own_site.write_text(own_site.read_text() + "\n[shadow]\nthreshold = 0.02\n")
    replay(own_site, tmp_path / "out", workers=1, method="paper")
    figures = score(SMALL, tmp_path / "out", "shadow")
    assert score(SMALL, out, "shadow")["dni"] < figures["dni"] < rmse
    assert figures["motion"] < 0.6
    clear = read_table(tmp_path / "out", "ticks", start=LATER).clear_ghi[0]
    assert read_map(tmp_path / "out", LATER).bands["ghi"].max() == round(clear)


@pytest.mark.parametrize(("label", "shift"), [("ending", 0), ("beginning", -900)])
def test_a_station_of_averages_is_transposed_with_the_sun_at_mid_interval(tmp_path, label, shift):
    import pvlib

    ends = pd.date_range("2021-06-15 13:00Z", periods=16, freq="15min")
    sun = pvlib.solarposition.get_solarposition(ends - pd.Timedelta("450s"), 39.74, -105.18, 1829)
    dni = np.linspace(500, 900, 16)
    dhi = dni / 8
    ghi = dni * np.cos(np.radians(sun.apparent_zenith)) + dhi
    wall = pvlib.irradiance.get_total_irradiance(
        90, 90, sun.apparent_zenith, sun.azimuth, dni, ghi, dhi, albedo=0.2
    )
    log = pd.DataFrame({"GHI": ghi, "dni": dni, "dhi": dhi, "wall": wall.poa_global})
    log.set_axis(ends + pd.Timedelta(seconds=shift)).to_csv(
        tmp_path / "log.csv", index_label="time"
    )
    text = STATION.replace("period = 1\n", "period = 900\n").replace("instant", label)
    text += sensor("dni", "dni") + sensor("dhi", "dhi")
    text += sensor("wall", "gti", role="validation", extra='plane = "east"')
    text += '[maps]\ntransposition = "isotropic"\n[[plane]]\nid = "east"\ntilt = 90\nazimuth = 90\n'
    replay(write_site(tmp_path, text.replace('"station"', '"../007 <b>"')), tmp_path / "out")
    row = summarise(tmp_path / "out").query("point == 'wall'").iloc[0]
    assert (row.site, row.source, row.quantity, row.n) == ("../007 <b>", "network", "gti_east", 16)
    assert row.rmse < 0.2
