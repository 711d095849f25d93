"""The report's account of what was not working: the findings, and each instrument's states."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from ...physics.shadow.veil import LEAST_VEIL
from ...physics.sources.health import MUCH_CHANGED, TURNED
from ...schemas.clock import HOUR
from ...schemas.findings import by_cause, heading, subjects, together
from ..health import summarise_health
from ..instruments import summarise_instruments
from .days import SiteDay

_LIMITS = {"turn": TURNED, "soiling": LEAST_VEIL, "changed_fraction": MUCH_CHANGED}


def day_health(day: SiteDay) -> dict[str, Any]:
    """The `instruments` with a letter for each hour's state, and the cameras' flaws as `health`."""
    health = summarise_health(day.store.location, **day.period)
    health = health.assign(hour=[hour.timestamp() for hour in health.hour]).round(2)
    states = summarise_instruments(day.store.location, **day.period)
    seconds = [int(hour.timestamp()) for hour in states.hour]
    hours = range(min(seconds, default=0), max(seconds, default=-1) + 1, HOUR)
    by_name = defaultdict[tuple[str, str], dict[int, str]](dict)
    for row, hour in zip(states.itertuples(), seconds, strict=True):
        by_name[row.kind, row.instrument][hour] = row.state
    rows = [
        {"kind": kind, "name": name, "states": [own.get(hour) for hour in hours]}
        for (kind, name), own in sorted(by_name.items())
    ]
    return {"health": health, "limits": _LIMITS, "instruments": {"hours": [*hours], "rows": rows}}


def site_findings(days: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """One entry for each cause in the `findings` of a site's `days`, with its times on each date.

    Its `text` is that of the latest day, and `instruments` are the labels of those it is about.
    """
    texts, times = dict[str, str](), defaultdict[str, dict[str, list[int]]](dict)
    for day in days:
        own = {one["text"]: one for one in day.get("findings", ())}
        for text in (text for group in by_cause(own) for text in group):
            texts[heading(text)] = text
            times[heading(text)][day["date"]] = [own[text]["first"], own[text]["last"]]
    found = []
    for group in by_cause(sorted(texts.values()), explained=False):
        spans = defaultdict[str, list[int]](list)
        for text in group:
            for date, span in times[heading(text)].items():
                spans[date] += span
        found.append(
            {
                "text": together(group),
                "instruments": [name for text in group for name in subjects(text)],
                "days": {date: [min(own), max(own)] for date, own in sorted(spans.items())},
            }
        )
    return found
