"""What plants' meters and historians export: units, energy, quality, changes alone, and limits."""

import binascii
import errno
from dataclasses import replace

import netCDF4
import numpy as np
import pandas as pd
import pytest

from sunfield.connectors.archive import Archive
from sunfield.connectors.archive.opening import open_archive
from sunfield.connectors.feeding.scan import Scan
from sunfield.connectors.feeding.sent import Sent
from sunfield.connectors.loggers import netcdf, networks
from sunfield.connectors.loggers.counters import rise_per_hour
from sunfield.connectors.loggers.files import LoggerReader
from sunfield.connectors.loggers.numbers import to_numbers
from sunfield.connectors.site.site_file import load_site, read_site
from sunfield.connectors.storage.store import Store
from sunfield.physics.radiometry.conditions import RadiometryState, measure_conditions, screen_ticks
from sunfield.physics.radiometry.quality import QualityState
from sunfield.pipelines.cli.check_loggers import check_logger
from sunfield.schemas import snapshot
from sunfield.schemas.clock import Day, Span
from sunfield.schemas.errors import Unavailable, UsageError
from sunfield.schemas.flags import SampleFlag
from sunfield.schemas.inputs import Readings
from sunfield.schemas.units import parse_unit, unit_in_name

from sites import ROOT, write_site
from test_properties import damage

CASE = ROOT / "tests/cases/meters-and-videos/bad-quality"
PLANT = (CASE / "site.toml").read_text().partition("[[logger]]")[0]
START = pd.Timestamp("2024-06-15 09:00")
PLACE = "latitude = 38.2\nlongitude = -3.1"
TABLES = {
    "power": f'[[sensor]]\nquantity = "power"\nblock = "b"\nrole = "input"\n{PLACE}',
    "ghi": f'[[sensor]]\nquantity = "ghi"\n{PLACE}',
    "air": "[[thermometer]]",
    "cbh": "[[ceilometer]]",
    "limit": '[[limit]]\nblock = "b"',
}
HOURS = (START.toordinal() - 1) * 24 + 9
"""From the year 1 to START. The Julian year 1 began two days before the Gregorian."""
nan = np.nan


def channel(column, kind="power", keys="", name="c"):
    return f'{TABLES[kind]}\nid = "{name}"\nlogger = "log"\ncolumn = "{column}"\n{keys}\n'


def plant(folder, channels, keys="", label="ending", period=60, kind="csv"):
    (folder / "areas.geojson").write_bytes((CASE / "areas.geojson").read_bytes())
    loggers = "".join(
        f'[[logger]]\nid = "{name}"\nformat = "{kind}"\nfiles = "{name}*"\ntimezone = "UTC"\n'
        f'period = {period}\nlabel = "{label}"\n{own}\n'
        for name, own in (("log", keys), ("other", ""))
    )
    other = channel("GHI", "ghi", name="o").replace('"log"', '"other"')
    return write_site(folder, PLANT + loggers + channels + other)


def table(header, cells, minutes=None):
    times = START + pd.to_timedelta(range(len(cells)) if minutes is None else minutes, "min")
    return f"time,{header}\n" + "".join(f"{t},{c}\n" for t, c in zip(times, cells, strict=True))


def read(folder, data, channels, keys="", **logger):
    """The first day's readings, and its rejects."""
    site = read_site(path := plant(folder, channels, keys, **logger))
    if data is not None:
        (folder / "log.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    archive = open_archive(path, site, None)
    reader = LoggerReader(archive.store, site, site.loggers[0])
    blocks = [b for file in archive.logger_files(site.loggers[0]) for b in reader.survey(file)]
    return reader.read_day(blocks, Day(max(day for block in blocks for day in block.days)))


def values(*arguments, **logger):
    rows, rejects = read(*arguments, **logger)
    assert not rejects
    return rows.values[:, 0]


def checked(folder):
    model = load_site(folder / "site.toml")
    found = check_logger(Archive(Store(folder), model.site), model, model.site.loggers[0])
    return ["\n".join(lines) for lines in found]


UNITS = [
    ("power", "kW", 412.5, 412_500),
    ("power", "MW", 0.4125, 412_500),
    ("ghi", "kW/m²", 0.8, 800),
    ("ghi", "mW cm-2", 80, 800),
    ("ghi", "W m^-2", 800, 800),
    ("air", "°F", 77, 25),
    ("air", "K", 298.15, 25),
    ("air", "deg C", 25, 25),
    ("cbh", "ft", 5000, 1524),
    ("cbh", "km", 1.524, 1524),
]


@pytest.mark.parametrize(("kind", "unit", "number", "right"), UNITS)
def test_a_unit_is_used_wherever_the_file_states_it(tmp_path, kind, unit, number, right):
    files = {
        f"x [{unit}]": table(f"x [{unit}]", [number] * 2),
        "row": table(f"row\n,{unit}", [number] * 2),
        "cell": table("cell", [f"{number} {unit}"] * 2),
        "value": table("value,Unit", [f"{number},{unit}"] * 2),
    }
    for name, text in files.items():
        assert values(tmp_path, text, channel(name, kind)) == pytest.approx([right] * 2), name
    write_netcdf(tmp_path / "log.csv", [0, 60], "seconds since 2024-06-15 09:00", number, unit)
    assert values(tmp_path, None, channel("x", kind)) == pytest.approx([right] * 2)


def write_netcdf(path, counts, since, number=1, unit="W", **attributes):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("time", len(counts))
        file.createVariable("time", "f8", "time")[:] = counts
        file["time"].setncatts({"units": since, **attributes})
        file.createVariable("x", "f8", "time")[:] = number
        file["x"].units = unit


def test_names_with_and_without_a_unit():
    names = {
        ("power", "energy"): {
            "kW": ["Meter, KW", "ac_power_kw", "PowerKW", "P / kW", "P/kW", "inv_1_kW", "kW AC"],
            "MW": ["Net (MW)", "power_mw", "Plant 5 MW (megawatts)"],
            "kWh": ["E-Total[kWh]", "kWh delivered"],
            "W": ["kWh meter power (W)", "P_W"],
            None: ["Inverter 500 kW", "INV (500kW)", "Block_W", "kW/kWp", "S (kVA)", "Q_kvar"],
        },
        ("irradiance", "irradiation"): {
            "W/m²": ["GHI_Wm2", "ghi_w_m2", "Global [W/m^2]", "GHI W/m2", "G (W/qm)"],
            "J/cm²": ["Q (J/cm2)"],
            None: ["GHI_W", "GHI_MW", "GHI (mV)", "GHI (0.1 W/m2)"],
        },
        ("temperature",): {
            "°F": ["Temp_F", "AirTempF", "T (℉)", "t_degF", "Air deg F", "Tmod (ºF)"],
            None: ["Sensor F", "Module K", "Temp 2 m"],
        },
    }
    for kinds, by_unit in names.items():
        for unit, some in by_unit.items():
            found = {name: getattr(unit_in_name(name, kinds), "name", None) for name in some}
            assert found == dict.fromkeys(some, unit)


def test_any_text_is_a_unit_of_the_wanted_kind_or_none():
    rng, kinds = np.random.default_rng(0), ("irradiance", "irradiation")
    pieces = [*"kMmWwhJ/2²-( )_°Fc.", "per", "sq", "watt", "\0"]
    texts = ["".join(rng.choice(pieces, rng.integers(7))) for _ in range(4000)]
    found = [read(text, kinds) for text in texts for read in (parse_unit, unit_in_name)]
    assert {unit and unit.kind for unit in found} == {None, *kinds}


@pytest.mark.parametrize(
    ("name", "kind", "keys", "right"),
    [
        ("P (kW)", "power", "scale = 1000", 77_000),
        ("P (kW)", "power", "scale = -1020", -78_540),
        ("P (kW)", "power", "scale = 1.02", 78_540),
        ("P (kW)", "power", 'unit = "W"\nscale = 40', 3080),
        ("P", "power", 'unit = "MW"', 77e6),
        ("T (°F)", "air", "scale = 0.5555556\noffset = -17.777778", 25),
        ("T (°F)", "air", "offset = -0.5", 24.5),
        ("G (mV)", "ghi", "scale = 10", 770),
        ("E (kWh)", "power", "scale = 60000", 4_620_000),
        ("P (MW)", "power", "scale = 1000", None),
        ("P (W)", "power", "scale = 1000", None),
        ("T (°C)", "air", "offset = -273.15", None),
        ("cbh (m)", "cbh", "scale = 0.3048", None),
    ],
)
def test_a_scale_converts_or_calibrates_or_is_asked_about(tmp_path, name, kind, keys, right):
    arguments = tmp_path, table(name, [77, 77]), channel(name, kind, keys)
    if right:
        assert values(*arguments) == pytest.approx([right] * 2)
    else:
        with pytest.raises(
            UsageError, match=r'"c": column .* is in .*, which disagrees with scale'
        ):
            read(*arguments)


def test_each_file_and_each_header_has_its_own_unit(tmp_path):
    parts = [
        table(f"P\n,{u}", [n] * 3, range(k, k + 3)) for k, u, n in ((0, "W", 5000), (3, "kW", 5))
    ]
    assert list(values(tmp_path, "".join(parts), channel("P"))) == [5000] * 6
    site = read_site(plant(tmp_path, channel("P", keys="scale = 1000")))
    reader = LoggerReader(Store(tmp_path), site, site.loggers[0])
    (first,) = Archive(Store(tmp_path), site).logger_files(site.loggers[0])
    in_watts, in_kilowatts = map(reader.rows_of, reader.survey(first))
    assert "disagrees with scale = 1000" in in_watts.rejects[0].reason
    assert (len(in_watts.times), len(in_kilowatts.times)) == (0, 3)


@pytest.mark.parametrize("seed", range(24))
def test_any_grouping_of_thousands_reads_back(seed):
    rng = np.random.default_rng(seed)
    group, decimal = [",.", ".,", " ,", "\xa0,", "\u202f.", "'."][seed % 6]
    digits = seed // 6 % 2
    numbers = np.append(10 ** rng.uniform(0, 10, 30) * rng.choice([1, -1], 30), 4e6).round(digits)
    text = [f"{n:,.{digits}f}".translate({44: group, 46: decimal}) for n in numbers]
    found = to_numbers(pd.Series(text), decimal == ",", decimal if seed >= 12 else None)
    np.testing.assert_array_equal(found, numbers)


@pytest.mark.parametrize(
    ("cells", "right"),
    [
        (["950", '"12,400"', '"400,000"'], [950, 12_400, 400_000]),
        (["950", "12.400", "400.000"], [950, 12_400, 400_000]),
        (["800", "807.123", "814.246"], [800, 807.123, 814.246]),
        (['"400,000"', '"401,730"'], [400_000, 401_730]),
        (['"40,00,000.5"', "\uff14\uff10\uff10\uff0e\uff15"], [4_000_000.5, 400.5]),
        ([400, 65535, 65535, -32768, 429496729.5, 2**64 - 1, 2**31 - 1], [400, *[nan] * 6]),
        ([65000, 65535, 66000], [65000, 65535, 66000]),
    ],
)
def test_numbers_that_their_neighbours_settle(tmp_path, cells, right):
    np.testing.assert_array_equal(
        values(tmp_path, table("P", cells), channel("P")), np.float32(right)
    )


def test_only_a_rating_tells_against_three_decimals(tmp_path):
    cells = ['"812,345"', '"813,456"']
    assert values(tmp_path, table("G", cells), channel("G", "ghi"))[0] == np.float32(812.345)
    assert values(tmp_path, table("P_kW", cells), channel("P_kW"))[0] == 812_345
    _, (reject,) = read(tmp_path, table("P", ["400.123"] * 12), channel("P"))
    assert "about 400 or about 400000. Set decimal" in reject.reason


def test_full_width_digits_in_stamps_and_nuls_in_other_columns(tmp_path):
    text = table("note,P,more", ["a\0,1,", "b,2," + "\0" * 60, "c,3,"])
    wide = text.translate({ord(c): ord(c) + 0xFEE0 for c in "0123456789:"})
    for own in (text, wide):
        assert list(values(tmp_path, own, channel("P"))) == [1, 2, 3]
    rows, rejects = read(
        tmp_path, table("note,P", ["a,1", "\0" * 25 + ",2", "c,3\0"]), channel("P")
    )
    np.testing.assert_array_equal(rows.values[:, 0], [1, nan])
    assert [reject.origin for reject in rejects] == ["log.csv:3", "log.csv:4"]


@pytest.mark.parametrize(
    ("name", "kind", "keys", "cells", "right"),
    [
        ("Total yield (kWh)", "power", "", [98765432.1, 98765437.6], [nan, 330_000]),
        ("E", "power", 'energy = "counter"\nscale = 1000', [10, 15.5], [nan, 330_000]),
        ("E (kWh)", "power", 'energy = "counter"\nscale = -1', [-10, -15.5], [nan, 330_000]),
        ("E (kWh)", "power", 'energy = "interval"\nscale = 1000', [5.5, 6], [330_000, 360_000]),
        ("Interval energy (Wh)", "power", "", [5500, 6000], [330_000, 360_000]),
        ("Slr_Tot (kJ/m²)", "ghi", "", [48, 54], [800, 900]),
        (
            "Today (Wh)",
            "power",
            "",
            [70, 80, 5, 15, 0, 35, 45],
            [nan, 600, nan, 600, nan, nan, 600],
        ),
    ],
)
def test_energy_becomes_power(tmp_path, name, kind, keys, cells, right):
    found = values(tmp_path, table(name, cells), channel(name, kind, keys))
    np.testing.assert_allclose(found, right, rtol=1e-6)


@pytest.mark.parametrize("name", ["Energy (kWh)", "Energy today", "Total energy (kWh)"])
def test_energy_of_an_unknown_kind_is_asked_about(tmp_path, name):
    with pytest.raises(UsageError, match=r'energy = "(counter|interval)"'):
        read(tmp_path, table(name, [5, 6] * 6), channel(name))


def test_a_counter_describes_the_period_before_an_instant(tmp_path):
    arguments = tmp_path, table("Today (kWh)", [0, 100], [0, 15])
    with pytest.raises(UsageError, match="period before its stamp"):
        read(*arguments, channel("Today (kWh)"), label="instant", period=900)
    keyed = channel("Today (kWh)", keys='energy = "counter"')
    assert values(*arguments, keyed, label="instant", period=900)[1] == 400_000
    assert list(load_site(tmp_path / "site.toml").sensors.to_middle) == [-450e6, 0]


def test_check_knows_a_counter_without_a_name(tmp_path):
    read(
        tmp_path,
        table("E", 400_000 + 900 * np.arange(90), 200 + 4 * np.arange(90)),
        channel("E"),
        period=240,
    )
    assert 'Set energy = "counter"' in checked(tmp_path)[1]


@pytest.mark.parametrize("seed", range(12))
def test_any_counter_that_wraps_gives_its_steps_but_for_gaps(seed):
    rng, modulus = np.random.default_rng(seed), [2**16, 2**32, 10**6, 2**32 * 100][seed % 4]
    steps = rng.integers(400, 800, 300)
    lowest = -modulus // 2 if seed >= 8 and seed % 4 < 2 else 0  # A signed register.
    counts = (steps.cumsum() - 90_000) % modulus + lowest
    kept = np.delete(np.arange(300), [20, 21])
    found = rise_per_hour(kept * 60_000_000, counts[kept].astype(float), 60)
    np.testing.assert_array_equal(found, np.where(np.isin(kept, [0, 22]), nan, 60 * steps[kept]))


@pytest.mark.parametrize(
    ("header", "cells", "keys"),
    [
        ("P,Quality", ["Good", "Bad_CommFailure", "Uncertain", "Good (clamped)"], ""),
        ("P,P.Quality", [192, 0, 64, 216], ""),
        ("P,StatusCode", [0, "0x80000000", 1 << 30, 0], ""),
        ("P,Questionable", [False, True, True, False], ""),
        ("P,Quality,Q,Quality", [f"{q},1,Bad" for q in ("Good", "Bad", "Bad", "")], ""),
        ("P,qc", [1, 3, 4, 2], "good = { qc = [1, 2] }"),
    ],
)
def test_a_value_of_bad_quality_is_missing(tmp_path, header, cells, keys):
    text = table(header, [f"400000,{cell}" for cell in cells])
    assert list(np.isnan(values(tmp_path, text, channel("P", keys=keys)))) == [0, 1, 1, 0]
    assert not np.isnan(values(tmp_path, text, channel("P", keys="good = {}"))).any()


def test_check_names_unknown_codes_of_quality_and_rows_on_change(tmp_path):
    cells = [f"400000,{code}" for code in (0, 0, 1, 0, 0, 0)]
    read(tmp_path, table("P,Quality", cells, [0, 1, 2, 9, 10, 11]), channel("P"))
    notes, problems = checked(tmp_path)
    assert 'column "Quality" has the codes 0, 1' in problems
    assert "stored only on change, set hold" in notes


def test_a_value_that_is_stored_on_change_stands_until_the_next_or_its_hold(tmp_path):
    text = table("P,Q,P_quality", ["1,5,", ",6,", "2,,Bad", "3,,"], [0, 1.5, 3, 9])
    rows, _ = read(tmp_path, text, channel("P") + channel("Q", name="q"), "hold = 180")
    assert list(rows.times / 60e6 - START.timestamp() / 60) == [*range(7), *range(9, 13)]
    np.testing.assert_array_equal(rows.values[:, 0], [1, 1, 1, *[nan] * 4, 3, 3, 3, 3])
    np.testing.assert_array_equal(rows.values[:, 1], [5, 5, 6, 6, 6, *[nan] * 6])


def message(height=1500, first="CL010215", status="000000000080", state="10"):
    body = f"{first}\x02\r\n{state} {height:05} ///// ///// {status}\r\n"
    if first.startswith("CT"):
        return f"\x01{body}\x03\r\n"
    if first[-1] != "5":
        body += "00100 10 0004 098 +34 099 12 0621 L0112HN15 139\r\n" + "000a1" * 4 + "\r\n"
    return (
        f"\x01{body}\x03{binascii.crc_hqx(f'{body}{chr(3)}'.encode(), 0xFFFF) ^ 0xFFFF:04x}\x04\r\n"
    )


def log_of(messages, stamp="-{}\r\n"):
    times = START + pd.to_timedelta(range(len(messages)), "min")
    return "".join(stamp.format(t) + own + "\r\n" for t, own in zip(times, messages, strict=True))


MESSAGES = [
    message(),
    message(1200, "CL010211"),
    message(5000, "CL010211", "000000000000"),
    message(900, "CT02010", "00000100"),
    message(5000, "CT02010", "00000080"),
    message(60, state="40"),
    message(700, state="1A"),
]


@pytest.mark.parametrize("stamp", ["-{}\r\n", "{}\r\n", "{},"])
def test_vaisalas_messages_in_metres_or_feet(tmp_path, stamp):
    found = values(tmp_path, log_of(MESSAGES, stamp), channel("cbh", "cbh"), kind="vaisala")
    np.testing.assert_array_equal(found, [1500, 1200, 1524, 900, 1524, nan, nan])


def test_a_bad_message_costs_only_itself(tmp_path):
    whole = message(1200, "CL010211")
    text = log_of([whole, whole.replace("01200", "01300"), whole[:60], whole, whole[:60]])
    rows, rejects = read(tmp_path, text, channel("cbh", "cbh"))
    assert list(rows.values[:, 0]) == [1200, 1200]
    assert ["checksum" in r.reason or "cut off" in r.reason for r in rejects] == [True] * 3


def test_a_damaged_log_or_export_gives_rows_or_rejects(tmp_path):
    rng, heights = np.random.default_rng(5), set()
    export = table("P (kW),Quality,Unit", [f'"1,{k}00.5 kW",192,kW' for k in range(9)])
    for _ in range(25):
        rows, _ = read(
            tmp_path,
            damage(log_of(MESSAGES[1:3] * 3).encode(), rng)
            + b"\n"
            + log_of(MESSAGES[1:2]).replace("09:", "10:").encode(),
            channel("cbh", "cbh"),
        )
        heights |= set(rows.values[:, 0])
        rows, _ = read(
            tmp_path,
            export.encode()
            + damage(export.partition("\n")[2].replace("09:0", "09:1").encode(), rng),
            channel("P (kW)"),
            "hold = 120",
        )
        assert (rows.values[0, 0], np.isinf(rows.values).any()) == (1_000_500, False)
    assert heights == {1200, 1524}


GROWING = {
    "counter": (
        table("Today (Wh)", [65000, 65300, 64, 364, 0, 964, 1264]),
        channel("Today (Wh)"),
        "",
    ),
    "quality": (table("P,Quality", ["1,192", "2,0", "65535,192", "4,192"]), channel("P"), ""),
    "on change": (table("P", [1, 2, 3, 4], [0, 2.5, 9, 10]), channel("P"), "hold = 240"),
    "both": (table("Today (Wh)", [1, 2, 4, 8], [0, 1, 5, 6]), channel("Today (Wh)"), "hold = 600"),
    "vaisala": (log_of(MESSAGES[:4]), channel("cbh", "cbh"), ""),
}


def follow(folder):
    """Gives the readings that a feeder would send since it was last called."""
    model, sent = load_site(folder / "site.toml"), Sent()
    scan = Scan(model, Archive(Store(folder), model.site), sent, Span(), 1 << 20, follow=True)

    def news():
        found = [item for _, items in scan.news() for item in items]
        for item in found:
            sent.add(model.site, item)
        assert all(isinstance(item, Readings) for item in found)
        return [item for item in found if item.logger == "log"]

    return news


@pytest.mark.parametrize("name", GROWING)
def test_a_file_that_is_fed_as_it_grows_gives_a_replays_readings(tmp_path, name):
    text, channels, keys = GROWING[name]
    whole, _ = read(tmp_path, text, channels, keys)
    news, fed = follow(tmp_path), []
    for end in [*range(0, len(text), 17), len(text)]:
        (tmp_path / "log.csv").write_bytes(text[:end].encode())
        fed += news()
    count = sum(len(part.times) for part in fed)
    assert count == len(whole.times) - {"on change": 4, "both": 10}.get(name, 0)
    np.testing.assert_array_equal(np.concatenate([part.times for part in fed]), whole.times[:count])
    np.testing.assert_array_equal(np.vstack([part.values for part in fed]), whole.values[:count])


def test_a_held_value_keeps_up_with_the_other_instruments(tmp_path):
    whole, _ = read(tmp_path, table("P", [7]), channel("P"), "hold = 600\n[stream]\npatience = 0")
    news = follow(tmp_path)
    assert len(news()) == 1
    (tmp_path / "other.csv").write_text(table("GHI", [800] * 4))
    assert [part.times[0] for part in news()] == list(whole.times[1:4])
    assert not news()


@pytest.mark.parametrize(
    ("since", "calendar", "count"),
    [
        ("hours since 1-1-1 00:00:0.0", None, HOURS + 48),
        ("hours since 1-1-1", "gregorian", HOURS + 48),
        ("hours since 1-1-1", "proleptic_gregorian", HOURS),
        ("hours since 2024-06-02", "julian", 9),
        ("days since 2000-01-01", "noleap", 24 * 365 + 165.375),
        ("days since 2024-01-01", "360_day", 164.375),
    ],
)
def test_netcdfs_calendar(tmp_path, since, calendar, count):
    write_netcdf(
        tmp_path / "log.nc", [count], since, **({"calendar": calendar} if calendar else {})
    )
    assert pd.Timestamp(read(tmp_path, None, channel("x"))[0].times[0], unit="us") == START


C, U = SampleFlag.CURTAILED, SampleFlag.UNAVAILABLE


@pytest.mark.parametrize(
    ("name", "kind", "cells", "right"),
    [
        ("L (kW)", "setpoint", [500, 450, 300, 300, "", "", 500], [0, 0, C, C, C, 0, 0]),
        ("L (%)", "setpoint", [100, 90, 60, 60, 100, 100, 100], [0, 0, C, C, 0, 0, 0]),
        ("L", "curtailment", ["false", "off", "TRUE", 1, 0, 0, 0], [0, 0, C, C, 0, 0, 0]),
        ("L", "availability", [100, 100, 75, 0.75, 1, "yes", 1], [0, 0, U, U, 0, 0, 0]),
    ],
)
def test_a_limited_plant_is_flagged_and_is_no_cloud(tmp_path, name, kind, cells, right):
    power = [360_000, 361_000, 299_000, 300_000, 299_500, 365_000, 366_000]
    text = table(f"P,{name}", [f"{p},{cell}" for p, cell in zip(power, cells, strict=True)])
    rows, _ = read(tmp_path, text, channel("P") + channel(name, "limit", f'kind = "{kind}"', "l"))
    model = load_site(tmp_path / "site.toml")
    site, sensors = model.site, model.sensors
    assert list(screen_ticks(QualityState.fresh(2), site, sensors, [rows])[2]) == right
    state = RadiometryState.fresh(site, int(START.timestamp()))
    for k, flag in enumerate(right):
        time, row = int(rows.times[k] // 10**6), [rows.rows(slice(k, k + 1))]
        state, screened, now = measure_conditions(state, site, sensors, time, row)
        assert (list(screened.flags), np.isnan(now.ghi)) == ([flag], bool(flag))
        quality = snapshot.loads(snapshot.dumps(state.quality, 1), QualityState, 1)
        state = replace(state, quality=quality)


@pytest.mark.parametrize("error", [FileNotFoundError(), OSError(errno.ENOTDIR, "no folder")])
def test_a_disk_that_fails_rejects_no_file(tmp_path, monkeypatch, error):
    site = read_site(plant(tmp_path, channel("P")))
    (tmp_path / "log.csv").write_text(table("P", [1, 2]))
    (file,) = Archive(Store(tmp_path), site).logger_files(site.loggers[0])
    reader = LoggerReader(Store(tmp_path), site, site.loggers[0])
    (block,) = reader.survey(file)
    (tmp_path / "link.csv").symlink_to("nowhere")
    (nothing,) = reader.survey(replace(file, path="link.csv"))
    assert "leads nowhere" in reader.rows_of(nothing).rejects[0].reason

    def fail(*_):
        raise error

    monkeypatch.setattr(Store, "_read", fail)
    with pytest.raises(Unavailable, match=r"log\.csv"):
        reader.survey(file)
    with pytest.raises(Unavailable, match=r"log\.csv"):
        reader.rows(file, block.offset, block.size, block.line)


def test_an_error_of_our_own_is_no_bad_file(tmp_path, monkeypatch):
    monkeypatch.setattr(netcdf, "_counts", lambda *_: [][0])
    monkeypatch.setitem(networks.CONVERTERS, "bsrn", lambda *_: [][0])
    write_netcdf(tmp_path / "log.csv", [0], "seconds since 2024-06-15")
    for data, kind in ((None, "netcdf"), ("*U0001", "bsrn")):
        with pytest.raises(IndexError):
            read(tmp_path, data, channel("x"), kind=kind)
