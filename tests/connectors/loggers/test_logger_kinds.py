"""Each kind of logger file gives its rows, or a message that names the cause."""

import io
import zipfile
from dataclasses import replace

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest

from sunfield.connectors.archive import Archive
from sunfield.connectors.loggers import contents, files
from sunfield.connectors.loggers.stamps import Timing, parse_stamps
from sunfield.connectors.site.site_file import read_site
from sunfield.connectors.storage.store import Store
from sunfield.schemas.clock import Day, time_zone
from sunfield.schemas.site import Site

from sites import STATION, sensor, write_site
from test_properties import damage
from test_station_files import BSRN

TIMES = pd.date_range("2024-06-15 23:50", periods=20, freq="min")
GHI, DHI = 800.5 + np.arange(20), 100.25 + np.arange(20)
MINUTE = pd.Timedelta(minutes=1)


class Log:
    """A logger with a GHI and a DHI sensor."""

    def __init__(self, folder, name="log.csv", sensors=({}, {}), **keys):
        raw = read_site(write_site(folder, STATION + sensor("DHI", "dhi"))).model_dump(
            by_alias=True
        )
        raw["logger"] = [raw["logger"][0] | {"period": 60, "files": name} | keys]
        raw["sensor"] = [one | own for one, own in zip(raw["sensor"], sensors, strict=True)]
        self.site, self.path = Site.model_validate(raw), folder / name
        self.archive = Archive(Store(folder), self.site)

    def reader(self):
        return files.LoggerReader(self.archive.store, self.site, self.site.loggers[0])

    def write(self, data):
        self.path.write_bytes(data if isinstance(data, bytes) else data.encode())
        return next(self.archive.logger_files(self.site.loggers[0]))

    def days(self, blocks):
        days = sorted({day for block in blocks for day in block.days})
        found = [self.reader().read_day([b for b in blocks if d in b.days], Day(d)) for d in days]
        times = np.concatenate([rows.times for rows, _ in found])
        reasons = [reject.reason for _, rejects in found for reject in rejects]
        return (
            list(pd.to_datetime(times, unit="us")),
            np.vstack([r.values for r, _ in found]),
            reasons,
        )

    def read(self, data):
        return self.days(self.reader().survey(self.write(data)))


def assert_right(found):
    assert (found[0], found[2]) == (list(TIMES), [])
    np.testing.assert_array_equal(found[1], np.c_[GHI, DHI])


def table(header, row, rows=slice(None)):
    """`row` is a template with the time `t`, the time `e` a minute earlier, `l` in Madrid, `u` in
    Unix seconds, the number `k`, and the values `g` and `d`."""
    lines = [
        row.format(t=t, e=t - MINUTE, l=t + 120 * MINUTE, u=int(t.timestamp()), k=k, g=g, d=d)
        for k, (t, g, d) in enumerate(zip(TIMES, GHI, DHI, strict=True))
    ]
    return "\n".join([header, *lines[rows], ""]).lstrip("\n")


PLAIN = table("time,GHI,DHI", "{t},{g},{d}")
JOINED = table("time,GHI,DHI", "{t},{g},{d}", slice(9))
JOINED += table("DHI;time;GHI\nW/m²;;W/m²", "{d};{t};{g}", slice(9, None))
LONG = table("name,time,value", "ghi,{t},{g}\nT,{t},warm\nDHI,{t},{d}")
SERIES = [{"column": "value", "where": {"name": name}} for name in ("ghi", "dhi")]
BY_NUMBER = [{"column": 2}, {"column": 3}]
MADRID, ENDING = {"timezone": "Europe/Madrid"}, {"label": "ending"}


def timed(header, row, **keys):
    return table(f"{header};GHI;DHI", row + ";{g};{d}"), keys


READ = {
    "UTC+2": timed("time", "{l} UTC+2", timezone="-05:00"),
    "JavaScript": timed("time", "{l:%a %b %d %Y %T} GMT+0200 (Central European Summer Time)"),
    "letters without a format": timed("time", "{l} CEST"),
    "letters in the middle": timed(
        "time", "{l:%a %b %d %T} CEST {l:%Y}", time_format="%a %b %d %T %Z %Y"
    ),
    "letters that begin as PM does": (
        table("time,GHI,DHI", "{t:%F %H:%M} UTC,{g},{d}").replace("23:50 UTC", "16:50 PDT"),
        {},
    ),
    "UTC in the format": timed("time", "{t} UTC", time_format="%F %T UTC", **MADRID),
    "zone in the header": timed("Time (UTC+02:00)", "{l}"),
    "local beside UTC": timed("local;time_utc", "{l};{t}", timezone="-05:00"),
    "another spelling than the format": timed("time", "{t}", time_format="%d.%m.%Y %H:%M"),
    "PM and the zone apart": timed("Time;Half;Zone", "{l:%F %I:%M;%p};CEST"),
    "a signal's strength": timed("time;Signal", "{t};-7{t.day}"),
    "German month": timed("Zeit", "{t.day}. Juni {t:%Y %H:%M}"),
    "Japanese": timed("日時", "{t.year}年{t.month}月{t.day}日 {t.hour}:{t:%M}"),
    "two digits, settled by midnight": timed("time", "{t:%d.%m.%y %H:%M}"),
    "microseconds": timed("id;ts", "7;{u}000000"),
    "%s in milliseconds": timed("time", "{u}000", time_format="%s"),
    "FLUXNET": timed("TIMESTAMP_START;TIMESTAMP_END", "{e:%Y%m%d%H%M};{t:%Y%m%d%H%M}", **ENDING),
    "an interval's end": timed("period", "{e} - {t}", **ENDING),
    "one date for start and end": timed("Date;From;To", "{e:%F;%H:%M};{t:%H:%M}", **ENDING),
    "date at midnight, and time": timed("Date;Time", "{t:%F} 00:00:00;{t:%T}"),
    "digits, and HHMM": timed("Date;Time", "{t:%Y%m%d};{t.hour}{t:%M}"),
    "date, hour and minute": timed("Date;Hr;Min", "{t:%d/%m/%Y};{t.hour};{t.minute}"),
    "day of year in parts": timed("Year;DOY;Hour;Min;Sec", "{t:%Y;%j;%H;%M};0"),
    "date in parts, and time": timed("Jahr;Monat;Tag;Uhrzeit", "{t:%Y;%m;%d;%H:%M}"),
    "YY MM DD hh mm": (table("#YY MM DD hh mm GHI DHI", "{t:%Y %m %d %H %M} {g} {d}"), {}),
    "a stamp among spaces": (table("# time GHI DHI", " {t}   {g} {d}"), {}),
    "a title that names a column": ("Sensor,GHI,DHI\nHeight,2,2\n" + PLAIN, {}),
    "line breaks in cells": (
        table('time,GHI,DHI,"Note\n(text)"', '{t},{g},{d},"dome\ncleaned"'),
        {},
    ),
    "kW in the cells": (table("time,GHI,DHI", "{t},{g}e-3 kW/m²,{d} W/m2"), {}),
    "joined in another order": (JOINED, {}),
    "joined, with a further column": (
        table("t,GHI,DHI", "{u},{g},{d}", slice(2))
        + table("t,T,GHI,DHI", "{u},20,{g},{d}", slice(2, None)),
        {},
    ),
    "long": (LONG, {"sensors": SERIES}),
    "long, by series": (
        table("name,time,value", "dhi,{t},{d}") + table("", "ghi,{t},{g}"),
        {"sensors": SERIES},
    ),
    "numbered": (table("", "{t};{g};{d}"), {"header": False, "sensors": BY_NUMBER}),
    "named in the site file": (table("", "{u} {g} {d}"), {"header": ["t", "GHI", "DHI"]}),
    "one name twice": (
        table("time,G,G", "{t},{g},{d}"),
        {"sensors": [{"column": "G#1"}, {"column": "G#2"}]},
    ),
    "Cyrillic": (
        table("Время;Сум;Рас", "{t};{g};{d}").encode("cp1251"),  # noqa: RUF001
        {"sensors": [{"column": "Сум"}, {"column": "Рас"}]},  # noqa: RUF001
    ),
}


@pytest.mark.parametrize("kind", READ)
def test_the_rows_are_right(tmp_path, kind):
    data, keys = READ[kind]
    assert_right(Log(tmp_path, **keys).read(data))


ASKED = {
    "two times": (timed("measured;sent", "{t};{l}")[0], "Set time_column"),
    "start and end": (timed("start;end", "{e};{t}")[0], 'Set label to "beginning" or "ending"'),
    "interval": (timed("time", "{e:%FT%T}/{t:%FT%T}")[0], "is an interval"),
    "no date": (timed("time", "{t:%T}")[0], "put its codes into files"),
    "long": (table("time,x,GHI,DHI", "{t},1,{g},{d}\n{t},2,{d},{g}"), 'where = { x = "1" }'),
    "long, on change": (
        table("entity_id,time,GHI,DHI", "a,{t},{g},{d}\nb,{t:%F %H:%M}:40,{d},{g}"),
        "long table",
    ),
    "one name twice": (table("time,GHI,GHI,DHI", "{t},{g},{k},{d}"), '"GHI#2"'),
    "two names over a stamp": (table("Date,Time,GHI,DHI", "{t},{g},{d}"), "4 names"),
    "1,023": (table("time,GHI,DHI", '{t},"1,0{k:02}",{d}'), "Set decimal"),
    "one odd date": (
        table("time,GHI,DHI", "06/07/2024 10:{k:02},{g},{d}").replace(
            "06/07/2024 10:07", "16/07/2024 10:07"
        ),
        '"%d/%m/%Y %H:%M" or "%m/%d/%Y %H:%M"',
    ),
    "no whole line": ("time;Signal;GHI;DHI\n2024\n", "1 fields, not 4"),
    "JSON": ('[{"time": 1, "GHI": 2}]', "JSON"),
}


@pytest.mark.parametrize("kind", ASKED)
def test_what_can_be_read_in_two_ways_is_asked(tmp_path, kind):
    times, _, (reason,) = Log(tmp_path).read(ASKED[kind][0])
    assert not times
    assert ASKED[kind][1] in reason


def test_rows_above_the_header_do_not_vanish(tmp_path):
    times, _, (reason,) = Log(tmp_path).read(table("", "{e},1,2", slice(3)) + PLAIN)
    assert (times, reason) == (list(TIMES), "3 row(s) stand above the header, and were not read")


def test_a_time_of_day_passes_midnight(tmp_path):
    log = Log(tmp_path, "20240615.csv", files="%Y%m%d.csv")
    assert_right(log.read(timed("time", "{t:%T}")[0]))


@pytest.mark.parametrize("seed", range(12))
def test_one_odd_row_anywhere_costs_only_itself(tmp_path, seed):
    rng = np.random.default_rng(seed)
    spelling = rng.choice(
        ["{t}", "{t:%m/%d/%Y %I:%M %p}", "{u}", "{t:%Y%m%d%H%M}", "{t:%d %b %y %T}"]
    )
    odd = rng.choice(["45000;1;2", "Total;16000;2000", "13.13.2024 10:00;1;2", "12:00;1;2", "x;y"])
    lines = timed("time", spelling)[0].replace(".", ",").split("\n")
    lines.insert(rng.choice([1, 2, 10, 11, 21]), odd)
    times, values, reasons = Log(tmp_path).read("\n".join(lines))
    assert_right((times, values, [reason for reason in reasons if odd not in reason]))


@pytest.mark.parametrize("seed", range(5))
def test_any_time_in_any_spelling_reads_back(seed):
    rng = np.random.default_rng(seed)
    times = pd.to_datetime(rng.integers(6e8, 3e9, 40), unit="s", utc=True)
    dates = ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%B %d, %Y", "%a, %d %b %Y", "%Y-%j"]
    clocks = ["%H:%M:%S", "%I:%M:%S %p", "%H%M%S", "%H:%M:%S.%f", "%H.%M.%S"]
    zone = rng.choice(["+05:30", "-03:00", "+12:45"])
    formats = [
        f"{rng.choice(dates)} {rng.choice(clocks)}{rng.choice(['', '%z', ' %Z'])}" for _ in times
    ]
    texts = [f"{t:{f}}" for t, f in zip(times.tz_convert(time_zone(zone)), formats, strict=True)]
    found = parse_stamps(pd.Series(texts), time_zone(zone), None, None, Timing(order="dmy"))
    np.testing.assert_array_equal(found, times.as_unit("us").asi8)


@pytest.mark.parametrize("kind", ["joined in another order", "long", "date, hour and minute"])
def test_a_file_that_grows_gives_the_rows_of_the_whole(tmp_path, kind):
    (data, keys), blocks = READ[kind], []
    log = Log(tmp_path, **keys)
    for size in [*np.sort(np.random.default_rng(0).choice(len(data), 12)), len(data)]:
        blocks += log.reader().survey(log.write(data[:size]), (blocks or [None])[-1], growing=True)
    assert_right(log.days(blocks))
    assert len(blocks) > 5
    assert all(np.isfinite(log.days([b])[1]).all() for b in blocks if b.days)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes on GHI"])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in [["Station"], [], ["Date", "Time", "GHI", "DHI"], *rows]:
            sheet.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


def test_a_workbook_with_date_cells_and_several_sheets(tmp_path):
    rows = [[t.date(), t.time(), g, d] for t, g, d in zip(TIMES, GHI, DHI, strict=True)]
    assert_right(Log(tmp_path, "a.xlsx").read(workbook(June=rows)))
    halves = workbook(one=rows[:7], two=rows[7:])
    assert 'sheets "one", "two"' in Log(tmp_path, "b.xlsx").read(halves)[2][0]
    assert_right(Log(tmp_path, "c.xlsx", sheet="???", format="xlsx").read(halves))
    assert "cut off" in Log(tmp_path, "d.xlsx").read(halves[:-99])[2][0]


def test_parquet_and_a_zipped_table(tmp_path):
    index = TIMES.tz_localize("UTC").tz_convert("Asia/Kolkata")
    frame = pd.DataFrame({"GHI": GHI, "DHI": DHI.astype("f4"), "list": [[1]] * 20}, index)
    assert_right(Log(tmp_path, "a.parquet", format="parquet", **MADRID).read(frame.to_parquet()))
    with zipfile.ZipFile(data := io.BytesIO(), "w") as zipped:
        zipped.writestr("produkt.txt", PLAIN)
    assert_right(Log(tmp_path, "a.zip").read(data.getvalue()))


@pytest.mark.parametrize("seed", range(3))
def test_a_damaged_file_of_any_kind_gives_rows_or_rejects(tmp_path, seed):
    rng, rows = np.random.default_rng(seed), [[t.date(), t.time(), 1, 2] for t in TIMES]
    binary = workbook(a=rows), pd.DataFrame({"GHI": GHI}, TIMES).to_parquet()
    kinds = [*READ.values(), *((data, {}) for data in binary * 8)]
    for k in rng.choice(len(kinds), 12):
        data, keys = kinds[k]
        log = Log(tmp_path, f"{k}.csv", **keys)
        file = log.write(damage(data if isinstance(data, bytes) else data.encode(), rng))
        for rows in map(log.reader().rows_of, log.reader().survey(file)):
            assert not np.isinf(rows.values).any()
            assert all(reject.reason.isprintable() for reject in rows.rejects)


def arm_file(path):
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("time", None)
        file.createDimension("bound", 2)
        time = file.createVariable("time", "f8", "time")
        time.units, time.bounds = "seconds since 2024-06-15 00:00:00 0:00", "time_bounds"
        time[:] = 85800 + 60 * np.arange(20)
        file.createVariable("time_bounds", "f8", ("time", "bound"))[:] = time[:][:, None] + [-60, 0]
        for name, values in (("down_short_hemisp", GHI), ("down_short_diffuse_hemisp", DHI)):
            file.createVariable(name, "f4", "time")[:] = values
            file[name].units, file[name].missing_value = "W/m^2", np.float32(-9999)
        qc = file.createVariable("qc_down_short_hemisp", "i4", "time")
        qc.bit_2_assessment, qc.bit_3_assessment = "Bad", "Indeterminate"
        qc[:] = [2, 4] + [0] * 18
        for name, value in (("lat", 36.605), ("lon", -97.485), ("alt", 318)):
            file.createVariable(name, "f4")[...] = value
    return path.read_bytes()


def pyrnet_file(path):
    with netCDF4.Dataset(path, "w") as file:
        for name, values in (("time", 85800 + 60 * np.arange(20)), ("station", [2, 7])):
            file.createDimension(name, len(values))
            file.createVariable(name, "f8" if name == "time" else "u1", name)[:] = values
        file["time"].units = "seconds since 2024-06-15T00:00Z"
        ghi = file.createVariable("ghi", "u2", ("time", "station"), fill_value=65535)
        ghi.scale_factor, ghi.valid_range, ghi.units = 0.025, np.array([0, 60000], "u2"), "W m-2"
        ghi[:] = np.c_[DHI, GHI]
        file.createVariable("lat", "f8", "station")[:] = [51.525, 51.527]
        file.createVariable("lon", "f8", "station")[:] = [12.925, 12.929]
    return path.read_bytes()


def test_netcdf_as_arm_writes_it(tmp_path):
    data = arm_file(tmp_path / "made")
    columns = [{"column": "down_short_hemisp"}, {"column": "down_short_diffuse_hemisp"}]
    times, values, reasons = Log(tmp_path, "a.cdf", columns, **ENDING, **MADRID).read(data)
    assert np.isnan(values[0, 0])
    values[0, 0] = GHI[0]
    assert_right((times, values, reasons))
    assert Log(tmp_path, "a.cdf", columns, label="beginning").read(data)[0] == list(TIMES - MINUTE)
    assert "down_short_hemisp" in Log(tmp_path, "a.cdf").read(data)[2][0]


def test_netcdf_as_pyrnet_writes_it(tmp_path):
    data = pyrnet_file(tmp_path / "made")
    stations = [{"column": "ghi", "where": {"station": number}} for number in (7, 2)]
    assert_right(Log(tmp_path, "a.nc", stations, format="netcdf").read(data))
    assert 'where = { station = "2" }' in Log(tmp_path, "a.nc").read(data)[2][0]


def test_a_month_is_converted_and_parsed_once_for_all_its_days(tmp_path, monkeypatch):
    head, mark, rows = BSRN.partition("*U0100\n")
    month = (
        head
        + " -1 -1\n" * 600
        + mark
        + "".join(rows.replace(" 15 10", f" {day:2} 10") for day in range(1, 31))
    )
    log, calls = Log(tmp_path, "a.dat", [{"column": "ghi"}, {"column": "dhi"}], format="bsrn"), []
    for module, name in ((contents, "to_csv"), (files, "parse_rows")):
        own = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, own=own: calls.append(own) or own(*a))
    blocks = log.reader().survey(log.write(month))
    assert len(log.days(blocks)[0]) == 90
    assert len(calls) == 2
    assert len(log.days([replace(block, digest="changed") for block in blocks])[0]) == 90
    assert len(calls) == 3
