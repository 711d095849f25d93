"""The time zones that a clock may be in, and the one that a file's name states."""

import re
from datetime import UTC, datetime

from ...schemas.clock import HOUR, time_zone

_ABBREVIATIONS = {"CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "JST": 9, "KST": 9, "HST": -10}
_ABBREVIATIONS |= {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
"""Hours from UTC. Those that several countries use differently, such as CST and IST, are left out.
"""
_ODD_ZONES = (-9.5, -3.5, -2.5, 3.5, 4.5, 5.5, 5.75, 6.5, 9.5, 10.5)
"""The hours of the zones that are no whole hour from UTC."""
_LOCAL, _ODD, _FOREIGN = 2.0, 5.0, 9.0
"""Misfits, as of a χ², for a clock in a zone that suits the longitude, in such a zone that is no
whole hour from UTC, and in any other. UTC has none.
"""
_NOT_AS_STATED = 7.0
"""The misfit that all zones get but one that is stated."""


def offset_text(seconds: int) -> str:
    """An offset from UTC as the site file has it."""
    hours, minutes = divmod(abs(seconds) // 60, 60)
    return f"{'-' if seconds < 0 else '+'}{hours:02}:{minutes:02}" if seconds else "UTC"


def offset_of(zone: str, seconds: float) -> int:
    """The seconds by which a zone is ahead of UTC at a time."""
    shift = datetime.fromtimestamp(seconds, UTC).astimezone(time_zone(zone)).utcoffset()
    return round(shift.total_seconds()) if shift else 0


def zone_in_name(pattern: str) -> str | None:
    """The zone that a `files` pattern spells out, as in `_UTCp1`, `GMT-0530`, `_utc` or `_CET`."""
    spelt = r"(?i)(?<![a-z])(?:UTC|GMT)(?:_?(p|m|plus|minus|[-+])_?(\d\d?)[:_h]?(00|30|45)?)?"
    if found := re.search(spelt + r"(?![a-z\d]|[-+]?%z)", pattern.replace("%z", "%z ")):
        seconds = int(found[2] or 0) * HOUR + int(found[3] or 0) * 60
        sign = -1 if (found[1] or "+")[0] in "mM-" else 1
        return offset_text(sign * seconds) if seconds <= 14 * HOUR else None
    words = re.findall(r"[A-Za-z]+", re.sub("%.", " ", pattern))
    return next((offset_text(_ABBREVIATIONS[w] * HOUR) for w in words if w in _ABBREVIATIONS), None)


def likely_offsets(longitude: float, stated: int | None) -> dict[int, float]:
    """The seconds by which a clock at this longitude may be ahead of UTC, each with its misfit.

    Civil time lies from an hour behind the sun's to three hours ahead of it.
    """
    found = {}
    for hours in (*range(-12, 15), *_ODD_ZONES):
        local = (hours - longitude / 15 + 1.25) % 24 < 4.5
        if local or hours % 1 == 0:
            found[round(hours * HOUR)] = _FOREIGN if not local else _ODD if hours % 1 else _LOCAL
    found[0] = 0.0
    if stated is not None:
        found = dict.fromkeys(found, _NOT_AS_STATED) | {stated: 0.0}
    # Offsets that are a day apart put the sun in the same place.
    return {
        offset: misfit
        for offset, misfit in found.items()
        if all(found.get(offset + day * 24 * HOUR, 99) > misfit - (day < 0) for day in (-1, 1))
    }
