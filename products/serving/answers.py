"""What the server answers with, read from OUT as seldom as will keep it fresh."""

import math
import time
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any

import pyarrow as pa

from ...connectors.live.health_notes import SiteHealth, read_health, streamed_sites
from ...connectors.live.newest import Kind, newest_path, read_newest
from ...connectors.live.results import STALE_AFTER, Result, heading, to_json
from ...connectors.storage.store import Store
from ...schemas.clock import Span
from ...schemas.errors import SunfieldError
from ...schemas.tables import TABLES
from ..catalogue import list_sites
from ..flat_files import to_csv
from .memo import Memo
from .search import Series, latest_folders, latest_rows, require_few, rows_between

_FRESH_ON_DISK = 0.05
_FRESH_IN_BUCKET = 1.0
"""Seconds between looks at a stream's newest result, however many clients ask."""
_LISTINGS_LAST = 10
"""Listings and health notes are trusted so many times as long."""
_KEPT = 1024
"""Answers that are remembered: one for each point of a large plant, and to spare."""
_OF_A_TICK = ("fallbacks", "findings", "working", "degraded", "silent", "wrong")
"""The columns of `ticks` that tell of a site's health."""


class NotFound(SunfieldError):
    """OUT holds nothing of what was asked for."""


@dataclass(frozen=True)
class Rows:
    """The rows of one answer, and any `flags` of its own. Only its age changes with time."""

    result: Result
    flags: tuple[str, ...] = ()

    @cached_property
    def table(self) -> pa.Table:
        return next(iter(self.result.tables.values()))

    @cached_property
    def json(self) -> bytes:
        return to_json(self.table)

    @cached_property
    def facts(self) -> tuple[int, int, int]:
        """Its time, its longest lead, and its rows' flags."""
        return self.result.time, self.result.horizon, self.result.bits

    def csv(self, head: dict[str, Any]) -> str:
        """Each row bears its own age, and whether it is stale, since a file loses the headers."""
        rows = self.table.to_pandas()
        age = (time.time() - rows.time.astype("int64") / 1e6).round(1)
        return to_csv(rows.assign(age=age, stale=age > head["stale_after"]))


def _newest(*results: Result | None) -> Result | None:
    """Of two with one time, the first."""
    return max(filter(None, results), key=lambda one: one.time, default=None)


class Answers:
    """Reads OUT for a server. Any thread may call it. It writes nothing."""

    def __init__(self, store: Store) -> None:
        self.store, self._memo, self._rows = store, Memo(_KEPT), Memo(_KEPT)
        self.fresh = _FRESH_IN_BUCKET if store.in_bucket else _FRESH_ON_DISK
        self.listed = _LISTINGS_LAST * self.fresh

    def sites(self) -> list[str]:
        def find() -> list[str]:
            there = [table for table in self.store.names("") if table in TABLES]
            stored = {name for table in there for name in list_sites(self.store, table)}
            return sorted(stored | {*streamed_sites(self.store)})

        return self._memo.recent("sites", self.listed, find)

    def require(self, site: str) -> None:
        if site not in (sites := self.sites()):
            raise NotFound(f'no site is called "{site}". There are: {", ".join(sites) or "none"}')

    def stream_health(self, site: str) -> SiteHealth | None:
        """None for a site that has only been replayed."""
        found = self._memo.recent(
            ("health", site), self.listed, partial(read_health, self.store, site)
        )
        return found if found.run else None

    def heading(self, site: str, tick: int, horizon: int, bits: int) -> dict[str, Any]:
        """The site, time, age and flags of an answer."""
        live, health = self._of_stream(site, "present")[1], self.stream_health(site)
        head = heading(site, tick, live.stale_after if live else STALE_AFTER, horizon, bits)
        head["flags"] += ["unwell"] * bool(health and health.problem)
        return head

    def health(self, site: str) -> dict[str, Any]:
        """The age of the site's newest tick, what was amiss in it, and how its stream is doing."""
        self.require(site)
        results = self._of_stream(site, "present")[1], self._stored(site, "ticks", "present")[1]
        stream = self.stream_health(site)
        found: dict[str, Any] = {"site": site, "time": None, "age": None, "flags": ["stale"]}
        if newest := _newest(*results):
            found = self.heading(site, newest.time, 0, 0)
            for row in newest.tables["ticks"].to_pylist() if "ticks" in newest.tables else ():
                found |= {name: row.get(name) or [] for name in _OF_A_TICK}
        problem = stream.problem if stream else ""
        return found | {"problem": problem, "stream": stream and asdict(stream)}

    def version(self, site: str, table: str) -> object:
        """What changes whenever the site's newest rows of this table may have."""
        streamed = [self._of_stream(site, kind)[0] for kind in ("present", "nowcast")]
        return streamed, self._listing(site, table)

    def latest(self, series: Series, kind: Kind, end: float = math.inf) -> Rows:
        """The last nowcast before `end`, or the last present values. Raises NotFound.

        Where there is no nowcast, the present values stand in for it, with a flag.
        """
        self.require(series.site)
        find = partial(self._latest_or_present, series, kind, end)
        if math.isinf(end):
            found = self._rows.get((series, kind), self.version(series.site, series.table), find)
        else:
            found = find()
        if not found:
            raise self._none_of(series, "yet" if math.isinf(end) else "up to this time")
        return found

    def between(self, series: Series, span: Span) -> Rows:
        """A period's rows, as far as the tables have them. Raises NotFound."""
        self.require(series.site)
        if not (found := rows_between(self.store, series, span)):
            raise self._none_of(series, "in this period")
        return Rows(found)

    def _none_of(self, series: Series, when: str) -> NotFound:
        which = "".join(f' with the {name} "{value}"' for name, value in series.values.items())
        return NotFound(f'"{series.site}" has no rows of {series.table}{which} {when}')

    def _latest_or_present(self, series: Series, kind: Kind, end: float) -> Rows | None:
        # One look for both, or a first nowcast that came in between would pass for none.
        made = [self._of_stream(series.site, one)[1] for one in ("present", "nowcast")]
        if kind == "nowcast" and (found := self._latest(series, kind, end, made)):
            return Rows(found)
        found = self._latest(replace(series, lead=0), "present", end, made)
        return Rows(found, ("no_forecast",) * (kind == "nowcast")) if found else None

    def _latest(
        self, series: Series, kind: Kind, end: float, made: list[Result | None]
    ) -> Result | None:
        """The later of what a stream has last `made` and what the tables hold."""

        def own(result: Result | None) -> Result | None:
            part = result and result.only(series.table, **series.values)
            wanted = part and part.tables and (kind == "present" or part.horizon)
            return part if wanted and part and part.time < end else None

        streamed = _newest(*map(own, made))
        stamp, newest = self._stored(series.site, series.table, kind)
        stored, search = own(newest), partial(latest_rows, self.store, series, kind, end)
        if newest and not stored and not (streamed and streamed.time >= newest.time):
            key = "search", series, kind
            stored = self._rows.get(key, stamp, search) if math.isinf(end) else search()
        found = _newest(stored, streamed)
        require_few(len(found.tables[series.table]) if found else 0)
        return found

    def _of_stream(self, site: str, kind: Kind) -> tuple[object, Result | None]:
        """A stream's newest result, after what stands for its content."""
        look = partial(self.store.entry, newest_path(site, kind))
        stamp = self._memo.recent(("entry", site, kind), self.fresh, look)
        read = partial(read_newest, self.store, site, kind)
        return stamp, self._memo.get(("streamed", site, kind), stamp, read)

    def _listing(self, site: str, table: str) -> int:
        """A checksum of the listings of a table's last dates."""

        def look() -> int:
            folders = latest_folders(self.store, site, table)
            return hash(tuple(entry for folder in folders for entry in self.store.list(folder)))

        return self._memo.recent(("listing", site, table), self.listed, look)

    def _stored(self, site: str, table: str, kind: Kind) -> tuple[int, Result | None]:
        """All rows of the table's newest tick of this kind, after the table's checksum."""
        stamp, read = self._listing(site, table), partial(latest_rows, self.store)
        return stamp, self._memo.get(
            ("stored", site, table, kind), stamp, partial(read, Series(site, table), kind)
        )
