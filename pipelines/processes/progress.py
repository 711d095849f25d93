"""Follows a replay by its workers' notes in the ledger, which works on any runner."""

import contextlib
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from ...connectors.output.ledger import Ledger
from ...schemas.errors import Unavailable
from ...schemas.summary import STALE


@dataclass(frozen=True)
class ReplayStatus:
    """`done` of so many `days` are written, which is a `share` of the work.

    The rate and the time left leave out the days that were skipped, and are None at first. `stale`
    counts the days that are to be computed, by the reason.
    """

    done: int
    days: int
    share: float
    days_an_hour: float | None
    seconds_left: float | None
    stale: dict[str, int] = field(default_factory=dict)


def status_of(notes: Iterable[Mapping[str, float]], seconds: float) -> ReplayStatus | None:
    """A replay's status after so many `seconds`, or None until its archive has been surveyed."""
    total = Counter[str]()
    for note in notes:
        total.update(note)
    if not (planned := total["planned"]):
        return None
    share, speed = min((total["worked"] + total["skipped"]) / planned, 1), total["worked"] / planned
    days, speed = total["planned_days"], speed / max(seconds, 1e-3)
    rates = (3600 * speed * days, (1 - share) / speed) if speed else (None, None)
    stale = {key.removeprefix(STALE): n for key, n in total.items() if key.startswith(STALE)}
    return ReplayStatus(total["days"], days, share, rates[0], rates[1], stale)


@contextlib.contextmanager
def watching(
    ledger: Ledger, run: str, tell: Callable[[ReplayStatus], None] | None
) -> Iterator[None]:
    """Tells how far the run is until the block ends, and then removes its notes."""
    stop, notes, started = threading.Event(), dict[str, dict[str, float]](), list[float]()

    def own() -> list[str]:
        return [name for name in ledger.names("runs") if f"{run}-" in name]

    def look() -> None:
        for name in own():
            if not notes.get(name, {}).get("over"):
                notes[name] = ledger.get(name)
        if notes and not started:
            started.append(time.monotonic())
        if tell and notes and (status := status_of(notes.values(), time.monotonic() - started[0])):
            tell(status)

    def follow() -> None:
        pause = 0.5
        while tell and not stop.wait(pause):
            began = time.monotonic()
            with contextlib.suppress(Unavailable):  # If it matters, a worker will say so.
                look()
            pause = min(max(300 * (time.monotonic() - began), 0.5), 30)  # Years leave many notes.

    watcher = threading.Thread(target=follow, daemon=True)
    watcher.start()
    try:
        yield
        stop.set()
        watcher.join()
        look()
    finally:
        stop.set()
        watcher.join()
        for name in (*own(), f"runs/{run}"):
            ledger.drop(name)
