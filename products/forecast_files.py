"""Anyone's nowcasts: NetCDF or Parquet maps on their own grid, or series at points in a CSV."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj

from ..connectors.loggers.cells import MARKS, SPACED, split
from ..connectors.loggers.numbers import to_numbers
from ..connectors.loggers.rows import MISSING_NUMBERS, MISSING_WORDS
from ..connectors.loggers.stamps import parse_stamps
from ..connectors.loggers.zones import NO_TIME, stated_zone
from ..connectors.text import filled_lines, is_comment
from ..schemas.arrays import FloatArray
from ..schemas.clock import MICRO, time_zone, to_datetime
from ..schemas.errors import BadInput, UsageError
from ..schemas.text import folded, printable

_TIME = ("forecast_reference_time", "issue_time", "issued", "reference_time", "time")
_LEAD = ("lead", "lead_time", "forecast_period", "step", "horizon")
_DEGREES = ("longitude", "lon"), ("latitude", "lat")
_METRES = ("x", "east", "easting"), ("y", "north", "northing")
_SECONDS = {"s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hour": 3600}
_MISSING = [word.lower() for word in MISSING_WORDS]
MAX_TIMES = 1_000_000
"""Of one NetCDF file: two years of a forecast each minute."""
MAX_CELLS = 16_000_000


@dataclass(frozen=True, eq=False)
class ForecastPoints:
    """The points that a forecast is for, in metres from the site's origin, with shape (n, 2).

    With `names` they are single points, and otherwise the cells of a map. A point that is known
    only by its name is NaN.
    """

    position: FloatArray
    names: tuple[str, ...] = ()


@dataclass(frozen=True)
class Forecast:
    """One forecast by `author`, issued at `time` for `lead` seconds later."""

    author: str
    time: int
    lead: int
    points: ForecastPoints
    values: FloatArray


@dataclass(frozen=True)
class ReadOptions:
    """How to read forecast files.

    `crs` is that of x and y where a file tells none, and `ground` is the site's.
    """

    variable: str
    ground: str
    crs: str | None = None

    def to_ground(self, x: Any, y: Any, *, crs: Any) -> FloatArray:
        project = pyproj.Transformer.from_crs(
            crs or self.crs or self.ground, self.ground, always_xy=True
        )
        return np.column_stack(
            project.transform(np.array(x, float).ravel(), np.array(y, float).ravel())
        )


def read_forecasts(path: Path, how: ReadOptions) -> Iterator[Forecast]:
    """Read the forecasts in a file, or in all files of a folder. Raises UsageError."""
    readers = {".nc": _netcdf, ".nc4": _netcdf, ".parquet": _parquet}
    readers |= dict.fromkeys((".csv", ".tsv", ".txt"), _csv)
    files = (
        [f for f in sorted(path.rglob("*")) if f.suffix.lower() in readers]
        if path.is_dir()
        else [path]
    )
    if not files:
        raise UsageError(f"{path} holds no NetCDF, Parquet or CSV file")
    for file in files:
        if file.suffix.lower() not in readers:
            raise UsageError(f"{file}: its name must end in .nc, .parquet or .csv")
        try:
            yield from readers[file.suffix.lower()](file, path.stem, how)
        except (BadInput, OSError, ValueError, RuntimeError, pa.ArrowException) as error:
            raise UsageError(f"{file}: {error}") from None


def _word(name: str) -> str:
    """A column's name without its unit, in lower case and with `_` for spaces."""
    return folded(re.sub(r"[(\[].*[)\]]", "", str(name))).lstrip("# ").replace(" ", "_")


def _find(names: Sequence[str], wanted: Sequence[str]) -> str | None:
    for form in (folded, _word):
        own = {form(str(name)): name for name in names}
        if found := next((own[form(name)] for name in wanted if form(name) in own), None):
            return found
    return None


def _need(names: Sequence[str], wanted: Sequence[str]) -> str:
    if (found := _find(names, wanted)) is None:
        raise ValueError(
            f"it has no {' or '.join(wanted)}, only {', '.join(map(str, names))[:300]}"
        )
    return found


def _netcdf(path: Path, author: str, how: ReadOptions) -> Iterator[Forecast]:
    import netCDF4

    with netCDF4.Dataset(path.resolve()) as file:
        names = list(file.variables)
        data, issued, leads = (file[_need(names, own)] for own in ([how.variable], _TIME, _LEAD))
        in_metres = all(_find(names, own) for own in _METRES)
        x, y = (file[_need(names, own)] for own in (_METRES if in_metres else _DEGREES))
        plane = tuple(dict.fromkeys((*y.dimensions, *x.dimensions)))
        if (
            set(data.dimensions) - {*issued.dimensions, *leads.dimensions} != set(plane)
            or leads.ndim > 1
        ):
            raise ValueError(f"{data.name} must have the dimensions of time, lead, y and x alone")
        if np.prod([len(file.dimensions[name]) for name in plane], dtype=float) > MAX_CELLS:
            raise ValueError(f"its grid has over {MAX_CELLS:,} cells")
        if max(issued.size, leads.size) > MAX_TIMES or issued.size * leads.size > 100 * MAX_TIMES:
            raise ValueError(f"it has {issued.size:,} times of {leads.size:,} leads. Split it.")
        east, north = (v[:] * (1000 if getattr(v, "units", "") == "km" else 1) for v in (x, y))
        crs: Any = None if in_metres else "OGC:CRS84"
        if in_metres and (mapping := getattr(data, "grid_mapping", "")) in names:
            crs = pyproj.CRS.from_cf(vars(file[mapping]))
        points = ForecastPoints(
            how.to_ground(
                *(np.meshgrid(east, north) if len(plane) > x.ndim else (east, north)), crs=crs
            )
        )
        unit = getattr(leads, "units", "").strip().lower()
        if (seconds := _SECONDS.get(unit) or _SECONDS.get(unit.removesuffix("s"))) is None:
            raise ValueError(
                f'the units of {leads.name} must be seconds, minutes or hours, not "{unit}"'
            )
        dates = netCDF4.num2date(
            np.atleast_1d(issued[...]), getattr(issued, "units", ""), "standard", False, True
        )
        for i, date in enumerate(dates):
            for j, lead in enumerate(np.atleast_1d(leads[...]).tolist()):
                at = dict.fromkeys(issued.dimensions, i) | dict.fromkeys(leads.dimensions, j)
                image = data[tuple(at.get(name, slice(None)) for name in data.dimensions)]
                turned = tuple(name for name in data.dimensions if name in plane) != plane
                values = np.ma.filled((image.T if turned else image).astype(float), np.nan).ravel()
                time = round(date.replace(tzinfo=UTC).timestamp())
                yield Forecast(author, time, round(lead * seconds), points, values)


def _parquet(path: Path, author: str, how: ReadOptions) -> Iterator[Forecast]:
    with pq.ParquetFile(path) as file:
        names, footer = file.schema_arrow.names, file.schema_arrow.metadata or {}
        if "west" not in names:
            yield from _flat(file.read().to_pandas(), author, how, as_points=False)
            return
        variable, crs = _need(names, [how.variable]), footer.get(b"sunfield.crs", b"").decode()
        shape = ["west", "north", "resolution", "width", "height"]
        keys = [name for name in ("source", "time", "lead") if name != "source" or name in names]
        tiles = file.read(
            [*(_need(names, [name]) for name in (*keys, *shape)), variable]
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


def _csv(path: Path, author: str, how: ReadOptions) -> Iterator[Forecast]:
    table, delimiter = _read_cells(path)
    coordinates = [name for own in (*_DEGREES, *_METRES) for name in own]
    for name in table.columns:
        word = _word(name)
        if word in (_word(how.variable), "value", *_LEAD, *coordinates):
            words = table[name].where(~table[name].str.lower().isin(_MISSING), "")
            if word in _LEAD and words.str.contains(":").all():
                numbers = pd.to_timedelta(words, errors="coerce").dt.total_seconds()
            else:
                decimal = ".," if word in coordinates else None
                numbers = to_numbers(words, delimiter == ";", decimal)
                numbers *= _lead_unit(name) if word in _LEAD else 1
            if (bad := ~np.isfinite(numbers) & ((words != "") | (word in _LEAD))).any():
                found = words[bad].iloc[0]
                raise ValueError(f"line {bad.idxmax()}: {name} is {found!r}, not a number")
            table[name] = numbers.where(~numbers.isin(MISSING_NUMBERS) | (word in coordinates))
    yield from _flat(table, author, how, as_points=True)


def _read_cells(path: Path) -> tuple[pd.DataFrame, str]:
    """A CSV's rows as text, by their line numbers, and its delimiter.

    Its header is the first line that has the most of a time, a lead and a place.
    """
    lines = dict(filled_lines(path))
    kinds = _TIME, (*_LEAD, "valid_time"), ("point", *_DEGREES[0], *_METRES[0])

    def fit(candidate: tuple[int, str]) -> tuple[int, bool]:
        cells = split(lines[candidate[0]], candidate[1])
        return sum(_find(cells, own) is not None for own in kinds), len(cells) > 2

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
    unit = "".join(re.findall(r"[(\[] *(.*?) *[)\]]", name.lower())) or "s"
    if (seconds := _SECONDS.get(unit) or _SECONDS.get(unit.removesuffix("s"))) is None:
        raise ValueError(f'the units of {name} must be seconds, minutes or hours, not "{unit}"')
    return seconds


def _tidy(name: str) -> str:
    return " ".join(printable(unicodedata.normalize("NFC", name)).split())


def _seconds(column: pd.Series) -> FloatArray:
    stamps = parse_stamps(column.astype(str), time_zone(stated_zone(column.name) or "UTC"), None)
    if (stamps == NO_TIME).any():
        raise ValueError(f'{column.name} is "{column[stamps == NO_TIME].iloc[0]}", not a time')
    return np.round(stamps / MICRO)


def _flat(
    table: pd.DataFrame, author: str, how: ReadOptions, as_points: bool
) -> Iterator[Forecast]:
    """A row for each time, lead and place."""
    names = list(table.columns)
    if (quantity := _find(names, ["quantity"])) and _find(names, ["value"]):
        table = table[table[quantity].str.lower() == how.variable.lower()]
    if table.empty:
        raise ValueError(f"it has no row of {how.variable}")
    time, ahead = _seconds(table[_need(names, _TIME)]), _need(names, (*_LEAD, "valid_time"))
    lead: Any = _seconds(table[ahead]) - time if _word(ahead) == "valid_time" else table[ahead]
    if lead.dtype.kind == "m":
        lead = lead.dt.total_seconds()
    rows = pd.DataFrame({"time": time, "lead": np.array(lead, float), "x": np.nan, "y": np.nan})
    rows["value"] = table[_need(names, [how.variable, "value"])].to_numpy(float)
    source, point = _find(names, ["source"]), _find(names, ["point"])
    rows["author"] = table[source].to_numpy(str) if source else author
    for axes, crs in ((_DEGREES, "OGC:CRS84"), (_METRES, None)):
        if all(columns := [_find(names, own) for own in axes]):
            rows[["x", "y"]] = how.to_ground(*(table[name] for name in columns), crs=crs)
            labels = table[columns[1]].astype(str) + ", " + table[columns[0]].astype(str)
            break
    else:
        labels = table[_need(names, ["point", "latitude and longitude", "x and y"])]
    rows["point"] = (table[point] if point else labels).to_numpy(str)
    for column in ("point", "author"):
        rows[column] = rows[column].map({name: _tidy(name) for name in rows[column].unique()})
    rows = rows.drop_duplicates()
    if (twice := rows.duplicated(["time", "lead", "author", "point"])).any():
        row = rows[twice].iloc[0]
        when = f"{to_datetime(row.time):%Y-%m-%d %H:%M:%S}, lead {row.lead:g}"
        raise ValueError(f"it has two different forecasts for {row.point!r} at {when}")
    known: dict[tuple[str, ...], ForecastPoints] = {}
    for (when, later, by), own in rows.groupby(["time", "lead", "author"]):
        if (key := tuple(own.point)) not in known:
            known[key] = ForecastPoints(
                own[["x", "y"]].to_numpy(), key if as_points or point else ()
            )
        yield Forecast(by, int(when), round(later), known[key], own.value.to_numpy())
