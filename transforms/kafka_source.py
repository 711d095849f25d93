"""A Beam source for a site's topics."""

import dataclasses
import time
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.io.restriction_trackers import OffsetRange, OffsetRestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.metrics import Metrics
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Duration, Timestamp

from ..connectors.kafka.group import Group
from ..connectors.live.reader import Release
from ..schemas.errors import SunfieldError, Unavailable
from .live_job import LiveJob, unpack
from .reading import Reading

_AHEAD = 24
"""Releases that may be on their way to the step. Prism has no back-pressure of its own."""
_WAIT, _BURST = 1.0, 0.5
_STUCK_AFTER = 120.0
"""Seconds without room after which the step counts as stalled."""
ENDLESS = 2**62
_BY_HAND = ManualWatermarkEstimator.default_provider()


class _Tap(Reading):
    """A site's releases from the one with this `number` on, at the pace of the step."""

    _job: LiveJob

    def __init__(self, job: LiveJob, number: int) -> None:
        super().__init__(job)
        self.number = self._taken = max(number, self.reader.position.releases)
        self._group: Group | None = None
        self.resumes_at, self._had_room, self._full = number, time.monotonic(), False

    def close(self) -> None:
        super().close()
        if self._group:
            self._group.close()
        self._group = None

    def next(self, wait: float) -> Release | None:
        release, stuck = None, time.monotonic() - self._had_room > _STUCK_AFTER
        stall = "the step takes no ticks in, or its results do not reach the broker" * stuck
        if self.is_asked_to_stop(stall) and self.reader.position.releases >= self.number:
            release = self.reader.stop()
        if not release and not self.over and self._has_room(wait):
            release, self._had_room = self.reader.next(wait), time.monotonic()
        if self.over or not release or (release.number < self.number and not release.last):
            return None  # Or it was given out before this process took the work over.
        self.number, self.over = max(self.number, release.number) + 1, release.last
        return release

    def _has_room(self, wait: float) -> bool:
        """Once it is full, it waits until half is free, as each bundle costs the runner dearly."""
        until = time.monotonic() + wait
        self._full |= self.number - self._taken >= _AHEAD
        while self._full:
            try:
                self._group = self._group or Group(self._job.broker, self._job.group)
                progress = self._group.progress(self._job.run)
            except Unavailable as error:
                self.close()
                self.reader.look_into(error)
                time.sleep(min(wait, 0.5))
                return False
            self._taken = max(self._taken, progress.releases if progress else 0)
            self._full = self.number - self._taken > _AHEAD // 2
            if self._full:
                if time.monotonic() > until:
                    return False
                time.sleep(0.1)
        return True


_taps: dict[str, _Tap] = {}
"""By run. Beam may make a new DoFn for each call, and a tap is costly to open."""


class Numbers(beam.RestrictionProvider):
    """The work is numbers without end. It is never split: one reader must see all partitions."""

    def initial_restriction(self, element: Any) -> OffsetRange:
        return OffsetRange(0, ENDLESS)  # A tap skips those that the checkpoint holds.

    def create_tracker(self, restriction: OffsetRange) -> OffsetRestrictionTracker:
        return _Unsplittable(restriction)

    def restriction_size(self, element: Any, restriction: OffsetRange) -> float:
        return 1.0

    def truncate(self, element: Any, restriction: OffsetRange) -> None:
        """When a runner drains the job, it ends at once. The next one starts at the checkpoint."""


class _Unsplittable(OffsetRestrictionTracker):
    def try_split(self, fraction_of_remainder: float) -> Any:
        return super().try_split(0) if fraction_of_remainder == 0 else None

    def is_bounded(self) -> bool:
        return False


class _ReadLog(beam.DoFn):
    def __init__(self, packed: bytes) -> None:
        self._packed = packed

    @beam.DoFn.unbounded_per_element()
    def process(
        self,
        _: Any,
        tracker: Any = beam.DoFn.RestrictionParam(Numbers()),  # noqa: B008
        watermark: Any = beam.DoFn.WatermarkEstimatorParam(_BY_HAND),  # noqa: B008
    ) -> Iterator[Any]:
        job, number = unpack(self._packed), tracker.current_restriction().start
        tap = _taps.pop(job.run, None)
        if tap and tap.resumes_at != number:
            tap.close()
            tap = None
        if watermark.current_watermark() is None:
            watermark.set_watermark(MIN_TIMESTAMP)
        wait = _WAIT
        try:
            tap = tap or _Tap(job, number)
            until = time.monotonic() + _WAIT
            while time.monotonic() < until and not tap.over:
                if release := tap.next(wait):
                    if not tracker.try_claim(tap.number - 1):
                        return
                    tap.resumes_at = tap.number
                    yield from _emit(job, release, watermark)
                    until, wait = min(until, time.monotonic() + _BURST), 0
                elif not wait:
                    break
            Metrics.gauge("sunfield", "lag").set(tap.reader.lag)
            if tap.over:
                tracker.try_claim(ENDLESS)
            else:
                tracker.defer_remainder(Duration(0))
                _taps[job.run], tap = tap, None
        except SunfieldError as error:
            over = job.give_up(error)
            if not isinstance(error, Unavailable):
                raise
            if over:
                tracker.try_claim(ENDLESS)
            else:  # The broker or the bucket is away as the job begins.
                tracker.defer_remainder(Duration(_WAIT))
        finally:
            if tap:
                tap.close()


def _emit(job: LiveJob, release: Release, watermark: Any) -> Iterator[Any]:
    tick, now = release.tick, watermark.current_watermark()
    if not tick:
        yield TimestampedValue((job.site, release), now)
        return
    Metrics.counter("sunfield", "frames").inc(len(tick.frames) + len(tick.skipped))
    Metrics.counter("sunfield", "samples").inc(sum(part.values.size for part in tick.readings))
    rest = dataclasses.replace(release, tick=dataclasses.replace(tick, frames=[]))
    for part in (*tick.frames, rest):
        yield TimestampedValue((job.site, part), tick.time)
    # Past the window's end, as Flink does not fire at it, and short of the next tick.
    watermark.set_watermark(max(now, Timestamp(tick.time + 0.75 * job.model.site.maps.period)))


class ReadTicks(beam.PTransform):
    """The root of a stream's graph. It gives a site's input, stamped with its ticks.

    The watermark passes a tick's window as soon as the tick closes.

    Parameters
    ----------
    job : LiveJob
        From `open_stream`.

    Examples
    --------
    >>> def input_of(pipeline, job):
    ...     return pipeline | ReadTicks(job)
    """

    def __init__(self, job: LiveJob) -> None:
        super().__init__()
        self._packed = job.pack()

    def expand(self, pipeline: Any) -> Any:
        return pipeline | beam.Impulse() | beam.ParDo(_ReadLog(self._packed))
