"""Turns a file's forecasts into runs for one site, with only the places and times that it needs."""

import hashlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from ...physics.geometry.grid import Grid, to_degrees
from ...physics.intraday.standing import LONGEST_USE
from ...physics.model import SiteModel
from ...physics.nowcast.targets import has_grid
from ...schemas.arrays import FloatArray, IntArray
from ...schemas.clock import HOUR, MICRO, PLAUSIBLE
from ...schemas.inputs import ForecastRun
from ...schemas.plants import POWER
from ...schemas.site import ForecastTable
from .files import read_file
from .forecast import Forecast, ForecastPoints, ReadOptions
from .names import NoVariable

MOST_VALUES = 2_500_000
"""Of one run, which then fits into a message. A grid that would have more is thinned."""
_PER_PLACE = 4
"""A place's position takes the room of so many values."""
_FEW_PLACES = 64
"""A forecast with no more places than this keeps them all."""
_USUAL_PERIOD = HOUR
"""The seconds that a mean covers which is the only one of its run."""


@dataclass(frozen=True)
class RunPart:
    """What one file holds of the run of a `quantity` at a `time`, in seconds."""

    time: int
    quantity: str
    forecasts: tuple[Forecast, ...]

    @property
    def digest(self) -> str:
        found = hashlib.sha256(repr((self.time, self.quantity)).encode())
        for points in dict.fromkeys(one.points for one in self.forecasts):
            found.update(repr(points.names).encode() + points.position.tobytes())
        for one in self.forecasts:
            found.update(repr(one.lead).encode() + one.values.tobytes())
        return found.hexdigest()[:16]


def read_parts(
    path: Path, model: SiteModel, table: ForecastTable, issued: Collection[int] | None = None
) -> Iterable[RunPart]:
    """A file's parts of runs, or those `issued` at these seconds. Raises `files.FAULTS`."""
    known = ("ghi", "dni", *[POWER] * bool(model.site.blocks))
    lacking, quantities = list[NoVariable](), (table.quantity,) if table.quantity else known
    for quantity in quantities:
        how = ReadOptions(
            table.variable or quantity,
            model.crs,
            table.crs,
            kind=POWER if quantity == POWER else "irradiance",
            unit=table.unit,
            timezone=table.timezone,
            time_format=table.time_format,
            any_value=bool(table.quantity),
            issued=issued,
            needed=partial(needed_places, model),
        )
        try:
            yield from _by_issue(read_file(path, table.source or "", how), table, quantity)
        except NoVariable as error:
            lacking.append(error)
    if len(lacking) == len(quantities):
        raise ValueError(f"{lacking[0]}. Give the [[forecast]] its quantity and variable")


def _by_issue(
    forecasts: Iterable[Forecast], table: ForecastTable, quantity: str
) -> Iterable[RunPart]:
    """The readers give all forecasts of one time of issue in a row, but for our own tiles."""
    own, authors = list[Forecast](), set[str]()
    for one in forecasts:
        authors.add(one.author)
        if not table.source and len(authors) > 1:
            raise ValueError(f"it holds {' and '.join(sorted(authors))}. Choose one as source")
        if not PLAUSIBLE[0] <= one.time < PLAUSIBLE[1]:
            raise ValueError("a time of issue is before 1980, or far in the future")
        if own and one.time != own[0].time:
            yield RunPart(own[0].time, quantity, tuple(own))
            own = []
        if one.author == (table.source or one.author) and abs(one.lead) <= LONGEST_USE:
            own.append(one)
    if own:
        yield RunPart(own[0].time, quantity, tuple(own))
    if table.source and authors and table.source not in authors:
        raise ValueError(f'it has no source "{table.source}", only {", ".join(sorted(authors))}')


def needed_places(model: SiteModel, position: FloatArray, most: int = MOST_VALUES) -> IntArray:
    """The places that are nearest to a sensor or to a cell of the nowcasts, at `most` so many."""
    known = np.flatnonzero(np.isfinite(position).all(axis=1))
    if len(known) <= _FEW_PLACES:
        return np.arange(len(position))
    grid, wanted = model.nowcast_terrain.grid, [np.zeros((1, 2)), model.sensors.position]
    if has_grid(model):
        side = min(grid.cells, int(max(most - model.sensors.count - 1, 1) ** 0.5))
        wanted.append(Grid(side, 2 * grid.half / side).centres().reshape(-1, 2))
    tree = KDTree(position[known], balanced_tree=False, compact_nodes=False)
    return known[np.unique(tree.query(np.vstack(wanted))[1])]


def to_runs(model: SiteModel, table: ForecastTable, parts: Sequence[RunPart]) -> list[ForecastRun]:
    """A run for each quantity, from all parts of one time of issue. Later ones overrule."""
    by_quantity = defaultdict[str, list[Forecast]](list)
    for part in parts:
        by_quantity[part.quantity] += part.forecasts
    return [_run(model, table, *own) for own in sorted(by_quantity.items())]


def _run(
    model: SiteModel, table: ForecastTable, quantity: str, forecasts: Sequence[Forecast]
) -> ForecastRun:
    leads, rows = np.unique([one.lead for one in forecasts], return_inverse=True)
    points, columns = _united([*dict.fromkeys(one.points for one in forecasts)])
    values = np.full((len(leads), len(points.position)), np.nan, np.float32)
    for row, one in zip(rows, forecasts, strict=True):
        values[row, columns[one.points]] = np.where(np.abs(one.values) < 1e30, one.values, np.nan)
    kept = needed_places(model, points.position, MOST_VALUES // (len(leads) + _PER_PLACE))
    names = tuple(points.names[k] for k in kept) if any(points.names) else ()
    positions = None
    if np.isfinite(points.position).any():
        positions = np.column_stack(to_degrees(model.crs, *points.position[kept].T))
    steps = np.diff(leads) if len(leads) > 1 else np.array([_USUAL_PERIOD])
    before, after = (
        table.period or own[: len(leads)]
        for own in (np.append(steps[0], steps), np.append(steps, steps[-1]))
    )
    valid = forecasts[0].time + leads
    starts = np.rint((valid - before * (table.label == "ending")) * MICRO).astype(np.int64)
    ends = np.rint((valid + after * (table.label == "beginning")) * MICRO).astype(np.int64)
    issue = forecasts[0].time * MICRO
    return ForecastRun(table.id, issue, quantity, starts, ends, values[:, kept], names, positions)


def _united(sets: list[ForecastPoints]) -> tuple[ForecastPoints, dict[ForecastPoints, IntArray]]:
    """All places of these sets, and where each set's lie among them."""
    first = sets[0]
    if all(
        one.names == first.names and np.array_equal(one.position, first.position, equal_nan=True)
        for one in sets
    ):
        return first, dict.fromkeys(sets, np.arange(len(first.position)))
    places, columns = dict[tuple[str, bytes], int](), {}
    for one in sets:
        names = one.names or [""] * len(one.position)
        keys = zip(names, (row.tobytes() for row in one.position), strict=True)
        columns[one] = np.array([places.setdefault(key, len(places)) for key in keys])
    position = np.array([np.frombuffer(row) for _, row in places])
    return replace(first, position=position, names=tuple(name for name, _ in places)), columns
