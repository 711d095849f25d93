"""The ordered half of a stream: it steps the ticks, writes them, and saves where it is."""

import gc
import time
from collections.abc import Sequence

from ..connectors.kafka.group import Progress
from ..connectors.kafka.publisher import Publisher
from ..connectors.live.checkpoint import Checkpoint, save_checkpoint, shape_of
from ..connectors.live.health_notes import HealthWriter, read_health
from ..connectors.live.reader import Release
from ..connectors.output.day_notes import forget_day
from ..connectors.output.ledger import Ledger
from ..connectors.output.library import DayHarvest, LibraryStore
from ..connectors.output.parquet_sink import LiveSink, StraySink
from ..physics.loop.containment import observe_contained, step_contained
from ..physics.loop.harvest import HARVEST_VERSION, HarvestState
from ..physics.loop.step import Products, State, finish
from ..physics.loop.tick import FrameResult, Tick
from ..physics.numerics.threads import use_one_thread
from ..schemas import snapshot
from ..schemas.clock import MICRO, Day
from ..schemas.inputs import Reject
from ..schemas.messages import encode_result, result_tables
from ..schemas.summary import Summary
from ..schemas.tables import reject_rows
from .live_job import LiveJob

_BROKER_PATIENCE = 20.0
"""Seconds that saving waits for the results to be in their topic."""


class _OpenDay:
    """A day in progress. `tick` is the last one stepped."""

    def __init__(self, job: LiveJob, tick: int, saved: Checkpoint | None = None) -> None:
        self.tick, self.day = tick, Day.of(tick, job.model.site.site.longitude)
        self._model = model = job.model.on(self.day)
        self.shape = shape_of(model)
        saved = saved if saved and saved.shape == self.shape else None
        self.resumed = saved is not None
        store, start = LibraryStore(job.out, model), self.day.start
        self._library = store.open(store.before(self.day))
        self.sink = LiveSink(job.out, model, self.day)
        if saved:
            self.state = State.from_bytes(saved.state)
            harvest = snapshot.loads(saved.harvest, HarvestState, HARVEST_VERSION)
            self.harvest = DayHarvest(store, model, self.day, harvest, saved.labels)
        else:
            self.state = State.fresh(model, self._library, start)
            self.harvest = DayHarvest(store, model, self.day, HarvestState.fresh(model, start))
        forget_day(Ledger(job.out, job.site), self.day)

    def step(self, tick: Tick) -> Products:
        self.state, products = step_contained(self._model, self._library, self.state, tick)
        self.tick = tick.time
        return products

    def settle(self) -> None:
        """Write the day as if it ended here. Later ticks add to it."""
        self.sink.add(finish(self._model, self.state, self.tick))
        self.sink.flush()
        self.harvest.publish("stream")


class Session:
    """Steps a stream's ticks in order, and writes their products.

    Starts at the checkpoint under OUT. `releases` is the number of the next one.
    """

    def __init__(self, job: LiveJob) -> None:
        use_one_thread()
        self._job, saved = job, job.checkpoint()
        self.releases, self._tick, self.ended = saved.releases, saved.tick, False
        self._summary = saved.summary if saved.run == job.run else Summary()
        self._strays: list[Reject] = []
        self._today: _OpenDay | None = None
        if saved.tick is not None and saved.state:
            today = _OpenDay(job, saved.tick, saved)
            self._today = today if today.resumed else None
        self._publisher = Publisher(job.broker, job.group)
        self._health = HealthWriter(job.out_location, job.site, job.run, "stepping")
        self._result = read_health(job.out, job.site, job.run).result

    def close(self) -> None:
        self._publisher.close()

    def note_health(self, now: bool = False) -> None:
        """Keep the note on the last result fresh. Raises SunfieldError if none can be published."""
        self._publisher.check()
        ticks, rejects = self._counts
        facts = {"result": self._result, "tick": self._tick, "ticks": ticks, "rejects": rejects}
        self._health.write(self._publisher.trouble, now, **facts)

    @property
    def _counts(self) -> tuple[int, int]:
        return self._summary.counts.get("ticks", 0), sum(self._summary.rejects.values())

    def catch_up(self, number: int) -> None:
        """Go through the releases before this one again, from the log.

        A runner moves work to another process without sending again what the old one had.
        """
        reader = self._job.reader(self._job.checkpoint())
        try:
            while self.releases < number and not self.ended:
                if release := reader.next(1):
                    frames = release.tick.frames if release.tick else []
                    self.take(
                        release, [observe_contained(self._job.model, frame) for frame in frames]
                    )
                elif not self._job.is_owner():
                    self.ended = True
        finally:
            reader.close()

    def take(self, release: Release, results: Sequence[FrameResult]) -> int:
        """Step one release, and return the number of new rejects. A repeat changes nothing."""
        before, again = sum(self._summary.rejects.values()), release.number < self.releases
        if self.ended or (again and not release.last):
            return 0
        self.releases, tick = max(self.releases, release.number + 1), release.tick
        if release.strays and not again:
            self._strays += release.strays
            self._summary.count_rejects(reject_rows(release.strays))
        if tick and (self._tick is None or tick.time > self._tick):
            self._step(
                Tick.of(tick.time, [*results, *tick.rejects, *tick.skipped], tick.readings), release
            )
        else:
            self._publish(release, None)
        if release.position or release.last:
            self._write(release, save=bool(release.position) and not again)
        if not self.ended:
            self.note_health(now=release.silent)
        return sum(self._summary.rejects.values()) - before

    def _step(self, tick: Tick, release: Release) -> None:
        if not self._today or tick.time not in self._today.day.span:
            if self._today:
                self._today.settle()
                self._today.sink.index()
            self._today = _OpenDay(self._job, tick.time)
            self._summary.count("days")
            gc.collect()  # The last day's references hang in cycles.
        self._summary.counts.setdefault("days", 1)
        products, self._tick = self._today.step(tick), tick.time
        self._summary.count_tick(products.rows, len(products.maps), len(products.nowcasts))
        self._publish(release, products)  # First, as somebody may be waiting for it.
        self._today.sink.add(products)
        self._today.harvest.add(tick)

    def _publish(self, release: Release, products: Products | None) -> None:
        job, result = self._job, None
        if products:
            rows = {
                table: [
                    row
                    for batch in products.rows.get(table, ())
                    for row in batch.drop_columns("time").to_pylist()
                ]
                for table in result_tables(job.model.site)
            }
            result = encode_result(job.site, products.time * MICRO, rows)
            self._result = time.time()
        progress = Progress(job.run, self.releases, self._tick, *self._counts)
        self._publisher.put(result, release.offsets, progress)

    def _write(self, release: Release, save: bool) -> None:
        job, today = self._job, self._today
        if not job.is_owner():
            self.ended = True
            return
        if today and release.silent:
            today.settle()
        elif today:
            today.sink.flush()
        StraySink(job.out, job.model).write(self._strays)
        self._strays = []
        # Results that the broker lacks must be made again after a crash, so save nothing.
        if self._publisher.wait(_BROKER_PATIENCE) and save:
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
            )
            save_checkpoint(job.out, job.site, checkpoint)
        if release.last:
            self.ended = True
            self.note_health(now=True)
            job.end(self._summary)
