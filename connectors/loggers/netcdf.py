"""Time series in NetCDF files that follow the CF conventions, as ARM's and PyrNet's do."""

import contextlib
import re
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...schemas.arrays import BoolArray, FloatArray
from ...schemas.clock import EPOCH, MICRO, PLAUSIBLE
from ...schemas.errors import BadInput
from ...schemas.inputs import Cause, Reject
from ...schemas.site import Logger, Where
from .binary_tables import MAX_CELLS
from .cells import find
from .rows import MISSING_NUMBERS, Rows
from .series import LongTable, same_value

_ONE_AT_A_TIME = threading.Lock()
"""The NetCDF library is not safe for threads."""


@contextlib.contextmanager
def open_netcdf(data: bytes) -> Iterator[Any]:
    """A file's bytes as a netCDF4 Dataset. What goes wrong while it is read is BadInput."""
    import netCDF4

    if not data:
        raise BadInput(Cause.EMPTY, "the file is empty")
    try:
        with _ONE_AT_A_TIME, netCDF4.Dataset("logger", memory=data) as file:
            yield file
    except (OSError, RuntimeError, ValueError, IndexError, TypeError, OverflowError) as error:
        raise BadInput(Cause.UNREADABLE, f"not a whole NetCDF file: {error}") from None


def numbers_of(variable: Any) -> FloatArray:
    """A variable's values, unpacked, with NaN for the missing ones."""
    if variable.size > MAX_CELLS:
        raise BadInput(
            Cause.OVERSIZED, f'"{variable.name}" has over {MAX_CELLS:,} values. Split it.'
        )
    return np.ma.filled(np.ma.asarray(variable[...]).astype(float), np.nan)


def to_rows(seconds: FloatArray, values: FloatArray, path: str, logged: Sequence[str] = ()) -> Rows:
    """Records as rows, and as rejects where their seconds since 1970 are no real time."""
    good = (seconds >= PLAUSIBLE[0]) & (seconds < PLAUSIBLE[1])
    times, lines = np.round(seconds[good] * MICRO).astype(np.int64), np.arange(len(good)) + 1
    when, reason = int(times[0]) if times.size else 0, "the record has no plausible time"
    rejects = [Reject(when, f"{path}:{line}", Cause.CLOCK, reason) for line in lines[~good]]
    return Rows(times, values[good].astype(np.float32), lines[good], rejects, None, tuple(logged))


def read_netcdf(
    data: bytes, path: str, logger: Logger, columns: Sequence[str], where: Sequence[Where]
) -> Rows:
    """Read variables over time. `where` chooses along further dimensions. Raises BadInput."""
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
        values, lacking = np.full((len(seconds), len(columns)), np.nan), []
        for k, (column, own) in enumerate(zip(columns, where, strict=True)):
            index = _index(file, found[column], time, own) if column in found else None
            if index is None:
                lacking.append(" ".join([column, *(f"of {name} {value}" for name, value in own)]))
            else:
                values[:, k] = arrays[column][index]
        values[np.isin(values, MISSING_NUMBERS) | ~(np.abs(values) < 1e30)] = np.nan
        known = np.flatnonzero((seconds >= PLAUSIBLE[0]) & (seconds < PLAUSIBLE[1]))
        ends = known[[seconds[known].argmin(), seconds[known].argmax()]] if known.size else ()
        rows = to_rows(seconds, values, path, [f"{counts[k]:.15g} {time.units}" for k in ends])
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
    import netCDF4

    if time.name == "time_offset" and "base_time" in file.variables:
        return numbers_of(file["base_time"]).ravel()[0] + counts
    units, nano = re.subn("^nanoseconds", "microseconds", time.units.strip())
    origin, later = netCDF4.num2date([0, 1], units, "proleptic_gregorian", False, True)
    step = (later - origin).total_seconds() / (1000 if nano else 1)
    seconds = (origin - EPOCH.replace(tzinfo=None)).total_seconds() + counts * step
    # Fractions of hours or days miss the second by as much as their precision allows.
    precision = np.abs(counts) * step * (np.finfo(time.dtype).eps if time.dtype.kind == "f" else 0)
    whole = np.round(seconds)
    near = np.abs(seconds - whole) <= np.maximum(precision, 1e-4)
    return np.where(near, whole, seconds)


def _bad(file: Any, variable: Any) -> BoolArray | bool:
    """The values that have failed a test which ARM's `qc_` variable assesses as Bad."""
    if (qc := file.variables.get(f"qc_{variable.name}")) is None or qc.shape != variable.shape:
        return False

    def failed(owner: Any, prefix: str) -> list[int]:
        found = {key: re.fullmatch(rf"{prefix}_(\d+)_assessment", key) for key in owner.ncattrs()}
        return [int(m[1]) for key, m in found.items() if m and owner.getncattr(key) == "Bad"]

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
    return [str(value).strip() for value in values]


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
        chosen[file[name].dimensions[0] if name in file.variables else name] = same[0]
    for name, size in zip(variable.dimensions, variable.shape, strict=True):
        if name not in chosen and size > 1:
            raise LongTable([{name: label} for label in labels_of(file, name)])
    return tuple(chosen.get(name, 0) for name in variable.dimensions)
