"""The names that forecast files give their times, leads and places."""

import re
from collections.abc import Sequence

from ...schemas.text import folded

TIME = ("forecast_reference_time", "issue_time", "issued", "reference_time", "init_time", "time")
LEAD = ("lead", "lead_time", "forecast_period", "step", "horizon")
VALID = ("valid_time",)
DEGREES = ("longitude", "lon"), ("latitude", "lat")
METRES = ("x", "east", "easting"), ("y", "north", "northing")
_SECONDS = {"s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hour": 3600}
_SECONDS |= {"d": 86400, "day": 86400}


class NoVariable(ValueError):
    """A file lacks the quantity that was asked for, and may be sound all the same."""


def word_of(name: str) -> str:
    """A column's name without its unit, in lower case and with `_` for spaces."""
    return folded(re.sub(r"[(\[].*[)\]]", "", str(name))).lstrip("# ").replace(" ", "_")


def find(names: Sequence[str], wanted: Sequence[str]) -> str | None:
    for form in (folded, word_of):
        own = {form(str(name)): name for name in names}
        if found := next((own[form(name)] for name in wanted if form(name) in own), None):
            return found
    return None


def need(names: Sequence[str], wanted: Sequence[str], error: type[ValueError] = ValueError) -> str:
    if (found := find(names, wanted)) is None:
        raise error(f"it has no {' or '.join(wanted)}, only {', '.join(map(str, names))[:300]}")
    return found


def need_times(names: Sequence[str]) -> tuple[str, str]:
    """The names of the time of issue, and of the lead or else the valid time.

    Beside a time of issue with another name, `time` is the valid time.
    """
    issued = need(names, TIME)
    return issued, need(names, (*LEAD, *VALID, *["time"] * (word_of(issued) != "time")))


def seconds_in(unit: str, name: str) -> int:
    """The seconds in the `unit` of the lead with this `name`."""
    unit = unit.strip().lower()
    if (seconds := _SECONDS.get(unit) or _SECONDS.get(unit.removesuffix("s"))) is None:
        raise ValueError(f'the units of {name} must be seconds, minutes or hours, not "{unit}"')
    return seconds
