"""Which inputs a day's results were made from, so that a replay can tell when some are gone."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...schemas.arrays import IntArray
from ...schemas.clock import MICRO, Day
from ...schemas.errors import Damaged
from ..storage.store import Store
from .compaction import list_folder
from .day_files import date_folders
from .file_names import start_of
from .ledger import Ledger
from .parquet_files import FileGone, opened
from .tile_index import from_runs, to_runs


@dataclass(frozen=True)
class Recorded:
    """The `ticks`, of this `period`, for which one camera or logger had input.

    `timing` is a digest of the settings that decide those ticks, and `files` are its first and
    last. Both are empty where the results alone tell of it.
    """

    ticks: IntArray
    period: int
    timing: str = ""
    files: tuple[str, ...] = ()


@dataclass(frozen=True)
class DayInputs:
    """What is `recorded` of each instrument in an `archive`, by a name such as `camera "a"`.

    If a replay has found inputs gone, `gone` says which, and `found_with` is a digest of what that
    replay had, so that another with the same need not look again.
    """

    recorded: dict[str, Recorded] = field(default_factory=dict)
    archive: str = ""
    gone: str = ""
    found_with: str = ""

    @classmethod
    def load(cls, ledger: Ledger, day: Day) -> DayInputs:
        note = ledger.get(f"inputs/{day}")
        recorded = {
            name: Recorded(from_runs(runs), period, timing, tuple(files))
            for name, (runs, period, timing, files) in note.pop("recorded", {}).items()
        }
        return cls(recorded, **note)

    def save(self, ledger: Ledger, day: Day) -> None:
        recorded = {
            name: (to_runs(one.ticks), one.period, one.timing, one.files)
            for name, one in self.recorded.items()
        }
        ledger.put(f"inputs/{day}", **vars(self) | {"recorded": recorded})


def stored_ticks(
    out: Store, site: str, day: Day, period: int
) -> tuple[set[int], dict[str, Recorded]]:
    """A day's ticks in the table `ticks`, and the instruments that it names for them.

    That also tells of days that a stream or an earlier release has written. Their period is
    told from their ticks, and a single tick is taken to have this `period`.
    """
    ticks, used = set[int](), defaultdict[str, list[IntArray]](list)
    for rows in _day_rows(out, "ticks", site, day, ["time", "cameras", "loggers"]):
        times = rows["time"].cast(pa.int64()).to_numpy() // MICRO
        own = (times >= day.start) & (times < day.end)
        ticks.update(times[own].tolist())
        for kind in ("camera", "logger"):
            lists = rows[f"{kind}s"].filter(own).combine_chunks()
            names, at = lists.flatten(), times[own][pc.list_parent_indices(lists).to_numpy()]
            for name in names.unique():
                used[f'{kind} "{name}"'].append(at[np.asarray(pc.equal(names, name))])
    if len(ticks) > 1:
        period = int(np.gcd.reduce([*ticks]))
    return ticks, {k: Recorded(np.unique(np.concatenate(own)), period) for k, own in used.items()}


def stored_sources(out: Store, site: str, day: Day) -> set[str]:
    """The sources that have rows of this day in `points` or `power`."""
    parts = (rows for t in ("points", "power") for rows in _day_rows(out, t, site, day, ["source"]))
    return {source for rows in parts for source in rows["source"].unique().to_pylist()}


def _day_rows(
    out: Store, table: str, site: str, day: Day, columns: list[str]
) -> Iterator[pa.Table]:
    def read(path: str) -> pa.Table | None:
        try:
            with opened(out, path) as file:
                return file.read(columns, use_threads=False)
        except (Damaged, FileGone):  # The replay is about to make it again.
            return None

    for folder in date_folders(table, site, day.span):
        for entry in list_folder(out, folder):
            if (start_of(entry.name) or 0) in day.span:
                yield from filter(None, [out.patiently(partial(read, entry.path))])
