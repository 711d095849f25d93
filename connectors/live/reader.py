"""Reads a site's log, and gives it out as numbered releases: the same ones each time."""

from __future__ import annotations

import math
import time
import zlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

from ...physics.model import SiteModel
from ...schemas import snapshot
from ...schemas.clock import MICRO, nearest_tick, to_datetime
from ...schemas.errors import BadInput, SunfieldError, Unavailable
from ...schemas.inputs import Cause, EmptyTick, ForecastRun, Frame, Reject
from ..kafka.batches import BatchHeader
from ..kafka.broker import Broker
from ..kafka.log import Gap, Log, Lookup, Message, Offsets
from ..output.parquet_sink import file_span
from .gate import Gate, GateState, Held, OpenTick
from .screening import AHEAD, Arrival, TickInput, assemble, is_plausible, name_of, screen
from .waiting_runs import MOST_WAITING, WaitingRun

POSITION_VERSION = 3
_POLL, _POLL_AMID, _AMID = 0.03, 0.004, 0.2
"""Seconds between looks at a quiet log, and so soon after a message while a tick is open."""
_LONGEST_POLL = 0.5
_KEPT_BYTES = 64 << 20
"""Of the messages of open ticks. The others are read again when their tick closes."""
_RECENT = 500
"""Checksums kept, to tell a repeated message from a late one."""
_MOST_STRAYS = 1000


@dataclass
class Position:
    """All that a reader knows after `releases` releases. `now` is the last append time.

    `followed` is what `sunfield live` has taken from the archive, in place of offsets.
    """

    period: int
    releases: int = 0
    offsets: Offsets = field(default_factory=dict)
    now: float = 0.0
    gate: GateState = field(default_factory=GateState)
    recent: list[int] = field(default_factory=list)
    runs: list[WaitingRun] = field(default_factory=list)
    followed: str = ""

    @classmethod
    def from_bytes(cls, data: bytes, period: int) -> Position:
        """For ticks of another period, the messages of the open ones are sorted anew."""
        old = snapshot.loads(data, cls, POSITION_VERSION) if data else cls(period)
        return old if old.period == period else old.rewound(period)

    def rewound(self, period: int) -> Position:
        """The position before the messages of the open ticks, which are then read again."""
        offsets = dict(self.offsets)
        for held in (held for tick in self.gate.ticks for held in tick.held):
            offsets[held.partition] = min(offsets[held.partition], held.offset)
        gate = GateState(self.gate.closed)
        return replace(self, period=period, offsets=offsets, gate=gate, recent=[])


@dataclass
class Release:
    """A tick, or only orders for the step. `strays` are rejects that belong to no tick.

    With a `position`, all so far is to be written and saved. If the site is `silent`, so are the
    open hour's metrics and the day's library. Nothing follows the `last`.
    """

    number: int
    tick: TickInput | None
    strays: list[Reject]
    offsets: Offsets
    position: bytes = b""
    silent: bool = False
    last: bool = False


class TickReader(ABC):
    """Screens a site's messages, and gives out a release for each tick that the gate closes.

    A subclass says where the messages come from. While they cannot be read, `trouble` says why.
    """

    def __init__(self, model: SiteModel, position: Position) -> None:
        self.position, self._model = position, model
        self._gate = Gate(model.site, position.gate)
        self._kept: dict[Held, tuple[Arrival, int]] = {}
        self._kept_bytes = 0
        self._strays: list[Reject] = []
        self._closing: tuple[OpenTick, int | None, bool] | None = None
        self._saved, self._clock = True, -math.inf
        self.trouble, self.sharing, self._failures, self._refusals = "", 1, 0, 0

    @property
    @abstractmethod
    def lag(self) -> int:
        """Messages that are waiting."""

    @abstractmethod
    def close(self) -> None:
        """Let go of the input. The next read opens it again."""

    @abstractmethod
    def look_into(self, error: Unavailable) -> None:
        """Note why the input cannot be read. Raises SunfieldError if waiting will not help."""

    @abstractmethod
    def _read(self) -> bool:
        """Take in what has come, or move the clock on. False if all is quiet."""

    @abstractmethod
    def _pause(self) -> float:
        """Seconds until quiet input is read again."""

    @abstractmethod
    def _value(self, held: Held) -> bytes | None:
        """An open tick's message, read again, or None if it is gone."""

    def _origin(self, partition: str, offset: int) -> str:
        return name_of(partition, offset)

    def _to_save(self) -> Position:
        return self.position

    def next(self, wait: float) -> Release | None:
        """The next release, or None if none is due within `wait` seconds."""
        until = time.monotonic() + wait
        while True:
            try:
                if release := self._decide():
                    return release
                busy = self._read()
                self.trouble, self._failures, self._refusals = "", 0, 0
            except Unavailable as error:
                self.close()
                self.look_into(error)
                time.sleep(min(wait, 0.5))
                return None
            if time.monotonic() > until + busy:
                return None
            if not busy:
                time.sleep(self._pause())

    def stop(self) -> Release:
        """The last release. Open ticks stay open, for the next job."""
        # Amid a tick, the position is one that no reader could go on from.
        release = self._release(None, save=not self._closing, silent=True)
        release.last = True
        return release

    def _decide(self) -> Release | None:
        while True:
            before = self._gate.state.closed
            if self._closing is None and (verdict := self._gate.pop(self._clock)):
                if not verdict.tick:
                    return self._release(None, save=True, silent=True)
                self._closing = verdict.tick, before, verdict.believed
            if self._closing is None:
                break
            tick, before, believed = self._closing
            runs = self._runs_for(tick.time) if believed else []
            arrivals = self._collect(tick)  # If it fails, the next call comes back to this tick.
            self._closing = None
            if believed:
                recent = self.position.recent
                recent[:] = [*recent, *(held.digest for held in tick.held)][-_RECENT:]
                self.position.runs = [one for one in self.position.runs if one.known > tick.time]
                return self._close(assemble(self._model, tick.time, runs + arrivals), before)
            reason = "the clock leapt ahead, and the site's other inputs did not"
            for arrival in arrivals:
                self._stray(arrival, tick.time * MICRO, Cause.CLOCK, reason)
        if self._clock == math.inf:
            return self.stop()
        return self._release(None, save=True) if len(self._strays) >= _MOST_STRAYS else None

    def _close(self, tick: TickInput, before: int | None) -> Release:
        """Save at a span's last tick, or at the next one if that had no input."""
        site = self._model.site
        span = file_span(site, tick.time)
        missed = not self._saved and before is not None and before not in span
        save = missed or tick.time + site.maps.period not in span
        return self._release(tick, save or len(self._strays) >= _MOST_STRAYS)

    def _release(self, tick: TickInput | None, save: bool, silent: bool = False) -> Release:
        position = self.position
        number, position.releases = position.releases, position.releases + 1
        strays, self._strays, self._saved = self._strays, [], save
        saved = snapshot.dumps(self._to_save(), POSITION_VERSION) if save else b""
        return Release(number, tick, strays, dict(position.offsets), saved, silent)

    def _take_in(self, message: Message) -> None:
        gate, now, period = self._gate, self.position.now, self.position.period
        origin, stamp = self._origin(message.partition, message.offset), round(now * MICRO)
        if batch := BatchHeader.of(message.headers):
            gate.count(now, batch.time, batch.producer, batch.name, batch.size)
        try:
            arrival, complaint = screen(self._model, origin, message.value)
        except BadInput as error:
            self._strays.append(Reject(stamp, origin, error.cause, error.reason))
            return
        if complaint:
            self._strays.append(Reject(stamp, origin, Cause.UNKNOWN_SOURCE, complaint))

        held = Held(message.partition, message.offset, zlib.crc32(message.value))
        if isinstance(arrival.item, ForecastRun):
            self._await_run(held, arrival.stamps[0] // MICRO)
            return
        sound = [s for s in arrival.stamps if is_plausible(s) or not arrival.source]
        sound = [s for s in sound if s <= stamp + AHEAD * MICRO]
        timely = [s for s in sound if not gate.is_late(nearest_tick(s, period))]
        known = gate.has(nearest_tick(timely[-1], period), held.digest) if timely else False
        if known or (sound and not timely and held.digest in self.position.recent):
            self._stray(arrival, sound[0], Cause.REPEATED, "a repeated message")
            return
        if len(sound) < len(arrival.stamps):
            reason = "the clock is wrong: a stamp is before 1980, or ahead of the broker's time"
            self._stray(arrival, stamp, Cause.CLOCK, reason)
        if len(timely) < len(sound):
            closed = f"{to_datetime(gate.state.closed or 0):%Y-%m-%d %H:%M:%S}"
            some = f" for {len(sound) - len(timely)} of its rows" * (len(arrival.stamps) > 1)
            reason = f"too late{some}: the ticks up to {closed} are closed"
            self._stray(arrival, sound[0], Cause.LATE, reason)
        if timely:
            gate.admit(now, held, arrival.source, timely)
            if self._kept_bytes + arrival.size <= _KEPT_BYTES:
                self._kept[held] = arrival, nearest_tick(timely[-1], period)
                self._kept_bytes += arrival.size

    def _await_run(self, held: Held, known: int) -> None:
        runs, closed = self.position.runs, self._gate.state.closed
        late = 0 if closed is None or closed < known else closed + self.position.period - known
        if all(one.held.digest != held.digest for one in runs):
            runs.append(WaitingRun(held, known, late))
        if len(runs) > MOST_WAITING:
            first, reason = runs.pop(0).held, f"{MOST_WAITING} later runs came before any tick"
            when, origin = (
                round(self.position.now * MICRO),
                self._origin(first.partition, first.offset),
            )
            self._strays.append(Reject(when, origin, Cause.LATE, reason))

    def _runs_for(self, time: int) -> list[Arrival]:
        """The waiting runs that are known at this tick."""
        return [
            replace(arrival, item=replace(arrival.item, late=one.late))
            for one in self.position.runs
            if one.known <= time
            for arrival in self._collect(OpenTick(time, 0, 0, held=[one.held]))
            if isinstance(arrival.item, ForecastRun)
        ]

    def _collect(self, tick: OpenTick) -> list[Arrival]:
        arrivals = []
        for held in tick.held:
            origin = self._origin(held.partition, held.offset)
            if held in self._kept:
                arrivals.append(self._kept[held][0])
                continue
            try:
                value = self._value(held)
                if value is None or zlib.crc32(value) != held.digest:
                    raise BadInput(
                        Cause.GAP, "a gap: the message was deleted before its tick closed"
                    )
                arrivals.append(screen(self._model, origin, value)[0])
            except BadInput as error:
                self._strays.append(Reject(tick.time * MICRO, origin, error.cause, error.reason))
        for held in tick.held:
            if held in self._kept and self._kept[held][1] == tick.time:
                self._kept_bytes -= self._kept.pop(held)[0].size
        return arrivals

    def _stray(self, arrival: Arrival, time: int, cause: Cause, reason: str) -> None:
        item = arrival.item
        if isinstance(item, EmptyTick):  # It holds nothing that could be lost.
            return
        if isinstance(item, Reject):
            if cause != Cause.REPEATED:
                self._strays.append(item)
                return
        elif isinstance(item, Frame) and item.origin != arrival.origin:
            reason = f"{reason} ({arrival.source}, {item.origin})"
        else:
            reason = f"{reason} ({arrival.source})"
        self._strays.append(Reject(time, arrival.origin, cause, reason))


class Reader(TickReader):
    """Reads a site's topics, and gives out a release for each closed tick.

    With `until`, it ends once it has read up to those offsets. It looks at a quiet log less often
    the more readers are `sharing` its process.
    """

    def __init__(
        self, model: SiteModel, broker: Broker, position: Position, until: Offsets | None
    ) -> None:
        super().__init__(model, position)
        self._broker, self._until = broker, until
        self._log: Log | None = None
        self._lookup = Lookup(broker)
        self._coming: Message | None = None

    @property
    def lag(self) -> int:
        """Messages that are in the log and not yet read."""
        ends, offsets = self._log.ends if self._log else {}, self.position.offsets
        return sum(max(end - offsets.get(partition, 0), 0) for partition, end in ends.items())

    def close(self) -> None:
        self._lookup.close()
        if self._log:
            self._log.close()
        self._log = None
        self._coming = None

    def look_into(self, error: Unavailable) -> None:
        """Note why the log cannot be read. Raises SunfieldError if waiting will not help.

        To the client a refused password looks like a timeout, and to the diagnosis a broker that
        goes down may look like a refusal. So that must come twice in a row.
        """
        self.trouble, self._failures = self.trouble or str(error), self._failures + 1
        if self._failures > 1 and "cannot reach" not in str(error):
            try:
                self._broker.diagnose()
                self.trouble, self._refusals = str(error), 0
            except Unavailable:
                self._refusals = 0
            except SunfieldError:
                self._refusals += 1
                if self._refusals > 1:
                    raise

    def _read(self) -> bool:
        """Take in the message whose time has come, or move the clock on. False if all is quiet."""
        position = self.position
        if self._coming:
            position.offsets[self._coming.partition] = self._coming.offset + 1
            position.now = max(position.now, self._coming.appended)
            self._take_in(self._coming)
            if self._strays:
                self._gate.stir(position.now)
            self._coming, self._clock = None, position.now
            return True
        self._log = self._log or Log(
            self._broker, self._broker.inputs, position.offsets, position.now
        )
        found, before = self._log.next(), self._clock
        if isinstance(found, Gap):
            position.offsets[found.partition] = found.end
            self._report(found)
            return True
        if found:
            self._clock = max(position.now, found.appended)
        else:
            self._clock = max(before, position.now + self._log.quiet)
            for partition, end in self._log.ends.items():
                position.offsets[partition] = max(position.offsets.get(partition, 0), end)
        there = self._until is not None and all(
            position.offsets.get(partition, 0) >= end for partition, end in self._until.items()
        )
        if there and not self._gate.amid_batch(self._clock):
            self._clock = math.inf
            return True
        self._coming = found
        return bool(found)

    def _pause(self) -> float:
        amid = self.position.gate.ticks and self._log and self._log.quiet < _AMID
        return min((_POLL_AMID if amid else _POLL) * self.sharing, _LONGEST_POLL)

    def _value(self, held: Held) -> bytes | None:
        return self._lookup.get(held.partition, held.offset)

    def _report(self, gap: Gap) -> None:
        reason = (
            f"a gap: retention deleted offsets {gap.start} to {gap.end - 1} before they were read"
        )
        if gap.end <= gap.start:
            reason = f"a gap: the topic was made anew after offset {gap.start}, and is read again"
        # Before the first message, the log has not told the time.
        when = round((self.position.now or time.time()) * MICRO)
        self._strays.append(Reject(when, name_of(gap.partition, gap.start), Cause.GAP, reason))
        self._gate.stir(self.position.now)
