"""How a site's stream is doing, in notes under OUT that its workers keep fresh."""

from __future__ import annotations

import contextlib
import logging
import math
import time
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

from ...schemas.errors import Unavailable
from ..output.ledger import Ledger
from ..storage.store import Store
from .checkpoint import FOLDER

EVERY_ON_DISK, EVERY_IN_BUCKET = 5.0, 30.0
"""Seconds between a worker's notes while nothing is wrong."""
SILENT_AFTER = 120.0
"""Seconds without a note after which a job counts as not running."""
_log = logging.getLogger("sunfield.stream")


class HealthWriter:
    """Keeps the note of one `part` of a site's job, and logs when it stalls and goes on."""

    def __init__(self, location: str, site: str, run: str, part: str) -> None:
        out = Store(location)
        self._notes, self._site, self._name = Ledger(out, site, FOLDER), site, f"health/{part}"
        self._every = EVERY_IN_BUCKET if out.in_bucket else EVERY_ON_DISK
        self._run, self._written, self._stall = run, -math.inf, ""

    def write(self, stall: str = "", now: bool = False, **facts: Any) -> None:
        """Note the `facts` if it is time, or `now`, or if the cause of a `stall` has changed."""
        if changed := stall != self._stall:
            _log.warning("%s: %s", self._site, f"stalled: {stall}" if stall else "going on")
        if now or changed or time.monotonic() - self._written > self._every:
            self._written, self._stall = time.monotonic(), stall
            with contextlib.suppress(Unavailable, OSError):  # Its age will tell.
                self._notes.put(self._name, run=self._run, time=time.time(), stall=stall, **facts)


@dataclass(frozen=True)
class SiteHealth:
    """What is known of a site's stream. Times are by the wall clock, in seconds since 1970.

    `heard` is its last note, and `result` its last result, which was that of `tick`. `inputs` tells
    when each camera and logger last sent anything, or else when the job began. `stall` says why it
    does not go on, if that is known, and it is `fatal` if waiting will not help. `failure` is a
    recent one that it has gone on after, so that some results are lacking. `mqtt` says why
    results do not reach the MQTT broker, which holds nothing up.
    """

    site: str
    run: str
    heard: float = 0
    ended: bool = False
    stall: str = ""
    fatal: bool = False
    lag: int | None = None
    inputs: dict[str, float] = field(default_factory=dict)
    sun_elevation: float | None = None
    result: float | None = None
    tick: int | None = None
    ticks: int = 0
    rejects: int = 0
    failure: str = ""
    mqtt: str = ""

    @property
    def is_running(self) -> bool:
        """Whether its job is heard of, be it stalled or not."""
        return not self.ended and time.time() - self.heard <= SILENT_AFTER

    @property
    def problem(self) -> str:
        """Why the stream is not well, or nothing if it is. A silent instrument is not its fault."""
        if self.ended:
            return "its job has ended"
        if not self.heard:
            return "its job has not begun"
        if (silence := time.time() - self.heard) > SILENT_AFTER:
            return f"its job has not been heard for {silence:,.0f} s" + f": {self.stall}" * bool(
                self.stall
            )
        return self.stall or self.failure


def streamed_sites(out: Store) -> list[str]:
    """The ids of the sites that a stream has been started for."""
    return [unquote(e.name.removeprefix("site=")) for e in out.list(FOLDER) if e.is_folder]


def read_health(out: Store, site: str, run: str | None = None) -> SiteHealth:
    """Put a site's notes together: those of the job `run`, or else of the one that has the site."""
    notes = Ledger(out, site, FOLDER)
    run = run or str((notes.get("owner") or notes.get("next")).get("run", ""))
    reading, stepping = (notes.get(f"health/{part}") for part in ("reading", "stepping"))
    earlier_result = {key: stepping.get(key) for key in ("result", "tick")}
    own = [note for note in (reading, stepping) if note.get("run") == run]
    own += filter(None, [notes.get(f"runs/{run}-fault")])
    facts: dict[str, Any] = earlier_result | {
        k: v for n in own for k, v in n.items() if k in SiteHealth.__annotations__
    }
    stall = next((note["stall"] for note in own[::-1] if note["stall"]), "")
    heard = max((note["time"] for note in own), default=0)
    ended = bool(notes.get(f"runs/{run}-end"))
    facts.update(site=site, run=run, stall=stall, heard=heard, ended=ended)
    return SiteHealth(**facts)
