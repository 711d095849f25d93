"""A replay's sink: it writes each day's products as tables, and notes the day as done."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import apache_beam as beam
import pyarrow as pa

from ..connectors.live.health_notes import read_health
from ..connectors.output.compacting_sink import CompactingSink
from ..connectors.output.compaction import SETTLING
from ..connectors.output.day_files import date_folders
from ..connectors.output.day_inputs import stored_ticks
from ..connectors.output.day_leases import day_lease
from ..connectors.output.day_notes import DayNote, forget_day
from ..connectors.output.ledger import Ledger
from ..connectors.output.parquet_sink import DaySink
from ..connectors.storage.leases import Busy, Lease
from ..connectors.storage.store import Store
from ..physics.loop.step import Products
from ..schemas.clock import Span
from ..schemas.errors import SunfieldError
from ..schemas.failures import Failure
from ..schemas.summary import UNDONE, Summary
from ..schemas.tables import TABLES
from .elements import TickProducts
from .failure_log import FailureLog
from .job import DayInput, Job
from .keeping import Present, gone_inputs, kept_summary, mark_kept
from .staleness import is_current, mixes_sites, unchanged_files, window_of


@dataclass(frozen=True)
class DayStart:
    """What a day is computed from: digests of its `sources`, its inputs, and its `ticks`."""

    item: DayInput
    sources: dict[str, str]
    present: dict[str, Present]
    ticks: list[int]
    job: Job
    """It comes with the products, as Flink fuses no transform that has a side input."""


class Turn(NamedTuple):
    """The `number` of a day's products, counted from 0. The first bring the day's `start`."""

    number: int
    start: DayStart | None
    last: bool


@dataclass(frozen=True)
class Decision:
    """What OUT needs of a day. If that is nothing, `settled` is the day's summary.

    If some of its inputs are `gone`, the `stored` ticks stay, and only the others are added.
    """

    settled: Summary | None = None
    gone: str = ""
    stored: set[int] = field(default_factory=set)


def lease_of(item: DayInput, job: Job) -> Lease:
    """The day's lease. Raises Busy for the day of a live stream, which would have to wait."""
    if item.day.end > time.time():
        health = read_health(job.unclaimed, job.site)
        if health.is_running and (health.tick or 0) in item.day.span:
            raise Busy(f"a stream is writing {item.day}. Give --end to leave that day to it.")
    return day_lease(job.out, job.site, item.day)


def decide(start: DayStart, job: Job, out: Store) -> Decision:
    """Look at what OUT has of a day. The caller holds the day's lease."""
    item, ledger = start.item, Ledger(out, job.site)
    note = DayNote.load(ledger, item.day)
    if note and is_current(item, job, note, start.sources["library"]):
        return Decision(skipped(Summary(**note.summary)))
    if not (gone := gone_inputs(item, job, out, start.present)):
        return Decision()
    stored = stored_ticks(out, job.site, item.day, job.model.site.maps.period)[0]
    other_site = note and stored and note.sources.get("site") not in (None, start.sources["site"])
    if not other_site and any(tick in job.window for tick in {*start.ticks} - stored):
        return Decision(None, gone, stored)
    if note and note.begun:  # Nothing will finish it, and `compact` would wait for that.
        forget_day(ledger, item.day)
    return Decision(mark_kept(item, job, out, gone))


def skipped(summary: Summary) -> Summary:
    return Summary.merge([summary, Summary({"days_skipped": 1})])


def undone(item: DayInput, failure: Failure) -> Summary:
    return Summary({f"{UNDONE}{item.site} {item.day}": 1}, examples={UNDONE: str(failure)})


class DayWriter:
    """Writes one day's products, while it holds the day's lease.

    After products with a failure it only adds rows that are lacking, and the day stays stale.
    """

    def __init__(self, start: DayStart, job: Job, lease: Lease) -> None:
        self._start, self._job, self._item = start, job, start.item
        self._out = lease.acquire()
        self._ledger, self._summary = Ledger(self._out, job.site), Summary()
        self._failure: Failure | None = None
        self._ticks: list[pa.RecordBatch] = []
        self._decision = decide(start, job, self._out)
        if not self._decision.settled:
            self._begin()

    def _begin(self) -> None:
        item, job, gone = self._item, self._job, self._decision.gone
        note, self._window = DayNote.load(self._ledger, item.day), window_of(item, job)
        self._mixes = mixes_sites(item, job, note)
        whole = self._window == Span() and not (gone or job.again)
        earlier = unchanged_files(item, job, note) if whole else {}
        self._writes_all = self._window == Span() and not (gone or earlier)
        model = job.model.on(item.day)
        finished = self._window == Span() and not gone and item.day.end + SETTLING < time.time()
        self._sink = (
            CompactingSink(self._out, model, item.day, earlier)
            if finished and model.site.output.compacted
            else DaySink(self._out, model, item.day, self._window, earlier)
        )
        if gone:
            forget_day(self._ledger, item.day)
            self._sink.spare(item.day.start)
        else:
            DayNote(begun=True).save(self._ledger, item.day)

    def add(self, products: Products, last: bool) -> None:
        if self._decision.settled:
            return
        if products.failures:
            self._failure = self._failure or products.failures[0]
            self._sink.spare(products.time)
        if last or products.time not in self._decision.stored:
            self._sink.add(products)
            if not last and products.time in self._window:
                made = len(products.maps), len(products.nowcasts)
                self._summary.count_products(products.rows, *made)
                self._ticks += products.rows.get("ticks", ())

    def abandon(self) -> None:
        if not self._decision.settled:
            self._sink.abandon()

    def close(self) -> Summary:
        if self._decision.settled:
            return self._decision.settled
        item, sink, summary, gone = self._item, self._sink, self._summary, self._decision.gone
        sink.close()
        summary.count_inputs(self._ticks)
        summary.count("days", int(bool(summary.counts)))
        counters = summary.counts | {"rejects": sum(summary.rejects.values())}
        for counter, number in counters.items():
            beam.metrics.Metrics.counter("sunfield", counter).inc(number)
        if failure := self._failure or next(iter([] if self._writes_all else sink.damaged), None):
            return Summary.merge([summary, undone(item, failure)])
        if gone:
            return Summary.merge([summary, kept_summary(item, gone)])
        checksums = [sink.checksums[path] for path in sink.written]
        files = [*sink.written, *sink.merged, *sink.places, *sink.withheld]
        DayNote(self._start.sources, files, checksums, vars(summary)).save(self._ledger, item.day)
        if summary.counts["days"] and self._mixes:
            summary.findings.append(
                f"{item.day}: the rows outside --start and --end are from another site file. "
                "Replay the whole day to replace them."
            )
        if left := self._left_out():
            summary.findings.append(
                f"[output] leaves out tables that OUT has for these days: {', '.join(left)} stay "
                "as an earlier run wrote them. Prune them if they are of no more use."
            )
        return summary

    def _left_out(self) -> list[str]:
        """The tables that hold files of this day's dates, and that are no longer written."""
        output, site, span = self._job.model.site.output, self._job.site, self._item.day.span
        return [
            table
            for table in TABLES
            if table != "trough"
            and not output.has(table)
            and any(map(self._out.names, date_folders(table, site, span)))
        ]


class WriteDay(beam.DoFn):
    """Gives a Summary for each day. If a day cannot be written it is undone, and others go on."""

    def start_bundle(self) -> None:
        self._lease: Lease | None = None
        self._writer: DayWriter | None = None
        self._next = 0

    def process(self, element: TickProducts) -> Iterator[Summary]:
        (key, products), turn = element, element[0].bookkeeping
        if not isinstance(turn, Turn) or turn.number != self._next:
            raise SunfieldError(_OUT_OF_ORDER)
        self._next = 0 if turn.last else turn.number + 1
        try:
            if turn.start:
                self._item, job = turn.start.item, turn.start.job
                self._lease = lease_of(self._item, job)
                self._writer = DayWriter(turn.start, job, self._lease)
            if self._writer:
                self._writer.add(products, turn.last)
            summaries = [self._writer.close()] if self._writer and turn.last else []
        except Exception as error:
            failure = Failure.of("writing", error)
            FailureLog(f"{key.site} {self._item.day}").add([failure])
            summaries = [undone(self._item, failure)]
        if summaries:
            self.teardown()
        yield from summaries

    def finish_bundle(self) -> None:
        if self._next:
            raise SunfieldError(_OUT_OF_ORDER)

    def teardown(self) -> None:
        if writer := getattr(self, "_writer", None):
            with contextlib.suppress(OSError):  # The disk that made it fail may still be full.
                writer.abandon()
        if lease := getattr(self, "_lease", None):
            lease.release()
        self._lease = self._writer = None


_OUT_OF_ORDER = (
    "WriteDays needs all of each day's products in order. "
    "Attach it to ComputeDays itself, with no filter or shuffle between them."
)


class WriteDays(beam.PTransform):
    """Writes a replay's products as tables under OUT, and gives a Summary for each day.

    A day that it has written is current, so a later ComputeDays leaves it out.

    Examples
    --------
    >>> from sunfield.pipelines.replay import ComputeDays, OpenSites, SurveyArchive
    >>> with beam.Pipeline("FnApiRunner") as pipeline:
    ...     jobs = pipeline | OpenSites("demo/archive/site.toml", "demo/out")
    ...     _ = jobs | SurveyArchive() | ComputeDays(jobs) | WriteDays()
    """

    def expand(self, products: beam.PCollection) -> beam.PCollection:
        return products | beam.ParDo(WriteDay())
