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
from ..schemas.errors import Unavailable
from .live_job import LiveJob, unpack

_AHEAD = 24
"""Releases that may be on their way to the step. Prism has no back-pressure of its own."""
_WAIT, _BURST, _NOTES_EVERY = 1.0, 0.5, 1.0
_ENDLESS = 2**62
_BY_HAND = ManualWatermarkEstimator.default_provider()


class _Tap:
    """A reader that keeps pace with the step, and heeds the notes under OUT."""

    def __init__(self, job: LiveJob, number: int) -> None:
        self._job, self.reader = job, job.reader(job.checkpoint())
        self.number = self._taken = max(number, self.reader.position.releases)
        self._group: Group | None = None
        self._noted, self.resumes_at = 0.0, number
        self.over = job.ended() is not None

    def close(self) -> None:
        self.reader.close()
        if self._group:
            self._group.close()
        self._group = None

    def next(self, wait: float) -> Release | None:
        release = None
        if time.monotonic() - self._noted > _NOTES_EVERY:
            self._noted, self.over = time.monotonic(), self.over or not self._job.is_owner()
            if self._job.is_asked_to_stop() and self.reader.position.releases >= self.number:
                release = self.reader.stop()
        if not release and not self.over and self._has_room(wait):
            release = self.reader.next(wait)
        if self.over or not release or (release.number < self.number and not release.last):
            return None  # Or it was given out before this process took the work over.
        self.number, self.over = max(self.number, release.number) + 1, release.last
        return release

    def _has_room(self, wait: float) -> bool:
        until = time.monotonic() + wait
        while self.number - self._taken >= _AHEAD:
            try:
                self._group = self._group or Group(self._job.broker, self._job.group)
                progress = self._group.progress(self._job.run)
            except Unavailable:
                self.close()
                time.sleep(min(wait, 0.5))
                return False
            self._taken = max(self._taken, progress.releases if progress else 0)
            if self.number - self._taken >= _AHEAD:
                if time.monotonic() > until:
                    return False
                time.sleep(0.05)
        return True


_taps: dict[str, _Tap] = {}
"""By run. Beam may make a new DoFn for each call, and a tap is costly to open."""


class _Numbers(beam.RestrictionProvider):
    """The work is the releases' numbers. It is never split: one reader must see all partitions."""

    def initial_restriction(self, element: Any) -> OffsetRange:
        return OffsetRange(0, _ENDLESS)  # A tap skips those that the checkpoint holds.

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
        tracker: Any = beam.DoFn.RestrictionParam(_Numbers()),  # noqa: B008
        watermark: Any = beam.DoFn.WatermarkEstimatorParam(_BY_HAND),  # noqa: B008
    ) -> Iterator[Any]:
        job, number = unpack(self._packed), tracker.current_restriction().start
        tap = _taps.pop(job.run, None)
        if tap and tap.resumes_at != number:
            tap.close()
            tap = None
        tap = tap or _Tap(job, number)
        if watermark.current_watermark() is None:
            watermark.set_watermark(MIN_TIMESTAMP)
        until, wait = time.monotonic() + _WAIT, _WAIT
        try:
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
                tracker.try_claim(_ENDLESS)
            else:
                tracker.defer_remainder(Duration(0))
                _taps[job.run], tap = tap, None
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
    """Gives each Release and its frames, keyed by the site and stamped with their tick.

    The watermark passes a tick's window as soon as the tick closes.
    """

    def __init__(self, job: LiveJob) -> None:
        super().__init__()
        self._packed = job.pack()

    def expand(self, pipeline: Any) -> Any:
        return pipeline | beam.Impulse() | beam.ParDo(_ReadLog(self._packed))
