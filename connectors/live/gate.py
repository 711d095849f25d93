"""Decides when a tick closes.

Its only clock is the broker's, as the log records it, so reading the log again decides the same.
It holds no message, only where each one is. docs/streaming.md gives its rules.
"""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from ...schemas.clock import DAY, HOUR, MICRO, nearest_tick
from ...schemas.site import Site

LEAP = HOUR
"""Seconds between ticks that may be a clock gone wrong."""
DOUBT = 60.0
"""Seconds beyond `patience` in which others can bear out a leap."""
LONE_LEAP = 2 * DAY
"""Seconds that one source may leap while the others stay silent, as over a night."""
BATCH_PATIENCE = 300.0
"""Seconds that a producer may take to go on with a batch, as after a crash."""
MOST_OPEN = 2000
"""Ticks, and MOST_HELD messages, beyond which the oldest tick closes without waiting."""
MOST_HELD = 20_000
_WEIGHTS = {"camera": 1.0, "logger": 1.1}
"""Where one camera and one logger disagree about the time, the logger is believed."""


@dataclass(frozen=True)
class Held:
    """Where a message is in the log, and its checksum."""

    partition: str
    offset: int
    digest: int


@dataclass
class Source:
    """A camera or a logger. `stamp`, in microseconds, is of its latest message.

    That came at `heard`, `gap` seconds after the one before. A source is `doubted` from when it
    leapt ahead alone until it is back.
    """

    stamp: int
    heard: float
    gap: float
    doubted: bool = False


@dataclass
class Batch:
    """Messages that a producer announced for one tick."""

    name: str
    missing: int
    heard: float


@dataclass
class OpenTick:
    """A tick that is still waiting for input.

    `latest` is its highest stamp. `heard` is when a source last got further in it.
    """

    time: int
    opened: float
    heard: float
    latest: int = 0
    held: list[Held] = field(default_factory=list)
    sources: list[str] = field(default_factory=list)
    batches: dict[str, Batch] = field(default_factory=dict)


@dataclass
class GateState:
    """All that the gate remembers.

    `closed` is the last tick let through, and `heard` its `heard`.
    """

    closed: int | None = None
    heard: float = 0.0
    quiet_at: float = math.inf
    ticks: list[OpenTick] = field(default_factory=list)
    sources: dict[str, Source] = field(default_factory=dict)


@dataclass(frozen=True)
class Verdict:
    """A `tick` that closed, or that is not `believed`. With none, the site has fallen silent."""

    tick: OpenTick | None = None
    believed: bool = True


class Gate:
    """Collects messages by tick, and decides when each tick closes.

    Sources are named `camera <id>` and `logger <id>`. Each `now` is the broker's time.
    """

    def __init__(self, site: Site, state: GateState) -> None:
        self.state, self._period, self._patience = state, site.maps.period, site.stream.patience
        self._periods = {f"camera {camera.id}": camera.period for camera in site.recorders} | {
            f"logger {logger.id}": logger.period
            for logger in site.loggers
            if site.sensors_of(logger.id)
        }
        self._spans = {f"camera {one.id}": [one.span] for one in site.recorders} | {
            f"logger {logger.id}": [one.span for one in site.sensors_of(logger.id)]
            for logger in site.loggers
        }
        state.sources = {name: s for name, s in state.sources.items() if name in self._periods}
        self._held = sum(len(tick.held) for tick in state.ticks)

    def is_late(self, time: int) -> bool:
        return self.state.closed is not None and time <= self.state.closed

    def has(self, time: int, digest: int) -> bool:
        return any(held.digest == digest for tick in self._find(time) for held in tick.held)

    def count(self, now: float, time: int, producer: str, name: str, size: int) -> None:
        """One message of a batch has come. A new batch takes the place of its producer's last."""
        if not self.is_late(time):
            batches = self._open(now, time).batches
            old = batches.get(producer)
            batches[producer] = Batch(
                name, (old.missing if old and old.name == name else size) - 1, now
            )

    def admit(self, now: float, held: Held, source: str | None, stamps: Sequence[int]) -> None:
        """Add a message with these ascending stamps, none of them late, to its ticks."""
        before = self.state.sources.get(source or "")
        for time, stamp in {nearest_tick(stamp, self._period): stamp for stamp in stamps}.items():
            tick = self._open(now, time)
            tick.held.append(held)
            self._held += 1
            if source and (source not in tick.sources or not before or stamp > before.stamp):
                tick.heard, tick.latest = now, max(tick.latest, stamp)
            if source and source not in tick.sources:
                tick.sources.append(source)
        if source:
            usual, stamp = max(self._periods[source], self._period), stamps[-1]
            gap = now - before.heard if before else usual * _on_time(stamp / MICRO, now)
            away = stamp / MICRO - (self.state.closed or 0) > LEAP
            doubted = bool(before and before.doubted and away)
            self.state.sources[source] = Source(stamp, now, min(gap, usual), doubted)

    def stir(self, now: float) -> None:
        """Something was rejected, and is to be written even if no tick follows."""
        if math.isinf(self.state.quiet_at):
            self.state.quiet_at = now + self._patience + 1

    def amid_batch(self, now: float) -> bool:
        waited = now - self._patience
        return any(self._blocked(tick) - BATCH_PATIENCE > waited for tick in self.state.ticks)

    def pop(self, now: float) -> Verdict | None:
        """What fell due first before `now`, if anything. Ask until there is nothing."""
        state = self.state
        while True:
            due, index, believed = self._next()
            if min(due, state.quiet_at) >= now:
                return None
            if state.quiet_at < due:
                state.quiet_at = math.inf
                return Verdict()
            tick = state.ticks.pop(index)
            self._held -= len(tick.held)
            if tick.held:
                break
        if not believed:
            for name in state.sources.keys() & set(tick.sources):
                state.sources[name].doubted = True
            self.stir(tick.opened)
        else:
            cadence = min(max(tick.heard - state.heard, 0), self._period) * (state.heard > 0)
            state.closed, state.heard = tick.time, tick.heard
            state.quiet_at = tick.heard + cadence + self._patience + 1
        return Verdict(tick, believed)

    def _find(self, time: int) -> list[OpenTick]:
        at = bisect.bisect_left(self.state.ticks, time, key=lambda tick: tick.time)
        return [tick for tick in self.state.ticks[at : at + 1] if tick.time == time]

    def _open(self, now: float, time: int) -> OpenTick:
        if not self._find(time):
            bisect.insort(self.state.ticks, OpenTick(time, now, now), key=lambda tick: tick.time)
        return self._find(time)[0]

    def _next(self) -> tuple[float, int, bool]:
        """When the next tick goes, which one, and whether it is believed."""
        ticks = self.state.ticks
        if not ticks:
            return math.inf, 0, True
        crowded = len(ticks) > MOST_OPEN or self._held > MOST_HELD
        first = -math.inf if crowded else self._due(ticks[0])
        before = ticks[0].time if self.state.closed is None else self.state.closed
        for index, tick in enumerate(ticks):
            if tick.time - before > LEAP:
                given_up = max(tick.opened, self._blocked(tick)) + self._patience + DOUBT
                if self._borne_out(tick, before):
                    # A source that lags far behind must not keep the others' ticks waiting.
                    leap = max(self._due(tick), self._blocked(ticks[0])), 0, True
                    if leap[0] > given_up and not _on_time(tick.time, tick.opened):
                        leap = given_up, index, False
                else:
                    alone = self._has_outlived_the_others(tick, before)
                    leap = -math.inf if crowded else given_up, 0 if alone else index, alone
                return min(leap, (first, 0, True)) if index or (crowded and leap[2]) else leap
            before = tick.time
        return first, 0, True

    def _front(self, name: str) -> int:
        return nearest_tick(self.state.sources[name].stamp, self._period)

    def _expected(self, name: str) -> int:
        return self.state.sources[name].stamp + round(self._periods[name] * MICRO)

    def _is_done(self, name: str, time: int) -> bool:
        """Its next message is for a later tick. One stamp far ahead is no proof of that."""
        if not any(time in span for span in self._spans[name]):
            return True
        return (
            name in self.state.sources
            and nearest_tick(self._expected(name), self._period) > time
            and self._front(name) - time <= LEAP
        )

    def _borne_out(self, tick: OpenTick, before: int) -> bool:
        """By the broker's clock, by more than one camera, or by all that spoke `before` it."""
        sources = self.state.sources
        there = {name for name in sources if self._front(name) >= tick.time}
        left = {name for name in sources if self._front(name) >= before - LEAP} - there
        weight = sum(_weight(name) for name in there if not sources[name].doubted)
        return _on_time(tick.time, tick.opened) or weight > 1 or not left

    def _has_outlived_the_others(self, tick: OpenTick, before: int) -> bool:
        return tick.time - before <= LONE_LEAP and not any(
            source.doubted if name in tick.sources else source.heard > tick.opened
            for name, source in self.state.sources.items()
        )

    def _blocked(self, tick: OpenTick) -> float:
        waits = (batch.heard for batch in tick.batches.values() if batch.missing > 0)
        return max(waits, default=-math.inf) + BATCH_PATIENCE

    def _due(self, tick: OpenTick) -> float:
        """When it closes, if no other message comes."""
        sources, due = self.state.sources, self._blocked(tick)
        waiting = {name for name in self._periods if not self._is_done(name, tick.time)}
        if not waiting:
            return due
        behind = [name for name in waiting & sources.keys() if self._front(name) <= tick.time]
        still_to_come = [
            min((self._expected(name) - tick.latest) / MICRO, sources[name].gap)
            for name in behind
            if nearest_tick(self._expected(name), self._period) == tick.time
        ]
        due = max(due, tick.heard + max([0, *still_to_come]) + self._patience)
        # A clock that is ahead closes nothing while those behind it are more, and still speak.
        behind = [name for name in behind if self._front(name) < tick.time]
        lead = sum(_weight(name) for name in sources if self._front(name) >= tick.time)
        for silent, name in sorted((sources[n].heard + sources[n].gap, n) for n in behind)[::-1]:
            if (lead := lead - _weight(name)) < -1e-6:
                return max(due, silent + self._patience)
        return due


def _weight(name: str) -> float:
    return _WEIGHTS[name.partition(" ")[0]]


def _on_time(stamp: float, now: float) -> bool:
    """True for a live site, and false for an archive that is being fed."""
    return abs(stamp - now) <= LEAP
