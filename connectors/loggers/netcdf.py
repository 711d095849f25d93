"""Time series in NetCDF files that follow the CF conventions, as ARM's and PyrNet's do."""

import contextlib
import re
import threading
import traceback
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np

from ...schemas.arrays import BoolArray, FloatArray
from ...schemas.clock import DAY, EPOCH, MICRO, PLAUSIBLE
from ...schemas.errors import BadInput
from ...schemas.inputs import Cause, Reject
from ...schemas.site import Logger, Where
from .binary_tables import MAX_CELLS
from .cells import find
from .conversion import Conversion, Logged, convert
from .no_values import without_marks
from .rows import Rows
from .series import LongTable, same_value

_ONE_AT_A_TIME = threading.Lock()
"""The NetCDF library is not safe for threads."""
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian", "julian")
"""Those that count real days. In the others, such as `noleap`, only a date's name is real."""
_JULIAN_1970 = 13 * DAY
"""Seconds from our 1 January 1970 to the Julian calendar's."""
_LABELS = ("units", "long_name")


@contextlib.contextmanager
def open_netcdf(data: bytes) -> Iterator[Any]:
    """A file's bytes as a netCDF4 Dataset. What the library cannot read raises BadInput."""
    import netCDF4

    if not data:
        raise BadInput(Cause.EMPTY, "the file is empty")
    try:
        with _ONE_AT_A_TIME, netCDF4.Dataset("logger", memory=data) as file:
            yield file
    except (OSError, RuntimeError, ValueError, LookupError, TypeError, OverflowError) as error:
        if not _is_the_librarys(error):
            raise
        raise BadInput(Cause.UNREADABLE, f"not a whole NetCDF file: {error}") from None


def _is_the_librarys(error: Exception) -> bool:
    """Whether an error came from within netCDF4 or cftime, and not from our own code."""
    frames = traceback.extract_tb(error.__traceback__)
    return any({"netCDF4", "cftime"} & {*PurePath(frame.filename).parts} for frame in frames)


def numbers_of(variable: Any) -> FloatArray:
    """A variable's values, unpacked, with NaN for the missing ones."""
    if variable.size > MAX_CELLS:
        raise BadInput(
            Cause.OVERSIZED, f'"{variable.name}" has over {MAX_CELLS:,} values. Split it.'
        )
    values = np.ma.asarray(variable[...])
    try:
        return np.ma.filled(values.astype(float), np.nan)
    except (ValueError, TypeError):
        raise BadInput(Cause.UNREADABLE, f'"{variable.name}" holds no numbers') from None


def to_rows(seconds: FloatArray, values: FloatArray, path: str, logged: Sequence[str] = ()) -> Rows:
    """Records as rows, and as rejects where their seconds since 1970 are no real time."""
    good = (seconds >= PLAUSIBLE[0]) & (seconds < PLAUSIBLE[1])
    times, lines = np.round(seconds[good] * MICRO).astype(np.int64), np.arange(len(good)) + 1
    when, reason = int(times[0]) if times.size else 0, "the record has no plausible time"
    rejects = [Reject(when, f"{path}:{line}", Cause.CLOCK, reason) for line in lines[~good]]
    return Rows(times, values[good].astype(np.float32), lines[good], rejects, None, tuple(logged))


def read_netcdf(
    data: bytes,
    path: str,
    logger: Logger,
    columns: Sequence[str],
    where: Sequence[Where],
    conversions: Sequence[Conversion] = (),
) -> Rows:
    """Read variables over time. `where` chooses along further dimensions. Raises BadInput.

    With `conversions`, one for each column, the variables' units are used.
    """
    with open_netcdf(data) as file:
        names = list(file.variables)
        found = {c: file[names[k]] for c in columns if (k := find(names, c)) is not None}
        if not found:
            there = ", ".join(name for name in names if file[name].ndim)[:400]
            raise BadInput(Cause.UNREADABLE, f'it has no variable "{columns[0]}", only {there}')
        time = time_of(file, next(iter(found.values())), logger)
        counts = _counts(file, time, logger)
        seconds = _seconds(file, time, counts)
        arrays = {c: np.where(_bad(file, own), np.nan, numbers_of(own)) for c, own in found.items()}
        plausible = (seconds >= PLAUSIBLE[0]) & (seconds < PLAUSIBLE[1])
        logged, lacking = [], []
        for column, own in zip(columns, where, strict=True):
            index = _index(file, found[column], time, own) if column in found else None
            if index is None:
                lacking.append(" ".join([column, *(f"of {name} {value}" for name, value in own)]))
                logged.append(Logged(np.full(len(seconds), np.nan)))
            else:
                labels = [str(getattr(found[column], key, "")) for key in _LABELS]
                logged.append(Logged(without_marks(arrays[column][index]), column, labels))
        known = np.flatnonzero(plausible)
        ends = known[[seconds[known].argmin(), seconds[known].argmax()]] if known.size else ()
        texts = [f"{counts[k]:.15g} {getattr(time, 'units', '')}" for k in ends]
    rows = to_rows(seconds, np.column_stack([one.numbers for one in logged]), path, texts)
    if conversions:
        values, counters = convert(conversions, [one.take(plausible) for one in logged], rows.times)
        rows = replace(rows, values=values, counts=counters)
    if lacking and rows.times.size:
        reason = f"the file lacks {', '.join(lacking)[:300]}; the other columns were read"
        rows.rejects.append(Reject(int(rows.times[0]), path, Cause.UNREADABLE, reason))
    return rows


def time_of(file: Any, variable: Any, logger: Logger) -> Any:
    """The variable that holds another's times."""
    given = logger.time_column
    names = [given] if isinstance(given, str) else [*variable.dimensions, "time", "time_offset"]
    for own in (file[name] for name in (*names, *file.variables) if name in file.variables):
        counted = " since " in str(getattr(own, "units", "")) or own.name == "time_offset"
        if counted and own.ndim == 1 and own.dimensions[0] in variable.dimensions:
            return own
    reason = f'"{variable.name}" has no time with units such as "seconds since 2024-01-01"'
    raise BadInput(Cause.UNREADABLE, reason)


def _counts(file: Any, time: Any, logger: Logger) -> FloatArray:
    """Where the file has each average's bounds, the one that the logger's label names."""
    if logger.label != "instant" and getattr(time, "bounds", "") in file.variables:
        bounds = numbers_of(file[time.bounds])
        if bounds.shape == (len(time), 2) and np.isfinite(bounds).all():
            return bounds[:, int(logger.label == "ending")]
    return numbers_of(time)


def _seconds(file: Any, time: Any, counts: FloatArray) -> FloatArray:
    import cftime

    if time.name == "time_offset" and "base_time" in file.variables:
        return np.append(numbers_of(file["base_time"]), np.nan)[0] + counts
    units, nano = re.subn("^nanoseconds", "microseconds", str(getattr(time, "units", "")).strip())
    calendar = str(getattr(time, "calendar", "")).strip().lower().replace("utc", "") or "standard"
    try:
        origin, later = cftime.num2date([0, 1], units, calendar)
    except ValueError as error:
        reason = f'"{time.name}" has the units "{units}" in the calendar "{calendar}": {error}'
        raise BadInput(Cause.UNREADABLE, reason) from None
    step = (later - origin).total_seconds() / (1000 if nano else 1)
    epoch = cftime.datetime(1970, 1, 1, calendar=calendar)
    seconds = (origin - epoch).total_seconds() + counts * step
    if calendar == "julian":
        seconds += _JULIAN_1970
    elif calendar not in _REAL_CALENDARS:
        seconds = _by_name_of_date(seconds, calendar)
    # Fractions of hours or days miss the second by as much as their precision allows.
    kind = np.dtype(time.dtype)
    precision = np.abs(counts) * step * (np.finfo(kind).eps if kind.kind == "f" else 0)
    whole = np.round(seconds)
    near = np.abs(seconds - whole) <= np.maximum(precision, 1e-4)
    return np.where(near, whole, seconds)


def _by_name_of_date(seconds: FloatArray, calendar: str) -> FloatArray:
    """Real seconds since 1970 from those of a model's calendar. A 30 February has none."""
    import cftime

    found, days = np.full(len(seconds), np.nan), seconds // DAY
    for day in np.unique(days[(seconds >= 0) & (seconds < 2 * PLAUSIBLE[1])]):
        date = cftime.num2date(day, "days since 1970-01-01", calendar)
        with contextlib.suppress(ValueError):
            start = EPOCH.replace(date.year, date.month, date.day).timestamp()
            found[days == day] = start + seconds[days == day] % DAY
    return found


def _bad(file: Any, variable: Any) -> BoolArray | bool:
    """The values that have failed a test which ARM's `qc_` variable assesses as Bad."""
    if (qc := file.variables.get(f"qc_{variable.name}")) is None or qc.shape != variable.shape:
        return False

    def failed(owner: Any, prefix: str) -> list[int]:
        found = {key: re.fullmatch(rf"{prefix}_(\d+)_assessment", key) for key in owner.ncattrs()}
        bad = (int(m[1]) for key, m in found.items() if m and str(owner.getncattr(key)) == "Bad")
        return [number for number in bad if prefix == "flag" or 0 < number < 64]

    bits, flags = failed(qc, "bit"), np.nan_to_num(numbers_of(qc)).astype(np.int64)
    if not bits and "global attributes" in str(getattr(qc, "description", "")):
        bits = failed(file, "qc_bit")
    return (flags & sum(1 << (bit - 1) for bit in bits) > 0) | np.isin(flags, failed(qc, "flag"))


def labels_of(file: Any, name: str) -> list[str]:
    """The values along a dimension as text. Without a variable they count from 0."""
    import netCDF4

    if name not in file.variables:
        return [str(k) for k in range(len(file.dimensions[name]))]
    values = file[name][...]
    if getattr(values.dtype, "kind", "") == "S" and values.ndim == 2:
        values = netCDF4.chartostring(values)
    return [str(value).strip() for value in np.atleast_1d(values)]


def _index(file: Any, variable: Any, time: Any, where: Where) -> tuple[slice | int, ...] | None:
    """What `where` chooses of a variable, or None if the file has no such station."""
    if time.dimensions[0] not in variable.dimensions:
        raise BadInput(Cause.UNREADABLE, f'"{variable.name}" does not run along {time.name}')
    chosen: dict[str, slice | int] = {time.dimensions[0]: slice(None)}
    for name, value in where:
        if name not in file.variables and name not in file.dimensions:
            raise BadInput(Cause.UNREADABLE, f'where: no variable or dimension "{name}"')
        same = [k for k, label in enumerate(labels_of(file, name)) if same_value(label, value)]
        if not same:
            return None
        along = file[name].dimensions if name in file.variables else (name,)
        if time.dimensions[0] in along[:1]:
            raise BadInput(Cause.UNREADABLE, f'where: "{name}" runs along {time.name}')
        chosen |= dict.fromkeys(along[:1], same[0])
    for name, size in zip(variable.dimensions, variable.shape, strict=True):
        if name not in chosen and size > 1:
            raise LongTable([{name: label} for label in labels_of(file, name)])
    return tuple(chosen.get(name, 0) for name in variable.dimensions)
