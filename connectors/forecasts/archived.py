"""The files of a site's outside forecasts in an archive, and the runs that they hold."""

import contextlib
import tempfile
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from ...physics.intraday.standing import MOST_RUNS, standing
from ...physics.model import SiteModel
from ...schemas.errors import UsageError, Vanished
from ...schemas.inputs import Cause, ForecastRun, Reject
from ...schemas.site import ForecastTable
from ..archive import Archive
from ..output.ledger import digest
from ..storage.store import Entry, Store
from .files import ARRAYS, FAULTS, ZARR, suffix_of
from .runs import RunPart, read_parts, to_runs

_SMALL = 1 << 20
"""Bytes. A larger file of arrays is read a run at a time, and any other file whole."""


@dataclass(frozen=True, order=True)
class ForecastFile:
    """A file of the `forecast` with this id. Its name may tell a time, `named` in microseconds."""

    forecast: str
    path: str
    stamp: str
    size: int
    named: int = 0


@dataclass(frozen=True, order=True)
class ForecastPart:
    """Some of a `file`'s times of issue in seconds, and a digest of what it holds for them.

    A file that cannot be read has none, and a `fault`.
    """

    file: ForecastFile
    issues: tuple[int, ...] = ()
    digest: str = ""
    fault: str = ""

    @property
    def belongs_to_no_day(self) -> bool:
        """Whether neither its content nor its name tells a time, so that no table can hold it."""
        return bool(self.fault) and not self.file.named

    @property
    def finding(self) -> str:
        """What the user is told of a file that belongs to no day, in place of its `reject`."""
        return (
            f'forecast "{self.file.forecast}": {self.file.path} cannot be read, and is left out: '
            f"{self.fault.rstrip('.')}. Mend the file, or move it out of the archive."
        )

    @property
    def reject(self) -> Reject:
        reason = f'the forecast "{self.file.forecast}" cannot be read: {self.fault}'
        return Reject(self.file.named, self.file.path, Cause.UNREADABLE, reason)


def table_of(model: SiteModel, name: str) -> ForecastTable:
    return next(table for table in model.site.forecasts if table.id == name)


def forecast_files(archive: Archive, table: ForecastTable) -> Iterator[ForecastFile]:
    """The files that match its pattern. A Zarr store counts as one, with a stamp for all of it."""
    if not table.files.rstrip("/").lower().endswith(ZARR):
        for entry, named in archive.named_files(table.files, table.timezone):
            yield ForecastFile(table.id, entry.path, entry.stamp, entry.size, named or 0)
        return
    inside = archive.named_files(f"{table.files.rstrip('/')}/*/*", table.timezone)
    stores = {entry.path.rsplit("/", 2)[0]: named for entry, named in inside}
    for path, named in sorted(stores.items()):
        members = [*_members(archive.store, path)]
        stamp, size = digest([(e.path, e.stamp) for e in members]), sum(e.size for e in members)
        yield ForecastFile(table.id, path, stamp, size, named or 0)


def _members(store: Store, folder: str) -> Iterator[Entry]:
    for entry in store.list(folder):
        yield from _members(store, entry.path) if entry.is_folder else [entry]


@contextlib.contextmanager
def _on_disk(store: Store, path: str) -> Iterator[Path]:
    """A file's own path, or that of a copy if it is in a bucket."""
    if not store.in_bucket:
        yield Path(store.locate(path))
        return
    with tempfile.TemporaryDirectory() as folder:
        whole = Path(folder, "copy" + "".join(Path(path).suffixes))
        names = [e.path for e in _members(store, path)] if suffix_of(whole) == ZARR else [path]
        for name in (name for name in names if ".." not in name.split("/")):
            copy = Path(f"{whole}{name.removeprefix(path)}")
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(store.read(name))
        yield whole


def survey_issues(model: SiteModel, store: Store, file: ForecastFile) -> dict[int, str] | str:
    """A digest for each of a file's times of issue, or else why it cannot be read."""
    found = dict[int, str]()
    try:
        for part in _parts(model, store, file, None):
            found[part.time] = digest(found.get(part.time), part.digest)
    except (*FAULTS, UsageError) as error:
        return str(error) or type(error).__name__
    return found


def _parts(
    model: SiteModel, store: Store, file: ForecastFile, issued: Collection[int] | None
) -> Iterator[RunPart]:
    if file.size <= _SMALL or suffix_of(Path(file.path)) not in ARRAYS:
        by_issue = _whole_file(model, store, file)
        yield from (part for time in issued or by_issue for part in by_issue.get(time, ()))
        return
    with _on_disk(store, file.path) as path:
        yield from read_parts(path, model, table_of(model, file.forecast), issued)


@lru_cache(8)
def _whole_file(model: SiteModel, store: Store, file: ForecastFile) -> dict[int, list[RunPart]]:
    found = defaultdict(list)
    with _on_disk(store, file.path) as path:
        for part in read_parts(path, model, table_of(model, file.forecast)):
            found[part.time].append(part)
    return found


def read_runs(
    model: SiteModel, store: Store, issued: int, files: Sequence[ForecastFile]
) -> list[ForecastRun]:
    """One forecast's runs of one time of issue. Raises Vanished if a file has changed."""
    try:
        parts = [part for file in sorted(files) for part in _parts(model, store, file, [issued])]
    except (*FAULTS, UsageError) as error:
        raise Vanished(f"{store}/{files[0].path} has changed while it was read: {error}") from None
    return to_runs(model, table_of(model, files[0].forecast), parts)


class ArchivedRuns:
    """The runs that stand at each of a day's ticks. A run is read when it first does."""

    def __init__(self, model: SiteModel, store: Store, parts: Iterable[ForecastPart]) -> None:
        self._model, self._store = model, store
        self._files = defaultdict[str, dict[int, list[ForecastFile]]](dict)
        for part in parts:
            for time in part.issues:
                self._files[part.file.forecast].setdefault(time, []).append(part.file)
        self._issues = {name: sorted(own) for name, own in self._files.items()}
        self._read: dict[tuple[str, int], list[ForecastRun]] = {}

    def at(self, time: int) -> tuple[ForecastRun, ...]:
        before, self._read = self._read, {}
        for name, issues in self._issues.items():
            known = bisect_right(issues, time - table_of(self._model, name).delay)
            for issued in issues[max(known - MOST_RUNS, 0) : known]:
                self._read[name, issued] = before.get((name, issued)) or read_runs(
                    self._model, self._store, issued, self._files[name][issued]
                )
        return standing(self._model.site, [r for own in self._read.values() for r in own], time)
