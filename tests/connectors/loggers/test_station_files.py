"""Logger files as networks write them, and as people save them."""

import gzip
import re

import numpy as np
import pandas as pd
import pvlib.iotools as pv
import pytest

from sunfield.connectors.loggers import contents
from sunfield.pipelines.replay import replay
from sunfield.products.tables import read_table

from sites import DATA, STATION, assert_same_rows, write_site
from test_loggers import CLEAN, START, line, read

BSRN = """*U0001
 21  6 2021  1
*U0004
 -1 -1 -1
 13  1
Somewhere
XXX                 XXX
XXX            XXX
 129.740  74.820 1829 XXXXX
 -1 -1 -1
  -1 -1
*U0100
""" + "".join(
    f" 15 {1080 + k:4}   {ghi:4}   1.0  800  900    700   1.0  650  750\n"
    "            90   0.5   89   91    300   0.1  299  301     20.0  40.0  820\n"
    for k, ghi in enumerate((851, -999, 853))
)
SURFRAD = " Table Mountain\n 40.12 105.24 1689 m version 1\n" + "".join(
    f" 2021 166 6 15 18 {k} 18.0 20.0 {ghi} 0" + " 700.0 0" * 19 + "\n"
    for k, ghi in enumerate((851, -9999.9, 853))
)
NETWORKS = {
    "bsrn": (BSRN, "ghi"),
    "surfrad": (SURFRAD, "dw_solar"),
    "srml": (
        "94255\t2021\t1000\t0\n166\t1800\t851\t11\n166\t1801\t852\t99\n166\t1802\t853\t11\n",
        "ghi_0",
    ),
    "mesor": (
        "#MESOR V1.1\n#timezone UTC+1\n#channel date\n#channel time\n#channel G\n#begindata\n"
        "2021-06-15 19:00 851\n2021-06-15 19:01 -999.9\n2021-06-15\t19:02 853\n#enddata\n",
        "G",
    ),
    "midc": ("Year,DOY,PST,G\n2021,166,1000,851\n2021,166,1001,-7999\n2021,166,1002,853\n", "G"),
}


def station(kind, column, period=60, timezone="UTC", label="ending"):
    text = STATION.replace('"csv"', f'"{kind}"').replace('"GHI"', f'"{column}"')
    text = text.replace("period = 1\n", f"period = {period}\n").replace("instant", label)
    return text.replace('"UTC"', f'"{timezone}"')


def samples(folder, text, data, name="log.csv"):
    (folder / name).write_bytes(data)
    replay(
        write_site(folder, f"{text}\n[stream]\nflush = 3600\n"),
        folder / "out",
        workers=1,
        samples_only=True,
    )
    return read_table(folder / "out", "samples").set_index("time").value


@pytest.mark.parametrize("kind", NETWORKS)
def test_each_format_gzipped_and_with_a_bad_last_line(tmp_path, kind):
    text, column = NETWORKS[kind]
    text += "2021 1" * (kind != "bsrn")
    found = samples(tmp_path, station(kind, column), gzip.compress(text.encode()), "log.csv.GZ")
    assert list(found.index) == list(pd.date_range(START, periods=3, freq="min", tz="UTC"))
    np.testing.assert_array_equal(found, [851, np.nan, 853])
    origins = list(read_table(tmp_path / "out", "rejects").origin)
    assert origins == [f"log.csv.GZ:{text.count(chr(10)) + 1}"] * (kind != "bsrn")


@pytest.mark.parametrize("kind", NETWORKS)
def test_another_formats_file_is_rejected(tmp_path, kind):
    _, values, (reject,) = read(tmp_path, "a,b\n1,2\n", format=kind)
    assert (values.size, reject.cause) == (0, "unreadable")


def read_mesor(path):
    rows = pd.read_csv(path, sep=" ", comment="#", header=None, na_values=[-999.9])[:-1]
    return pd.DataFrame(
        {"GHI": rows[2].to_numpy()}, pd.to_datetime(rows[0] + " " + rows[1], utc=True)
    )


REAL = {
    "midc_20181014.txt": ("midc", "Global PSP [W/m^2]", pv.read_midc),
    "midc_raw_20181018.txt": (
        "midc",
        "Direct Normal [W/m^2]",
        lambda p: pv.read_midc(p, raw_data=True),
    ),
    "surfrad-slv16001.dat": ("surfrad", "ghi", lambda p: pv.read_surfrad(p)[0]),
    "SRML-day-EUPO1801.txt": ("srml", "ghi_0", pv.read_srml),
    "golden_poa_2019.csv": (
        "csv",
        "POA 40-South CMP11 [W/m^2]",
        lambda p: pd.read_csv(p, index_col=0, parse_dates=True).tz_localize("-08:00"),
    ),
    "toa5_promice.dat": (
        "toa5",
        "SWUpper",
        lambda p: pd.read_csv(
            p, skiprows=[0, 2, 3], index_col=0, parse_dates=True, na_values="NAN"
        ).tz_localize("-08:00"),
    ),
    "mesor_test_file.csv": (
        "mesor",
        "GHI",
        read_mesor,
    ),
}


@pytest.mark.skipif(not DATA.is_dir(), reason="no real data; set SUNFIELD_DATA")
@pytest.mark.parametrize("name", REAL)
def test_real_files_read_as_pvlib_or_pandas_reads_them(tmp_path, name):
    (kind, column, other), path = REAL[name], DATA / "loggers" / name
    expected = other(path)[column].replace(-7999, np.nan)
    period = (expected.index[1] - expected.index[0]).total_seconds()
    found = samples(
        tmp_path, station(kind, column, period, "-08:00", "beginning"), path.read_bytes()
    )
    assert list(found.index) == list(expected.index)
    np.testing.assert_array_equal(found, expected.astype(np.float32))


def restamped(spell):
    return re.sub(r"2021-06-15 [\d:]+", lambda found: spell(pd.Timestamp(found[0])), CLEAN)


SPELLINGS = {
    "month's name": restamped(lambda t: f"{t:%d-%b-%y %T}"),
    "american": restamped(lambda t: f'"{t:%A, %B %d, %Y %I:%M:%S %p}"'),
    "twelve hours": restamped(lambda t: f"{t:%Y/%m/%d %I:%M:%S %p}"),
    "unix": restamped(lambda t: f"{t.timestamp():.0f}"),
    "milliseconds": restamped(lambda t: f"{1000 * t.timestamp():.0f}"),
    "spreadsheet": restamped(lambda t: f"{t.timestamp() / 86400 + 25569:.9f}"),
    "in parts": restamped(lambda t: f"{t:%Y,%m,%d,%H,%M},{t.second}").replace(
        "time", "Year,Month,Day,Hour,Minute,Second"
    ),
}


@pytest.mark.parametrize("form", SPELLINGS)
def test_other_spellings_of_the_time(tmp_path, form):
    seconds, values, rejects = read(tmp_path, SPELLINGS[form])
    assert (seconds, values[3].tolist(), rejects) == (list(range(30)), [3.25, 7.5], [])


def test_a_files_name_or_its_header_settles_day_and_month(tmp_path):
    text = CLEAN.replace("2021-06-15", "07/06/2021")
    assert read(tmp_path, text.replace("time", "Date (DD/MM/YYYY)"))[0][0] == -8 * 86400
    assert read(tmp_path, text, "20210706.csv", files="%Y%m%d.csv")[0][0] == 21 * 86400


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["987", '"1,023"', '"1,000"'], [987, 1023, 1000]),
        (["987", "1.023", "1.000"], [987, 1023, 1000]),
        (["987.5", '"1,023.5"', "1.023"], [987.5, 1023.5, 1.023]),
        (['"987,5"', '"1.023,5"', '"1 000,5"'], [987.5, 1023.5, 1000.5]),
        (['"0,987"', '"1,023"', "0"], [0.987, 1.023, 0]),
    ],
)
def test_grouped_thousands(tmp_path, cells, expected):
    text = "\n".join(["time,GHI,DNI", *(line(k, cell) for k, cell in enumerate(cells)), ""])
    assert read(tmp_path, text)[1][:, 0].tolist() == pytest.approx(expected)


def test_limits_on_a_line_and_on_what_is_unzipped(tmp_path, monkeypatch):
    seconds, _, (reject,) = read(tmp_path, CLEAN.replace(line(9), line(9) + " " * 70_000))
    assert (len(seconds), reject.cause) == (29, "oversized")
    assert len(reject.reason) < 300
    (tmp_path / "log.csv").unlink()
    assert (
        read(tmp_path, gzip.compress(CLEAN.encode())[:-30], "log.csv.gz")[2][0].cause == "truncated"
    )
    monkeypatch.setattr(contents, "MAX_UNZIPPED", 1 << 20)
    assert read(tmp_path, gzip.compress(bytes(2 << 20)), "log.csv.gz")[2][0].cause == "oversized"


def test_a_sensor_that_was_replaced_keeps_its_id(tmp_path):
    old = STATION[STATION.index("[[sensor]]") :]
    new = old.replace('"GHI"', '"DNI"') + "start = 2021-06-15T18:00:20Z\nscale = 100\noffset = -5\n"
    found = samples(tmp_path, f"{STATION}end = 2021-06-15T18:00:10Z\n{new}", CLEAN.encode())
    np.testing.assert_array_equal(found, [*np.arange(10) + 0.25, *[np.nan] * 10, *[745] * 10])


def test_samples_alone_are_those_of_a_whole_replay(site, out, tmp_path):
    summary = replay(site, tmp_path, workers=1, samples_only=True)
    assert summary.counts == {"days": 3, "samples": 3 * 481 * 18}
    assert_same_rows(out, tmp_path, ["samples"])
    assert read_table(tmp_path, "maps").empty
