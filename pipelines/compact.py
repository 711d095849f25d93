"""`sunfield compact`: each finished day's small files become one for each table and folder."""

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ..connectors.live.checkpoint import FOLDER, load_checkpoint
from ..connectors.output.compaction import SETTLING, list_folder, merge, split
from ..connectors.output.day_leases import day_lease
from ..connectors.output.day_notes import DayNote
from ..connectors.output.file_names import compacted_path, is_compacted, is_stray, start_of
from ..connectors.output.ledger import Ledger
from ..connectors.output.retention import is_pruned, pruned_before
from ..connectors.output.tile_index import TileIndex
from ..connectors.storage.leases import Busy, LeaseLost
from ..connectors.storage.store import PATIENCE, Entry, Store, prepare_out
from ..products.catalogue import describe, list_dates, list_sites, stored_place
from ..products.tables import Moment, to_span
from ..schemas.clock import DAY, Day, Span
from ..schemas.errors import Damaged, SunfieldError, Unavailable
from ..schemas.tables import TABLES, TILED

_CHANGING = "its files were changing"


@dataclass
class Compacted:
    """So many `days` had `files` that became `merged` ones.

    `unfinished` counts the days that were left alone, by the reason. `problems` holds a sentence
    for each file that could not be read, whose table and day stay as they were.
    """

    days: int = 0
    files: int = 0
    merged: int = 0
    unfinished: Counter[str] = field(default_factory=Counter)
    problems: list[str] = field(default_factory=list)


class _Folder(NamedTuple):
    table: str
    path: str


def compact(
    out: str | Path,
    *,
    site: str | None = None,
    start: Moment = None,
    end: Moment = None,
    workers: int = 1,
    progress: Callable[[float], None] | None = None,
) -> Compacted:
    """Merge each finished day's small files into one for each table, with the same rows.

    It may run beside a stream, a replay or a reader, and be killed.

    Parameters
    ----------
    out : str or Path
        The results: a folder, or an `s3://` or `gs://` URL.
    site : str, optional
        The id of one site. By default it takes all.
    start, end : datetime or str, optional
        It takes the days that begin from `start` up to `end`.
    workers : int
        How many days it works on at once.
    progress : callable, optional
        It is called with the share that is done, from 0 to 1.

    Returns
    -------
    Compacted
        The numbers of days and files, and why days were left for later.

    Examples
    --------
    >>> compact("demo/out", end="2024-04-15").problems
    []
    """
    store, span, total = Store(out), to_span(start, end), Compacted()
    sites = sorted({name for table in TABLES for name in list_sites(store, table)})
    if not sites or site not in (None, *sites):
        raise SunfieldError(f"{store} holds no tables" + f' of the site "{site}"' * bool(site))
    prepare_out(store)
    store = Store(out, PATIENCE)
    days = [
        (_Writers(store, name), day, folders)
        for name in ([site] if site else sites)
        for day, folders in sorted(_days_to_compact(store, name, span).items())
    ]
    pool = ThreadPoolExecutor(workers)
    try:
        for number, done in enumerate(pool.map(lambda task: _compact_day(store, *task), days), 1):
            for name, value in vars(done).items():
                setattr(total, name, getattr(total, name) + value)
            if progress:
                progress(number / len(days))
    finally:
        pool.shutdown(cancel_futures=True)
    return total


class _Writers:
    """Tells whether a stream or a replay may still write one of a site's days."""

    def __init__(self, out: Store, site: str) -> None:
        self._out, self.site = out, site

    def streaming(self) -> bool:
        """Whether a stream is running, or was killed and has yet to go on."""
        notes = Ledger(self._out, self.site, FOLDER)
        run = notes.get("owner").get("run")
        return bool(run) and not notes.get(f"runs/{run}-end")

    def why_unfinished(self, day: Day) -> str | None:
        if day.end + SETTLING > time.time():
            return "it is not over"
        if note := DayNote.load(Ledger(self._out, self.site), day):
            return "a replay has begun it" if note.begun else None
        if self.streaming() and (load_checkpoint(self._out, self.site).tick or 0) < day.end:
            return "a stream has not passed it"
        return None


def _days_to_compact(out: Store, site: str, span: Span) -> dict[Day, set[_Folder]]:
    """The days that have small files, with their folders. Other folders are indexed on the way."""
    found, near = defaultdict[Day, set[_Folder]](set), Span(span.start - DAY, span.end + DAY)
    place = stored_place(out, site)
    for table in TABLES:
        for _, folder in list_dates(out, table, near, site):
            small = [start for _, start in _small_files(out, folder)]
            if not small and table in TILED:
                TileIndex(out, table, site).update(folder)
            for start in small:
                place = place or describe(out.location, table, site)[0]
                if (day := Day.of(start, place.longitude)).start in span:
                    found[day].add(_Folder(table, folder))
    return found


def _small_files(out: Store, folder: str) -> Iterator[tuple[Entry, int]]:
    """Each with the start of its span. Files that sunfield did not name are left alone."""
    for entry in list_folder(out, folder):
        if (start := start_of(entry.name)) is not None and not is_compacted(entry.name):
            yield entry, start


def _compact_day(out: Store, writers: _Writers, day: Day, folders: set[_Folder]) -> Compacted:
    if reason := writers.why_unfinished(day):  # So it takes no lease that a stream would wait for.
        return Compacted(unfinished=Counter([reason]))
    try:
        with day_lease(out, writers.site, day).held(wait=False) as held:
            return _compact_held(held, writers, day, folders)
    except (Busy, LeaseLost):
        return Compacted(unfinished=Counter(["another command is writing it"]))


def _compact_held(out: Store, writers: _Writers, day: Day, folders: set[_Folder]) -> Compacted:
    done, ledger = Compacted(), Ledger(out, writers.site)
    if reason := writers.why_unfinished(day):
        return Compacted(unfinished=Counter([reason]))
    note, pruned = DayNote.load(ledger, day), pruned_before(out, writers.site)
    if note and note.lost(out, day, pruned):
        note.outdated().save(
            ledger, day
        )  # A compacted file would pass for those that were deleted.
    with_strays = not writers.streaming()  # A late message may add to those at any time.

    def small(folder: str) -> list[Entry]:
        own = (entry for entry, start in _small_files(out, folder) if start in day.span)
        return [entry for entry in own if with_strays or not is_stray(entry.name)]

    for table, folder in sorted(folders):
        if is_pruned(pruned, table, folder):
            continue
        try:
            if small(folder) and out.exists(target := compacted_path(folder, day)):
                split(out, table, target)  # An earlier run was killed, or rows have been added.
            if not (files := small(folder)):
                continue
            target = compacted_path(folder, day)
            if merge(out, table, files, target, lambda: not writers.why_unfinished(day)):
                done.days, done.files, done.merged = 1, done.files + len(files), done.merged + 1
            else:
                done.unfinished = Counter([_CHANGING])
            if table in TILED:
                TileIndex(out, table, writers.site).update(folder)
        except (Unavailable, LeaseLost):
            raise
        except SunfieldError as error:
            done.problems.append(str(error))
            if note and isinstance(error, Damaged):  # So the next replay makes it again.
                note.outdated().save(ledger, day)
    return done
