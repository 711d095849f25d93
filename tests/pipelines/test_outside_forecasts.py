"""A team's own forecasts in `fused`, leads of hours, market intervals, and comparing runs."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

from sunfield.connectors.archive import Archive
from sunfield.connectors.feeding.sent import Sent
from sunfield.connectors.feeding.unsent_runs import UnsentRuns
from sunfield.connectors.site.site_file import load_site
from sunfield.connectors.storage.store import Store
from sunfield.physics.radiometry.sun import sun_at
from sunfield.pipelines.cli.app import cli
from sunfield.pipelines.cli.check_site import check
from sunfield.pipelines.replay import replay
from sunfield.products.benchmark import benchmark
from sunfield.products.comparison import compare
from sunfield.products.notebook import Nowcaster
from sunfield.products.tables import read_table, to_span
from sunfield.schemas.errors import SunfieldError, UsageError
from sunfield.schemas.inputs import ForecastRun
from sunfield.schemas.site import Nowcasts
from sunfield.simulation.site import PLACE, START

import forecast_site
import trained_site
from forecast_site import DAYS, FORECAST, runs, truth
from sites import SMALL, all_rows, stale


def replayed(folder, forecast=None, **more):
    site = forecast_site.write(folder, forecast, **more)
    return replay(site, folder / "out", workers=1)


@pytest.fixture(scope="module")
def alone(once):
    return once("without-forecast", replayed) / "out"


def fused(out, table="points"):
    rows = read_table(out, table).query("source == 'fused' and quantity == 'ghi'")
    return rows.drop(columns=["source", "quantity"]).reset_index(drop=True)


def at(rows, clock):
    return rows[rows.time == f"{DAYS[1]} {clock}Z"]


def rmse(out, source="fused"):
    rows = read_table(out, "comparisons", start=f"{DAYS[1]}T12:00Z")
    rows = rows[(rows.source == source) & (rows.lead > 0)]
    return ((rows.value - rows.observed) ** 2).groupby(rows.lead).mean() ** 0.5


@pytest.mark.parametrize(
    ("keys", "mapped", "later"),
    [
        ({"horizon": 3600, "step": 1200}, 3600, []),
        ({"horizon": 3600, "step": 1200, "map_horizon": 1200}, 1200, [2400, 3600]),
        ({"horizon": 7200, "step": 1800}, 1800, [3600, 5400, 7200]),
        ({"horizon": 21600}, 900, [*range(1200, 3600, 300), *range(3600, 21601, 900)]),
        ({"horizon": 3700, "later_steps": [[1000, 1200]]}, 900, [960, 1020, 1200, 2400, 3600]),
    ],
)
def test_steps_grow_beyond_the_maps(keys, mapped, later):
    settings = Nowcasts(**keys)
    assert settings.leads[-1] == mapped
    assert [*settings.all_leads] == [*settings.leads, *later]


def test_a_good_forecast_carries_the_later_leads_without_its_bias(alone, forecast_out):
    own, theirs, without = rmse(forecast_out), rmse(forecast_out, "nwp"), rmse(alone)
    assert [*own.index] == [300, 600, *range(900, 10801, 900)]
    assert (own < np.minimum(theirs, without)).all()
    assert own[10800] < 0.3 * min(theirs[10800], without[10800])
    weights = at(read_table(forecast_out, "weights"), "17:00")
    last = weights[weights.lead == 10800].set_index("source").weight
    assert last["nwp"] == pytest.approx(1 / 1.2, abs=0.15)
    np.testing.assert_allclose(weights.groupby("lead").weight.sum(), 1, atol=1e-5)


def test_its_rows_are_its_own_values(forecast_out):
    rows = read_table(forecast_out, "points").query("source == 'nwp'")
    valid = rows.time + pd.to_timedelta(rows.lead, "s")
    given = (1.2 * truth()).reindex(valid).to_numpy()
    assert np.isfinite(given).mean() > 0.95
    np.testing.assert_allclose(rows.value[np.isfinite(given)], given[np.isfinite(given)], 1e-3)


def test_the_morning_is_forecast_before_sunrise(forecast_out):
    rows = at(fused(forecast_out), "11:15").set_index("lead")
    assert (rows.value.loc[:900] == 0).all()
    assert rows.value[10800] == pytest.approx(truth()[f"{DAYS[1]} 14:15"], rel=0.15)
    assert rows.low[10800] < rows.value[10800] < rows.high[10800]


def test_market_intervals_are_the_means_of_the_leads_and_of_the_scenarios(alone):
    rows, points = at(fused(alone, "intervals"), "17:00"), at(fused(alone), "17:00")
    assert [*rows.lead.unique()] == [*range(0, 10800, 900)]
    assert ((rows.end - rows.start).dt.seconds == 900).all() and rows.start.min() == rows.time.min()
    value = points.set_index("lead").value
    means = rows.groupby("lead")["mean"].first()
    assert means[0] == pytest.approx(np.trapezoid(value.loc[:900]) / 3, 1e-5)
    assert means[3600] == pytest.approx((value[3600] + value[4500]) / 2, 1e-5)

    def width(table, lead):
        own = table[table.lead == lead].set_index("level").value
        assert own.is_monotonic_increasing
        return own[0.9] - own[0.1]

    instants = at(fused(alone, "quantiles"), "17:00")
    assert 0.7 < 2 * width(rows, 3600) / (width(instants, 3600) + width(instants, 4500)) < 0.97


def test_noise_costs_next_to_nothing(alone, tmp_path):
    replayed(tmp_path, runs(truth() * 0 + np.random.default_rng(0).uniform(0, 500, len(truth()))))
    assert (rmse(tmp_path / "out") < 1.01 * rmse(alone)).all()


@pytest.mark.services
@pytest.mark.parametrize(
    ("forecast", "table", "finding"),
    [
        (runs(truth()), FORECAST + "delay = 57600\n", "is late"),
        (runs(truth() / 1000), FORECAST, "seems to be in the wrong unit"),
        (
            runs(truth()).assign(valid_time=lambda t: t.valid_time - pd.Timedelta("6h")),
            FORECAST,
            "has light by night",
        ),
        (runs(truth()).assign(latitude=10, longitude=10), FORECAST, "does not cover the site"),
        (runs(truth()).rename(columns={"ghi": "sun"}), FORECAST, "is missing"),
    ],
)
def test_a_forecast_that_cannot_be_used_changes_nothing_and_is_told(
    alone, tmp_path, forecast, table, finding
):
    if "delay" in table:  # The day before's run must be known, to be found late.
        forecast = pd.concat([runs(truth(["2024-05-31"])), forecast])
    summary = replayed(tmp_path, forecast, table=table, days=DAYS[:1])
    assert [text for text in summary.findings if text.startswith(f'forecast "nwp" {finding}')]
    ours = fused(tmp_path / "out")
    pd.testing.assert_frame_equal(ours, fused(alone)[: len(ours)])
    assert check(tmp_path / "site.toml", tmp_path / "check").problems[0].startswith("forecast")
    assert any("nwp.csv cannot be read" in text for text in summary.findings) == (
        finding == "is missing"
    )
    assert not summary.rejects


@pytest.mark.parametrize("window", [to_span(None, None), to_span(DAYS[0], DAYS[1])])
def test_an_unreadable_file_is_told_and_makes_no_day_in_1970(tmp_path, window):
    dated = FORECAST.replace('"nwp"', '"dated"').replace("nwp*", "dated-%Y%m%d%H")
    site = forecast_site.write(tmp_path, runs(truth()), table=FORECAST + dated, days=DAYS[:1])
    for name in ("nwp-new.csv", "dated-2024060115.csv"):
        (tmp_path / name).write_text("<html>Not found</html>")
    for _ in range(2):  # The second replay has no stale day, and tells of the file all the same.
        summary = replay(site, tmp_path / "out", workers=1, window=window)
        (told,) = [text for text in summary.findings if "cannot be read" in text]
        assert told.startswith('forecast "nwp": nwp-new.csv cannot be read, and is left out: ')
    assert [*read_table(tmp_path / "out", "rejects").origin] == ["dated-2024060115.csv"]
    assert not [*(tmp_path / "out").rglob("*19[67][09]-*")]


def test_a_feeder_logs_an_unreadable_file_without_a_date_once_and_sends_no_reject(tmp_path, caplog):
    model = load_site(forecast_site.write(tmp_path, runs(truth()), days=DAYS[:1]))
    (tmp_path / "nwp-new.csv").write_text("<html>Not found</html>")
    unsent = UnsentRuns(model, Archive(Store(tmp_path), model.site), Sent())
    unsent.look()
    sent = unsent.take(int(truth().index[0].timestamp()))
    assert [type(item) for item in sent] == [ForecastRun]
    assert caplog.text.count("nwp-new.csv cannot be read") == 1


def test_a_changed_run_makes_its_days_stale_and_a_deleted_one_keeps_them(forecast_out, tmp_path):
    folder = shutil.copytree(forecast_out.parent, tmp_path / "copy")
    site, out = folder / "site.toml", folder / "out"
    assert not stale(site, out)
    table = pd.read_csv(folder / "nwp.csv")
    table.loc[len(table) - 1, "ghi"] += 5
    table.to_csv(folder / "nwp.csv", index=False)
    assert stale(site, out) == {"forecast files have changed": 2}
    (folder / "nwp.csv").unlink()
    assert replay(site, out, workers=1).counts["days_kept"] == 2
    shutil.rmtree(out / "_replay")  # So the days are as a stream leaves them.
    assert replay(site, out, workers=1).counts["days_kept"] == 2
    assert all_rows(out, "points") == all_rows(forecast_out, "points")


def test_runs_are_compared_on_the_instants_that_all_have(alone, forecast_out):
    found = compare([alone, forecast_out], source="fused", start=f"{DAYS[1]}T12:00Z").set_index(
        "lead"
    )
    first, second = (found[found.run == str(out)] for out in (alone, forecast_out))
    np.testing.assert_allclose(first.rmse, rmse(alone), 1e-5)
    np.testing.assert_allclose(second.rmse_difference, rmse(forecast_out) - rmse(alone), 1e-4)
    assert second.rmse_low.isna().all() and (second.days == 1).all()

    both = compare([alone, forecast_out])
    assert {*both.source} == {"fused", "network"} and both.attrs["left_out"][0] == 0
    assert both.attrs["left_out"][1] == len(
        read_table(forecast_out, "comparisons").query("source == 'nwp'")
    )
    ours = both[(both.run == str(forecast_out)) & (both.source == "fused")]
    assert ((ours.rmse_low < ours.rmse_difference) & (ours.rmse_difference < ours.rmse_high)).all()
    text = CliRunner().invoke(cli, ["compare", str(alone), str(forecast_out)]).output
    assert "minus first" in text and "left out" in text
    with pytest.raises(UsageError, match="two runs"):
        compare([alone])
    with pytest.raises(SunfieldError, match="share no comparison"):
        compare([alone, forecast_out], source="nwp")


def test_a_point_forecast_is_benchmarked_against_the_sensor_beside_fused(alone, tmp_path):
    valid = truth()[f"{DAYS[1]} 15:00" :: 15]
    table = pd.DataFrame(
        {"time": valid.index - pd.Timedelta("1h"), "lead": 3600, "ghi": valid + 10}
    )
    table.to_csv(tmp_path / "theirs.csv", index=False)
    found = benchmark(alone, [tmp_path / "theirs.csv"]).set_index("forecast")
    assert [*found.area] == ["ghi", "ghi"] and [*found.against] == ["sensor", "sensor"]
    assert [*found.n] == [len(valid)] * 2
    assert (found.bias.theirs, found.rmse_beside.fused) == pytest.approx((10, 10), 1e-3)
    scored = read_table(alone, "comparisons", start=f"{DAYS[1]}T15:00Z").query("lead == 3600")
    assert found.rmse.fused == pytest.approx(
        ((scored.value - scored.observed) ** 2).mean() ** 0.5, 1e-4
    )
    assert found.skill.theirs > 0.9 > found.skill.fused
    table.assign(latitude=10, longitude=10).to_csv(tmp_path / "theirs.csv", index=False)
    with pytest.raises(SunfieldError, match="no shadow maps, and no sensor of ghi"):
        benchmark(alone, [tmp_path / "theirs.csv"])


@pytest.mark.services
def test_a_good_forecast_on_a_grid_becomes_a_member_of_the_maps(own_site, own_out, out):
    settings, grid = (model := load_site(own_site)).site.nowcasts, model.nowcast_terrain.grid
    times, leads = START + 60 * np.arange(SMALL.minutes + 1), np.array(settings.leads)
    dni = {
        time: SMALL.weather.light(time, sun_at(PLACE, time), grid.centres())[0]
        for time in np.unique(times[:, None] + leads).tolist()
    }
    values = ("time", "lead", "y", "x"), [[dni[time + lead] for lead in leads] for time in times]
    axes = {"time": pd.to_datetime(times, unit="s"), "y": -grid.axis, "x": grid.axis}
    axes["lead"] = "lead", leads, {"units": "s"}
    xr.Dataset({"dni": values}, axes).to_netcdf(own_site.parent / "nwp.nc")
    own_site.write_text(f"{own_site.read_text()}\n{FORECAST.replace('csv', 'nc')}")
    replay(own_site, own_out, workers=1, window=to_span("2024-04-18", None))

    def errors(folder, source):
        rows = read_table(folder, "comparisons", start="2024-04-18T10:07Z").query("lead == 180")
        rows = rows[(rows.source == source) & (rows.quantity == "dni") & (rows.role != "input")]
        return ((rows.value - rows.observed) ** 2).mean() ** 0.5

    assert errors(own_out, "fused") < 1.05 * errors(own_out, "nwp") < 0.7 * errors(out, "fused")
    weights = read_table(own_out, "weights").query("source == 'nwp' and quantity == 'dni'")
    assert weights[weights.lead == 300].weight.iloc[0] > 0.5  # Before any outcome.


def test_a_forecast_of_power_moves_the_plant_in_a_notebook(tmp_path):
    """The meter is an input, and the forecast knows its waves, and has 40 minutes to show it."""
    text = trained_site.SITE.replace("horizon = 120", "horizon = 1800\nmap_horizon = 300")
    text = text.replace(
        'role = "validation"\nquantity = "power"', 'role = "input"\nquantity = "power"'
    )
    readings = trained_site.readings(DAYS[0]).rename(columns={"GHI": "ghi"})
    readings["meter"] *= 0.6 + 0.4 * np.sin(np.arange(len(readings)) / 4) ** 2
    times, errors = readings.index.as_unit("us").asi8, []
    for values in (readings.meter.to_numpy()[:, None], None):
        nowcaster = Nowcaster(load_site(trained_site.write(tmp_path, text + FORECAST)))
        nowcaster.add_readings(readings)
        if values is not None:
            nowcaster.add_forecast(ForecastRun("nwp", times[0], "power", times, times, values))
        results = nowcaster.run()
        rows = results.table("power").query("source == 'fused' and point == 'farm'")
        rows = rows[rows.time >= readings.index[40]]
        observed = readings.meter.reindex(rows.time + pd.to_timedelta(rows.lead, "s")).to_numpy()
        assert rows.lead.max() == 1800 and rows.high.between(rows.value, 10000).all()
        errors.append(((rows.value - observed) ** 2).groupby(rows.lead).mean() ** 0.5)
    assert (errors[0][[120, 600, 1200]] < 0.8 * errors[1][[120, 600, 1200]]).all()
    with pytest.raises(UsageError, match="one value for each place"):
        nowcaster.add_forecast(ForecastRun("nwp", times[0], "ghi", times, times, np.ones((75, 2))))


def test_a_slow_logger_off_the_five_minutes_teaches_the_regression_too(tmp_path):
    text = forecast_site.SITE.replace("period = 60", "period = 600").replace(
        "period = 300", "period = 60"
    )
    text = text.replace("[nowcasts]\nperiod = 900", "[nowcasts]")
    nowcaster, values = (
        Nowcaster(load_site(forecast_site.write(tmp_path, text=text + FORECAST))),
        truth(DAYS[:1]),
    )
    times = values.index.as_unit("us").asi8
    nowcaster.add_forecast(
        ForecastRun("nwp", times[0], "ghi", times, times, values.to_numpy()[:, None])
    )
    nowcaster.add_readings(values[1:240:10].to_frame("ghi"))
    weights = (
        nowcaster.run()
        .table("weights")
        .query("source == 'nwp' and quantity == 'ghi' and lead == 3600")
    )
    assert weights.weight.iloc[-1] > 0.8
