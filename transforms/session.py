"""The ordered half of a stream: it steps the ticks, publishes results, and saves where it is."""

import contextlib
import gc
import itertools
import math
import time
from collections.abc import Iterator, Sequence

from ..connectors.kafka.group import Progress
from ..connectors.live.checkpoint import Checkpoint, save_checkpoint, shape_of
from ..connectors.live.health_notes import HealthWriter, read_health
from ..connectors.live.newest import NewestWriter
from ..connectors.live.reader import Release
from ..connectors.live.results import Result
from ..connectors.output.day_leases import LingeringLease, day_lease
from ..connectors.output.library import DayHarvest, LibraryStore
from ..connectors.output.parquet_sink import StraySink
from ..connectors.storage.leases import Busy
from ..physics.intraday.standing import standing
from ..physics.loop.containment import observe_contained, step_contained
from ..physics.loop.harvest import HARVEST_VERSION, HarvestState
from ..physics.loop.step import Products, State, finish
from ..physics.loop.tick import FrameResult, Tick
from ..physics.numerics.threads import use_one_thread
from ..schemas import snapshot
from ..schemas.clock import MICRO, Day
from ..schemas.failures import Failure
from ..schemas.inputs import Reject
from ..schemas.messages import encode_result, result_tables
from ..schemas.summary import UNDONE, Summary
from ..schemas.tables import reject_rows
from .elements import TickKey, TickProducts
from .failure_log import FailureLog
from .live_job import SiteJob
from .tick_writer import LiveDay, LiveTurn, write_tick

_BROKER_PATIENCE = 20.0
"""Seconds that saving waits for the results to be in their topic."""
_UNWELL_FOR = 900.0
"""Seconds after a failure for which the site is unwell. The alert rule waits for 300."""
_STREAMED = "stream"
"""Stands for the input of a day that a stream has added to the library."""


class _OpenDay:
    """A day in progress. `tick` is the last one stepped."""

    def __init__(self, job: SiteJob, tick: int, saved: Checkpoint | None = None) -> None:
        self.tick, self.day = tick, Day.of(tick, job.model.site.site.longitude)
        self._model = model = job.model.on(self.day)
        self.shape = shape_of(model)
        saved = saved if saved and saved.shape == self.shape else None
        self.resumed = saved is not None
        self._store = store = LibraryStore(job.out, model)
        self._library, start = store.open(store.before(self.day)), self.day.start
        self.lease = LingeringLease(day_lease(job.out, job.site, self.day))
        self.tables, self.log = LiveDay(model, self.day, self.lease), FailureLog(job.site)
        if saved:
            self.state = State.from_bytes(saved.state)
            harvest = snapshot.loads(saved.harvest, HarvestState, HARVEST_VERSION)
            self.harvest = DayHarvest(store, model, self.day, harvest, saved.labels)
        else:
            self.state = State.fresh(model, self._library, start)
            self.harvest = DayHarvest(store, model, self.day, HarvestState.fresh(model, start))

    def step(self, tick: Tick) -> Products:
        self.state, products = step_contained(self._model, self._library, self.state, tick)
        self.tick = tick.time
        if self._store.lost:  # It goes on without those files.
            self._library = self._store.open(self._store.before(self.day))
        return self._store.with_losses(products)

    def element(self, products: Products, last: bool = False) -> TickProducts:
        key = TickKey(self._model.site.site.id, products.time, LiveTurn(self.tables, last))
        return key, products

    def settle(self) -> Iterator[TickProducts]:
        """Give and harvest the day as if it ended here. Later ticks add to it."""
        yield self.element(finish(self._model, self.state, self.tick), last=True)
        with self.lease.held():
            earlier = self._store.index(self.day.date) if self.harvest.failure else None
            if not earlier or earlier.fingerprint == _STREAMED:
                self.harvest.publish(_STREAMED)


class Session:
    """Steps a stream's ticks in order, from the checkpoint under OUT on.

    `releases` is the number of the next one. `steps` and `steps_up_to` give the products, and go on
    once a sink has taken them. `take` writes them as tables.
    """

    def __init__(self, job: SiteJob) -> None:
        use_one_thread()
        self._job, saved = job, job.checkpoint()
        self.releases, self._tick, self.ended = saved.releases, saved.tick, False
        self._summary = saved.summary if saved.run == job.run else Summary()
        self._strays: list[Reject] = []
        self._forecasts = saved.forecasts
        self._today: _OpenDay | None = None
        if saved.tick is not None and saved.state:
            today = _OpenDay(job, saved.tick, saved)
            self._today = today if today.resumed else None
        self._publisher = job.publisher()
        self._newest = NewestWriter(job.out_location, job.site)
        self._mqtt = job.mqtt.publisher(job.site) if job.mqtt else None
        self._health = HealthWriter(job.out_location, job.site, job.run, "stepping")
        self._result = read_health(job.out, job.site, job.run).result
        self._failure, self._failed_at = "", -math.inf

    def close(self) -> None:
        if self._today:
            self._today.lease.release()
        for outlet in (self._publisher, self._newest, self._mqtt):
            if outlet:
                outlet.close()

    def note_health(self, now: bool = False) -> None:
        """Keep the note on the last result fresh. Raises SunfieldError if none can be published."""
        if self._publisher:
            self._publisher.check()
        ticks, rejects = self._counts
        facts = {"result": self._result, "tick": self._tick, "ticks": ticks, "rejects": rejects}
        failure = self._failure if time.monotonic() - self._failed_at < _UNWELL_FOR else ""
        stall = self._publisher.trouble if self._publisher else ""
        mqtt = self._mqtt.trouble if self._mqtt else ""
        self._health.write(stall, now, failure=failure, mqtt=mqtt, **facts)

    @property
    def progress(self) -> Progress:
        return Progress(self._job.run, self.releases, self._tick, *self._counts)

    @property
    def rejects(self) -> int:
        """How many inputs this job has rejected."""
        return sum(self._summary.rejects.values())

    @property
    def _counts(self) -> tuple[int, int]:
        return self._summary.counts.get("ticks", 0), self.rejects

    def take(self, release: Release, results: Sequence[FrameResult]) -> int:
        """Step and write one release, and return the number of new rejects."""
        before = self.rejects
        for element in self.steps(release, results):
            write_tick(element)
        return self.rejects - before

    def steps_up_to(self, number: int) -> Iterator[TickProducts]:
        """Go through the releases before this one again, from the log.

        A runner moves work to another process without sending again what the old one had.
        """
        job = self._job
        with contextlib.closing(job.reader(job.checkpoint())) as reader:
            while self.releases < number and not self.ended:
                if release := reader.next(1):
                    frames = release.tick.frames if release.tick else []
                    yield from self.steps(
                        release, [observe_contained(job.model, f) for f in frames]
                    )
                elif not job.is_owner():
                    self.ended = True

    def steps(self, release: Release, results: Sequence[FrameResult]) -> Iterator[TickProducts]:
        """Step one release. A repeat changes nothing."""
        again, failed_at = release.number < self.releases, self._failed_at
        if self.ended or (again and not release.last):
            return
        self.releases, tick = max(self.releases, release.number + 1), release.tick
        if release.strays and not again:
            self._strays += release.strays
            self._summary.count_rejects(reject_rows(release.strays))
        if tick and (self._tick is None or tick.time > self._tick):
            parts = [*results, *tick.rejects, *tick.skipped]
            runs = *self._forecasts, *tick.forecasts
            self._forecasts = runs = standing(self._job.model.site, runs, tick.time)
            yield from self._step(Tick.of(tick.time, parts, tick.readings, runs), release)
        else:
            self._publish(release, None)
        if release.position or release.last:
            yield from self._save(release, bool(release.position) and not again)
        if not self.ended:
            self.note_health(now=release.silent or self._failed_at - failed_at > _UNWELL_FOR)

    def _step(self, tick: Tick, release: Release) -> Iterator[TickProducts]:
        if not self._today or tick.time not in self._today.day.span:
            if self._today:
                yield from self._today.settle()
                self._today.lease.release()
            self._today = _OpenDay(self._job, tick.time)
            self._summary.count("days")
            gc.collect()  # The last day's references hang in cycles.
        self._summary.counts.setdefault("days", 1)
        today = self._today
        products, self._tick = today.step(tick), tick.time
        self._summary.count_tick(products.rows, len(products.maps), len(products.nowcasts))
        self._publish(release, products)  # First, as somebody may be waiting for it.
        yield today.element(products)
        before = today.harvest.failure
        today.harvest.add(tick)
        missed = [today.harvest.failure] if today.harvest.failure is not before else []
        self._note(today, [*products.failures, *filter(None, missed), *today.tables.losses()])

    def _note(self, today: _OpenDay, failures: list[Failure]) -> None:
        if failures:
            today.log.add(failures)
            self._failure, self._failed_at = str(failures[0]), time.monotonic()
            self._summary.counts[f"{UNDONE}{self._job.site} {today.day}"] = 1
            self._summary.examples[UNDONE] = self._failure

    def _publish(self, release: Release, products: Products | None) -> None:
        job, message = self._job, None
        if products:
            self._result, result = time.time(), Result.of(job.model.site, products)
            self._newest.put(result)
            if self._mqtt:
                self._mqtt.put(result)
        if not self._publisher:
            return
        if products:
            rows = {
                table: [
                    row
                    for batch in products.rows.get(table, ())
                    for row in batch.drop_columns("time").to_pylist()
                ]
                for table in result_tables(job.model.site)
            }
            message = encode_result(job.site, products.time * MICRO, rows)
        self._publisher.put(message, release.offsets, self.progress)

    def _write_strays(self, wait: bool) -> None:
        """Those of a day that another command is writing stay for later, unless it is to `wait`."""
        job, today, longitude = self._job, self._today, self._job.model.site.site.longitude
        strays, self._strays = sorted(self._strays), []
        for day, group in itertools.groupby(
            strays, lambda one: Day.of(one.time // MICRO, longitude)
        ):
            own = [*group]
            if today and day != today.day:
                today.lease.release()
            lease = today.lease if today and day == today.day else day_lease(job.out, job.site, day)
            try:
                with lease.held(wait) as out:
                    StraySink(out, job.model).write(own)
            except Busy:
                self._strays += own

    def _save(self, release: Release, save: bool) -> Iterator[TickProducts]:
        job, today = self._job, self._today
        if not job.is_owner():
            self.ended = True
            return
        if today and release.silent:
            yield from today.settle()
        elif today:
            today.tables.flush()
        self._write_strays(wait=release.last)
        # What the broker or `rejects` lacks must be made again after a crash, so save nothing.
        published = not self._publisher or self._publisher.wait(_BROKER_PATIENCE)
        if published and save and not self._strays:
            checkpoint = Checkpoint(
                job.run,
                self._summary,
                self.releases,
                release.position,
                self._tick,
                today.shape if today else "",
                today.state.to_bytes() if today else b"",
                snapshot.dumps(today.harvest.state, HARVEST_VERSION) if today else b"",
                today.harvest.labels if today else (),
                self._forecasts,
            )
            save_checkpoint(job.out, job.site, checkpoint)
        if release.last:
            self.ended = True
            if today:
                today.lease.release()
            self._newest.finish()  # The command may leave as soon as it has the job's end.
            if self._mqtt:
                self._mqtt.finish()
            self.note_health(now=True)
            job.end(self._summary)
