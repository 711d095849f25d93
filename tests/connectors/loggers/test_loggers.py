import re

import numpy as np
import pandas as pd
import pytest

from sunfield.connectors.archive import Archive
from sunfield.connectors.loggers import files
from sunfield.connectors.site.site_file import read_site
from sunfield.connectors.storage.store import Store
from sunfield.schemas.clock import Day

from sites import STATION, sensor, write_site

START = pd.Timestamp("2021-06-15 18:00:00")


def line(second, ghi=None):
    return f"{START + pd.Timedelta(seconds=second)},{second + 0.25 if ghi is None else ghi},7.5"


def table(seconds):
    return "\n".join(["time,GHI,DNI", *map(line, seconds), ""])


def read(tmp_path, data, name="log.csv", columns=("GHI", "DNI"), **changes):
    """The seconds after START, the values, and the rejects, of all days."""
    text = STATION + sensor("DNI", "dni")
    for usual, own in zip(("GHI", "DNI"), columns, strict=True):
        text = text.replace(f'column = "{usual}"', f'column = "{own}"')
    for key, value in changes.items():
        text = "\n".join(x for x in text.split("\n") if not x.startswith(f"{key} ="))
        text = text.replace("[[logger]]", f"[[logger]]\n{key} = {value!r}")
    site = read_site(write_site(tmp_path, text))
    (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
    archive, logger = Archive(Store(tmp_path), site), site.loggers[0]
    reader = files.LoggerReader(archive.store, site, logger)
    blocks = [block for file in archive.logger_files(logger) for block in reader.survey(file)]
    days = sorted({day for block in blocks for day in block.days})
    found = [reader.read_day([b for b in blocks if day in b.days], Day(day)) for day in days]
    if not found:
        return [], np.empty((0, 2)), []
    seconds = np.concatenate([rows.times for rows, _ in found]) / 1e6 - START.timestamp()
    values = np.concatenate([rows.values for rows, _ in found])
    return seconds.tolist(), values, [reject for _, rejects in found for reject in rejects]


CLEAN = table(range(30))
SAVED_AS = {
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "title and units": ("Almería\n\n" + CLEAN.replace("DNI\n", "DNI\n,W/m²,W/m²\n")).encode(
        "cp1252"
    ),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted": "\n".join('"' + x.replace(",", '","') + '"' for x in CLEAN.split("\n")[:-1]),
    "empty rows": CLEAN.replace("7.5\n", "7.5\n,,\n\n"),
    "no last line break": CLEAN[:-1],
    "date and time apart": CLEAN.replace("time", "date,time").replace(" ", ","),
    "day first": CLEAN.replace("2021-06-15", "15.06.2021"),
    "month first": CLEAN.replace("2021-06-15", "06/15/2021"),
    "offsets": re.sub(r" 18(:..:..)", r"T20\1+02:00", CLEAN),
    "reversed": table(range(29, -1, -1)),
    "shuffled": table(np.random.default_rng(0).permutation(30).tolist()),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_resaved_file_reads_the_same(tmp_path, form):
    seconds, values, rejects = read(tmp_path, SAVED_AS[form])
    assert seconds == list(range(30))
    assert values.tolist() == [[second + 0.25, 7.5] for second in range(30)]
    assert not rejects


def test_toa5_in_local_time_with_missing_values(tmp_path):
    text = (
        '"TOA5","GHI","CR1000","1","1","CPU:x","1","Sec"\r\n"TIMESTAMP","RECORD","DNI","GHI"\r\n'
        '"TS","RN","W/m^2","W/m^2"\r\n"","","Smp","Smp"\r\n'
        '"2021-06-15 12:00:00",1,"NAN",5\r\n"2021-06-15 12:00:00.5",2,8,-7999\r\n'
    )
    seconds, values, rejects = read(tmp_path, text, format="toa5", timezone="America/Denver")
    assert seconds == [0, 0.5]
    np.testing.assert_equal(values, [[5, np.nan], [np.nan, 8]])
    assert not rejects


def test_an_offset_in_the_data_wins_row_by_row(tmp_path):
    text = "time,GHI,DNI\n2021-06-15T18:00:00Z,1,1\n2021-06-15 11:00:01,1,1\n"
    assert read(tmp_path, text, timezone="-07:00")[0] == [0, 1]


def test_the_hour_that_repeats_when_clocks_go_back(tmp_path):
    times = pd.date_range("2021-10-30 23:30Z", periods=18, freq="10min")
    stamps = times.tz_convert("Europe/Berlin").strftime("%Y-%m-%d %H:%M")
    text = "time,GHI,DNI\n" + "".join(f"{stamp},1,1\n" for stamp in stamps)
    seconds, _, rejects = read(tmp_path, text, timezone="Europe/Berlin", period=600)
    assert seconds == [time.timestamp() - START.timestamp() for time in times]
    assert not rejects


def test_an_unclear_date_names_the_setting_that_settles_it(tmp_path):
    text = CLEAN.replace("2021-06-15", "06/07/2021")
    seconds, _, (reject,) = read(tmp_path, text)
    assert not seconds
    assert "time_format" in reject.reason
    assert read(tmp_path, text, time_format="%d/%m/%Y %H:%M:%S")[0][0] == 21 * 86400


@pytest.mark.parametrize(
    "garbage", ["@#$%", "2021-06-15 18:0", 'x"y,1,2', "2021-06-15,1,2", "\0\0\0", line(9) + ",4"]
)
def test_a_garbled_line_is_rejected_and_the_rest_is_read(tmp_path, garbage):
    seconds, _, (reject,) = read(tmp_path, CLEAN.replace(line(9), garbage))
    assert seconds == [second for second in range(30) if second != 9]
    assert (reject.origin, reject.cause) == ("log.csv:11", "garbled")
    assert reject.time / 1e6 - START.timestamp() == 8


def test_a_garbled_value_spares_its_neighbours(tmp_path):
    _, values, (reject,) = read(tmp_path, CLEAN.replace(line(9), line(9, "9.x5")))
    np.testing.assert_equal(values[8:11], [[8.25, 7.5], [np.nan, 7.5], [10.25, 7.5]])
    assert '"GHI" is not a number' in reject.reason


def test_a_last_line_cut_off_within_a_number(tmp_path):
    seconds, _, (reject,) = read(tmp_path, CLEAN[:-3])
    assert (seconds, reject.cause) == (list(range(29)), "truncated")


@pytest.mark.parametrize("jump", [3600, -3600, 30 * 86400, -20 * 365 * 86400, 200, -200])
@pytest.mark.parametrize("length", [1, 40])
def test_a_clock_that_jumps_and_returns(tmp_path, jump, length):
    wrong = range(300, 300 + length)
    lines = [line(s + jump, -1) if s in wrong else line(s) for s in range(600)]
    seconds, values, rejects = read(tmp_path, "\n".join(["time,GHI,DNI", *lines, ""]))
    assert seconds == [s for s in range(600) if s not in wrong]
    assert values.min() >= 0
    assert [(r.origin, r.cause) for r in rejects] == [(f"log.csv:{s + 2}", "clock") for s in wrong]


def test_a_clock_set_back_for_good_loses_only_the_overlap(tmp_path):
    lines = [line(s) if s < 300 else line(s - 100, -1) for s in range(600)]
    seconds, values, rejects = read(tmp_path, "\n".join(["time,GHI,DNI", *lines, ""]))
    assert seconds == list(range(500))
    assert values[:300].min() >= 0
    assert [reject.cause for reject in rejects] == ["clock"] * 100


def test_a_clock_that_leaves_the_date_in_the_name(tmp_path):
    text = table([*range(100), *range(40 * 86400, 40 * 86400 + 200)])
    seconds, _, rejects = read(tmp_path, text, "20210615.csv", files="%Y%m%d.csv")
    assert seconds == list(range(100))
    assert [reject.cause for reject in rejects] == ["clock"] * 200


def test_gaps_and_misplaced_blocks_are_no_clock_faults(tmp_path):
    order = [*range(200), *range(400, 600), *range(200, 400), *range(600, 700), *range(9000, 9100)]
    seconds, _, rejects = read(tmp_path, table(order))
    assert (seconds, rejects) == (sorted(order), [])


def test_files_that_overlap_give_each_row_once(tmp_path):
    (tmp_path / "log0.csv").write_text(table(range(20)))
    seconds, _, rejects = read(tmp_path, table(range(18, 30)), "log1.csv")
    assert seconds == list(range(30))
    assert [(r.origin, r.cause) for r in rejects] == [(f"log1.csv:{n}", "repeated") for n in (2, 3)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_long_file_is_read_in_blocks(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr(files, "BLOCK_BYTES", 4000)
    order = list(range(0, 3 * 86400, 600))
    text = table(order).replace(line(order[400]), "garbage")
    seconds, _, (reject,) = read(tmp_path, text.encode(encoding), period=600)
    assert seconds == order[:400] + order[401:]
    assert reject.origin == "log.csv:402"


@pytest.mark.parametrize(("data", "cause"), [(b"", "empty"), (bytes(range(256)), "unreadable")])
def test_a_file_that_is_no_table_is_one_reject(tmp_path, data, cause):
    seconds, _, (reject,) = read(tmp_path, data)
    assert (seconds, reject.origin, reject.cause) == ([], "log.csv", cause)


@pytest.mark.parametrize("seed", range(48))
def test_a_long_file_is_read_as_its_short_parts_are(tmp_path, seed):
    """Arrow parses long blocks and pandas short ones."""
    random = np.random.default_rng(seed)
    odd = ["", "NAN", "nan", "NaN", "-9999", "1e3", "+5", " 7", "7 ", ".5", "5.", "-0", "INF"]
    odd += ["-inf", "0x10", "1_0", "1d2", "N/A", "null", "E12", "True", "1e400", "\t3", "٣"]
    cells = [*map(str, random.normal(400, 300, 1200).round(random.integers(1, 12)))]
    for cell in [odd[seed % 24], *random.choice(odd[:4], 3)]:
        cells[random.integers(5, 1195)] = cell
    rows = [line(second, cell) for second, cell in enumerate(cells)]
    k = random.integers(5, 590)
    rows[k] = [rows[k], rows[k] + ",1", rows[k][:22], rows[k] + "\0", "1\r" + rows[k], ",,"][
        seed % 6 * (seed >= 24)
    ]
    found = []
    for name, some in {"long": rows, "first": rows[:600], "second": rows[600:]}.items():
        (tmp_path / name).mkdir()
        found.append(read(tmp_path / name, "\n".join(["time,GHI,DNI", *some, ""])))
    (seconds, values, rejects), first, second = found
    assert len(seconds) >= 1198
    assert seconds == first[0] + second[0]
    np.testing.assert_array_equal(values, np.concatenate([first[1], second[1]]))
    assert [r.reason for r in rejects] == [r.reason for r in first[2] + second[2]]
