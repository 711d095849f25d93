"""Forecasts in CSV and Parquet: a row for each time, lead and place, or our own tiles."""

import re
import unicodedata
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from ...schemas.arrays import FloatArray
from ...schemas.clock import MICRO, time_zone, to_datetime
from ...schemas.text import printable
from ..loggers.cells import MARKS, SPACED, split
from ..loggers.numbers import to_numbers
from ..loggers.rows import MISSING_NUMBERS, MISSING_WORDS
from ..loggers.stamps import parse_stamps
from ..loggers.zones import NO_TIME, stated_zone
from ..text import filled_lines, is_comment
from .forecast import Forecast, ForecastPoints, ReadOptions
from .names import (
    DEGREES,
    LEAD,
    METRES,
    TIME,
    NoVariable,
    find,
    need,
    need_times,
    seconds_in,
    word_of,
)

_MISSING = [word.lower() for word in MISSING_WORDS]


def read_parquet(path: Path, author: str, how: ReadOptions) -> Iterator[Forecast]:
    with pq.ParquetFile(path) as file:
        names, footer = file.schema_arrow.names, file.schema_arrow.metadata or {}
        if "west" not in names:
            yield from _flat(file.read().to_pandas(), author, how, as_points=False)
            return
        variable, crs = (
            need(names, [how.variable], NoVariable),
            footer.get(b"sunfield.crs", b"").decode(),
        )
        shape = ["west", "north", "resolution", "width", "height"]
        keys = [name for name in ("source", "time", "lead") if name != "source" or name in names]
        tiles = file.read(
            [*(need(names, [name]) for name in (*keys, *shape)), variable]
        ).to_pandas()
    known: dict[bytes, ForecastPoints] = {}
    for _, own in tiles.dropna().sort_values(shape).groupby(keys[::-1]):
        if (key := own[shape].to_numpy().tobytes()) not in known:
            cells = [
                [t.west, t.north]
                + (np.indices((t.height, t.width))[::-1].reshape(2, -1).T + 0.5)
                * [t.resolution, -t.resolution]
                for t in own.itertuples()
            ]
            known[key] = ForecastPoints(how.to_ground(*np.vstack(cells).T, crs=crs))
        first, values = own.iloc[0], np.concatenate(own[variable].tolist()).astype(float)
        time = round(first.time.timestamp())
        yield Forecast(first.get("source", author), time, int(first.lead), known[key], values)


def read_csv(path: Path, author: str, how: ReadOptions) -> Iterator[Forecast]:
    table, delimiter = _read_cells(path)
    coordinates = [name for own in (*DEGREES, *METRES) for name in own]
    for name in table.columns:
        word = word_of(name)
        if word in (word_of(how.variable), "value", *LEAD, *coordinates):
            words = table[name].where(~table[name].str.lower().isin(_MISSING), "")
            if word in LEAD and words.str.contains(":").all():
                numbers = pd.to_timedelta(words, errors="coerce").dt.total_seconds()
            else:
                decimal = ".," if word in coordinates else None
                numbers = to_numbers(words, delimiter == ";", decimal)
                numbers *= _lead_unit(name) if word in LEAD else 1
            if (bad := ~np.isfinite(numbers) & ((words != "") | (word in LEAD))).any():
                found = words[bad].iloc[0]
                raise ValueError(f"line {bad.idxmax()}: {name} is {found!r}, not a number")
            table[name] = numbers.where(~numbers.isin(MISSING_NUMBERS) | (word in coordinates))
    yield from _flat(table, author, how, as_points=True)


def _read_cells(path: Path) -> tuple[pd.DataFrame, str]:
    """A CSV's rows as text, by their line numbers, and its delimiter.

    Its header is the first line that has the most of a time, a lead and a place.
    """
    lines = dict(filled_lines(path))
    kinds = TIME, (*LEAD, "valid_time"), ("point", *DEGREES[0], *METRES[0])

    def fit(candidate: tuple[int, str]) -> tuple[int, bool]:
        cells = split(lines[candidate[0]], candidate[1])
        return sum(find(cells, own) is not None for own in kinds), len(cells) > 2

    candidates = [(k, mark) for k in list(lines)[:100] for mark in (*MARKS, SPACED[1])]
    if not candidates:
        raise ValueError("the file is empty")
    first, delimiter = max(candidates, key=fit)
    names, rows = split(lines[first].lstrip("# "), delimiter), dict[int, list[str]]()
    named = max((k + 1 for k, name in enumerate(names) if name), default=0)
    for number, line in lines.items():
        if number <= first or is_comment(line) or line == lines[first]:
            continue
        cells = split(line, delimiter)
        if not rows and not re.search(r"\d", re.sub(r"m\W*2", "", line)):
            continue  # It holds the units.
        if len(cells) < named or any(cells[len(names) :]):
            raise ValueError(f"line {number} has {len(cells)} fields, not {len(names)}")
        rows[number] = cells[:named]
    table = pd.DataFrame(list(rows.values()), list(rows), names[:named], dtype=str)
    table = table.loc[:, table.columns != ""]
    if (twice := table.columns.duplicated()).any():
        raise ValueError(f"two columns are named {table.columns[twice][0]!r}")
    return table, delimiter


def _lead_unit(name: str) -> int:
    """The seconds in a lead's unit, which its column's name may give in brackets."""
    return seconds_in("".join(re.findall(r"[(\[] *(.*?) *[)\]]", name)) or "s", name)


def _tidy(name: str) -> str:
    return " ".join(printable(unicodedata.normalize("NFC", name)).split())


def _seconds(column: pd.Series, how: ReadOptions) -> FloatArray:
    zone = time_zone(stated_zone(column.name) or how.timezone)
    stamps = parse_stamps(column.astype(str), zone, how.time_format)
    if (stamps == NO_TIME).any():
        raise ValueError(f'{column.name} is "{column[stamps == NO_TIME].iloc[0]}", not a time')
    return np.round(stamps / MICRO)


def _flat(
    table: pd.DataFrame, author: str, how: ReadOptions, as_points: bool
) -> Iterator[Forecast]:
    """A row for each time, lead and place."""
    names = list(table.columns)
    if (quantity := find(names, ["quantity"])) and find(names, ["value"]):
        table = table[table[quantity].str.lower() == how.variable.lower()]
    if table.empty:
        raise NoVariable(f"it has no row of {how.variable}")
    issued, ahead = need_times(names)
    time, lead = _seconds(table[issued], how), table[ahead]
    if word_of(ahead) not in LEAD:
        lead = _seconds(lead, how) - time
    if lead.dtype.kind == "m":
        lead = lead.dt.total_seconds()
    rows = pd.DataFrame({"time": time, "lead": np.array(lead, float), "x": np.nan, "y": np.nan})
    if rows.lead.isna().any():
        raise ValueError(f"a row has no {ahead}")
    variable = need(
        names, [how.variable, *["value"] * (bool(quantity) or how.any_value)], NoVariable
    )
    rows["value"] = table[variable].to_numpy(float) * how.factor(variable)
    source, point = find(names, ["source"]), find(names, ["point"])
    rows["author"] = table[source].to_numpy(str) if source else author
    for axes, crs in ((DEGREES, "OGC:CRS84"), (METRES, None)):
        if all(columns := [find(names, own) for own in axes]):
            rows[["x", "y"]] = how.to_ground(*(table[name] for name in columns), crs=crs)
            labels = table[columns[1]].astype(str) + ", " + table[columns[0]].astype(str)
            break
    else:
        if halves := [name for own in (*DEGREES, *METRES) if (name := find(names, own))]:
            raise ValueError(f"it has {halves[0]}, but not the other coordinate")
        labels = pd.Series("", table.index)
    rows["point"] = (table[point] if point else labels).to_numpy(str)
    for column in ("point", "author"):
        rows[column] = rows[column].map({name: _tidy(name) for name in rows[column].unique()})
    rows = rows.drop_duplicates()
    if (twice := rows.duplicated(["time", "lead", "author", "point"])).any():
        row = rows[twice].iloc[0]
        when = f"{to_datetime(row.time):%Y-%m-%d %H:%M:%S}, lead {row.lead:g}"
        where = repr(row.point) if row.point else "the site"
        raise ValueError(f"it has two different forecasts for {where} at {when}")
    yield from _grouped(rows, as_points or bool(point) or not rows.point.any())


def _grouped(rows: pd.DataFrame, named: bool) -> Iterator[Forecast]:
    keys, known = ["time", "lead", "author"], dict[tuple[str, ...], ForecastPoints]()
    rows = rows.sort_values(keys, kind="stable")
    time, lead, author, point, value = (rows[k].to_numpy() for k in (*keys, "point", "value"))
    position = rows[["x", "y"]].to_numpy()
    for start, end in pairwise([*np.flatnonzero(~rows.duplicated(keys)), len(rows)]):
        if (key := tuple(point[start:end])) not in known:
            known[key] = ForecastPoints(position[start:end], key if named else ())
        about = author[start], int(time[start]), round(lead[start])
        yield Forecast(*about, known[key], value[start:end])
