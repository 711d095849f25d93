"""Which of the outside forecasts' runs stand at a tick. A replay and a stream both ask this."""

from collections.abc import Iterable

from ...schemas.clock import DAY, MICRO
from ...schemas.inputs import ForecastRun
from ...schemas.site import Site

MOST_RUNS = 3
"""Of each forecast. The older ones serve where the newest has no value, or is faulty."""
LONGEST_USE = 3 * DAY
"""The seconds after its issue for which a run may stand."""


def standing(site: Site, runs: Iterable[ForecastRun], time: int) -> tuple[ForecastRun, ...]:
    """Each forecast's newest runs that are known at this second, the newest first.

    Of two with the same time of issue and quantity, the later one among `runs` counts.
    """
    found, latest = list[ForecastRun](), {(r.forecast, r.time, r.quantity): r for r in runs}
    for table in site.forecasts:
        own = [
            run
            for _, run in sorted(latest.items(), reverse=True)
            if run.forecast == table.id
            and table.known(run.time) <= time <= run.time / MICRO + LONGEST_USE
        ]
        newest = [*dict.fromkeys(run.time for run in own)][:MOST_RUNS]
        found += [run for run in own if run.time in newest]
    return tuple(found)
