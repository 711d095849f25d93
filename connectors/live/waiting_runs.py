"""The outside forecasts' runs that a reader has seen, and that no tick has taken yet.

A run makes no tick and holds none up. It goes with the first tick that closes once it is known.
"""

from dataclasses import dataclass

from .gate import Held

MOST_WAITING = 500
"""Beyond so many, the one that came first is rejected."""


@dataclass(frozen=True)
class WaitingRun:
    """Where a run's message is, and the second from which it is `known`.

    If its tick had closed when it came, it was `late` by so many seconds.
    """

    held: Held
    known: int
    late: int = 0
