"""Outside forecasts' files and messages, and their values between the times that they give."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sunfield.connectors.archive.opening import open_archive
from sunfield.connectors.feeding.sent import Sent
from sunfield.connectors.feeding.unsent_runs import UnsentRuns
from sunfield.connectors.forecasts.archived import forecast_files, read_runs, survey_issues
from sunfield.connectors.site.site_file import load_site
from sunfield.physics.intraday.outside import RunIndex
from sunfield.physics.intraday.standing import MOST_RUNS, standing
from sunfield.physics.nowcast.clear_day import clear_day
from sunfield.schemas.clock import MICRO, Day
from sunfield.schemas.errors import BadInput
from sunfield.schemas.inputs import ForecastRun
from sunfield.schemas.messages import decode, encode

import trained_site
from forecast_site import SITE
from sites import write_site

ISSUE = pd.Timestamp("2024-06-01 12:00")
START, HOURS = int(ISSUE.timestamp()), np.array([4, 5, 6])
VALID, GHI = ISSUE + pd.to_timedelta(HOURS, "h"), np.array([500.0, 620, 710])


def read(folder, name, keys="", text=SITE):
    site = write_site(folder, f'{text}\n[[forecast]]\nid = "f"\nfiles = "{name}"\n{keys}')
    model = load_site(site)
    archive = open_archive(site, model.site, None)
    files = [*forecast_files(archive, model.site.forecasts[0])]
    found = survey_issues(model, archive.store, files[0])
    return model, found if isinstance(found, str) else read_runs(model, archive.store, START, files)


def gridded(ahead):
    """Brighter to the north and the east. The cell nearest to the station has GHI itself."""
    north, east = np.arange(35, 45, 0.25), np.arange(-110, -100, 0.25)
    offset = 20 * (north[:, None] - 39.75) + 8 * (east + 105.25)
    values = ("time", "step", "lat", "lon"), (GHI[:, None, None] + offset)[None]
    return xr.Dataset({"ghi": values}, {"time": [ISSUE], "lat": north, "lon": east} | ahead)


LEADS = {"step": ("step", HOURS, {"units": "hours"})}
TABLE = pd.DataFrame({"time": ISSUE, "valid_time": VALID, "ghi": GHI})
SERIES = xr.Dataset(
    {"ghi": ("time", GHI / 1000, {"units": "kW m-2"})}, {"time": VALID, "reference_time": ISSUE}
)
FORMS = {
    "f.csv": lambda path: TABLE.to_csv(path, index=False),
    "f.csv.gz": lambda path: path.write_bytes(gzip.compress(TABLE.to_csv(sep=";").encode())),
    "kw.csv": lambda path: (
        TABLE.assign(**{"GHI (kW/m²)": GHI / 1000}).drop(columns="ghi").to_csv(path)
    ),
    "f.parquet": lambda path: TABLE.assign(point="ghi").to_parquet(path),
    "f.nc": lambda path: gridded(LEADS).to_netcdf(path),
    "turned.nc": lambda path: (
        gridded(LEADS).transpose("lon", "step", "lat", "time").to_netcdf(path)
    ),
    "valid.nc": lambda path: gridded({"valid_time": (("time", "step"), [VALID])}).to_netcdf(path),
    "series.nc": SERIES.to_netcdf,
    "f.zarr": lambda path: gridded(LEADS).to_zarr(path, consolidated=False),
    "old.zarr": lambda path: gridded(LEADS).to_zarr(path, zarr_format=2),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_format_gives_the_same_run(tmp_path, name):
    FORMS[name](tmp_path / name)
    _, (run,) = read(tmp_path, name)
    assert (run.time, run.quantity) == (START * MICRO, "ghi")
    assert [*run.starts] == [*run.ends] == [*(START + 3600 * HOURS) * MICRO]
    np.testing.assert_allclose(run.values, GHI[:, None], 1e-6)


def test_a_run_may_have_a_file_for_each_lead_in_local_time(tmp_path):
    local = TABLE.assign(time=ISSUE - pd.Timedelta("6h"), valid_time=VALID - pd.Timedelta("6h"))
    for k in range(3):
        local[k : k + 1].to_csv(tmp_path / f"f{k}.csv", date_format="%d/%m/%Y %H:%M")
    keys = 'timezone = "America/Denver"\ntime_format = "%d/%m/%Y %H:%M"'
    _, (run,) = read(tmp_path, "f*.csv", keys)
    assert [*run.values[:, 0]] == [*GHI] and run.starts[0] == (START + 4 * 3600) * MICRO


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (TABLE.rename(columns={"ghi": "SWDOWN"}), "quantity and variable"),
        (TABLE.assign(latitude=39), "not the other coordinate"),
        (TABLE.assign(source=["a", "b", "b"]), "Choose one as source"),
        (TABLE.assign(valid_time=VALID[0]), "two different forecasts for the site"),
    ],
)
def test_a_file_that_could_be_misread_is_refused(tmp_path, table, words):
    table.to_csv(tmp_path / "f.csv")
    assert words in read(tmp_path, "f.csv")[1]


@pytest.mark.parametrize("label", ["beginning", "ending"])
def test_hourly_means_are_interpolated_in_the_clear_sky_index(tmp_path, label):
    model = load_site(write_site(tmp_path, SITE))
    sky = clear_day(model, day := Day.of(START, -105.18))
    minutes = START + 60 * np.arange(5 * 60)
    means = 0.7 * sky.at(minutes + 30, sky.names.index("ghi")).reshape(5, 60).mean(axis=1)
    stamps = ISSUE + pd.to_timedelta(np.arange(5) + (label == "ending"), "h")
    pd.DataFrame({"time": ISSUE, "valid_time": stamps, "ghi": means}).to_csv(tmp_path / "f.csv")
    model, (run,) = read(tmp_path, "f.csv", f'label = "{label}"')
    index = RunIndex(model, run, day)
    np.testing.assert_allclose(index.at_targets(minutes), 0.7, 2e-3)
    assert np.isnan(index.at_targets(minutes[-1:] + 120)).all()


@pytest.mark.parametrize("point", [None, "roof", "farm", "meter"])
def test_power_is_of_a_block_a_plant_a_meter_or_the_site(tmp_path, point):
    trained_site.write(tmp_path)
    table = TABLE.rename(columns={"ghi": "power [kW]"}).assign(**{"power [kW]": GHI / 100})
    (table.assign(point=point) if point else table).to_csv(tmp_path / "f.csv")
    model, (run,) = read(tmp_path, "f.csv", text=trained_site.SITE)
    sky = clear_day(model, day := Day.of(START, -105.18))
    index = RunIndex(model, run, day).at_targets(START + 3600 * HOURS)[:, -1]
    np.testing.assert_allclose(index * sky.at(START + 3600 * HOURS, -1), 10 * GHI, 1e-4)


def test_only_the_newest_runs_that_are_known_stand(tmp_path):
    TABLE.to_csv(tmp_path / "f.csv")
    model, (run,) = read(tmp_path, "f.csv", "delay = 90")
    held = ()
    for minute in range(100):
        new = ForecastRun(**vars(run) | {"time": (START + 60 * minute) * MICRO})
        held = standing(model.site, [*held, new], START + 60 * minute + 90)
        assert held[0] is new and len(held) == min(minute + 1, MOST_RUNS)
        assert new not in standing(model.site, held, START + 60 * minute + 89)


def test_a_message_gives_its_run_back_or_is_refused_whatever_is_done_to_it():
    random, refused = np.random.default_rng(0), 0
    for _ in range(200):
        times, places = random.integers(1, 5, 2)
        starts = (START + 900 * np.arange(times)) * MICRO
        values = np.where(random.random((times, places)) < 0.2, np.nan, 800 * random.random())
        names, positions = tuple(map(str, range(places))), random.uniform(-80, 80, (places, 2))
        run = ForecastRun(
            "f", START * MICRO, "dni", starts, starts + 1, values.astype("f4"), names, positions
        )
        message = bytearray(encode("site", run))
        np.testing.assert_equal(vars(decode(bytes(message))[1]), vars(run))
        message[random.integers(10, len(message))] = random.integers(256)
        try:
            other = decode(bytes(message))[1]
            assert other.values.shape == (len(other.starts), max(len(other.points), 1))
        except BadInput:
            refused += 1
    assert refused > 20


def test_a_follower_sends_a_run_again_that_a_renamed_file_has_revised(tmp_path, monkeypatch):
    monkeypatch.setattr("sunfield.connectors.feeding.unsent_runs._LOOK_EVERY", 0)
    TABLE.to_csv(tmp_path / "f1.csv")
    model, _ = read(tmp_path, "f*.csv")
    runs = UnsentRuns(model, open_archive(tmp_path / "site.toml", model.site, None), Sent())

    def sent():
        runs.look()
        return [run.values[0, 0] for run in runs.take(START)]

    assert (sent(), sent()) == ([500], [])
    (tmp_path / "f1.csv").unlink()
    TABLE.assign(ghi=GHI + 1).to_csv(tmp_path / "f2.csv")
    assert (sent(), sent(), sent()) == ([], [501], [])
