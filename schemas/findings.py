"""Findings: sentences on what is not working, for `ticks`, a run's summary and the report.

A finding is `heading: detail`. Its heading stays the same while the figures in its detail change,
and the detail holds no further colon and space.
"""

import math
import re
from collections.abc import Iterable, Sequence

from .flags import SkyFlag

_OF_A_CAMERA = re.compile(r'camera (".+?") ([^:]+): (.+?)\.( .+|)')


def heading(finding: str) -> str:
    return finding.rpartition(": ")[0]


def latest(findings: Iterable[str]) -> list[str]:
    """The last one with each heading, in the order of the headings."""
    return sorted({heading(finding): finding for finding in findings}.values())


def grouped(findings: Iterable[str]) -> list[str]:
    """The findings, with one sentence for all cameras that have the same flaw and the same cure.

    The first sentence of a camera's detail is its own, and the rest is the cure.
    """
    groups: dict[tuple[str, ...], list[tuple[str, str, str]]] = {}
    for finding in findings:
        parts = _OF_A_CAMERA.fullmatch(finding)
        name, flaw, own, cure = parts.groups() if parts else ("", finding, "", "")
        groups.setdefault((flaw, cure), []).append((finding, name, own))
    return [
        f"each of {len(some)} cameras {flaw}: "
        f"{', '.join(f'{name} ({own})' for _, name, own in some)}.{cure}"
        if len(some) > 1 and some[0][1]
        else some[0][0]
        for (flaw, cure), some in groups.items()
    ]


def lost_sun(flags: SkyFlag, sun_offset: float, clock_offset: float) -> str:
    """The detail for a camera that is flagged `MOVED` or `CLOCK`."""
    cure = (
        "The camera has moved, or its pose and lens were never fitted. "
        "Run `sunfield calibrate sky`."
    )
    if flags & SkyFlag.CLOCK:
        cure = (
            f"Its clock seems {clock_offset:+.0f} s off. Check its timezone, or set clock_offset."
        )
    return f"the sun was {sun_offset:.1f}° from its place. {cure}"


def camera_findings(
    name: str, flags: SkyFlag, sun_offset: float = math.nan, clock_offset: float = math.nan
) -> list[str]:
    """The findings that one row of the `sky` table calls for."""
    found = []
    if flags & (SkyFlag.MOVED | SkyFlag.CLOCK):
        found.append(
            f"does not see the sun in its place: {lost_sun(flags, sun_offset, clock_offset)}"
        )
    if flags & SkyFlag.POSE_REFINED:
        found.append(
            f"is a little askew: the sun was {sun_offset:.1f}° from its place, and the pose was "
            "refined. `sunfield calibrate sky` mends it for good."
        )
    if flags & SkyFlag.GREY:
        found.append("has no colour: its frames are grey, so its clouds are less sure.")
    return [f'camera "{name}" {text}' for text in found]


def clock_finding(camera: str, logger: str, sensor: str, minutes: int) -> str:
    """The finding for a camera whose clock is so many `minutes` ahead of a logger's."""
    return (
        f'camera "{camera}" is out of step with the clock of logger "{logger}": it sees the '
        f'shadows of sensor "{sensor}" {abs(minutes)} min {"later" if minutes > 0 else "earlier"}. '
        "Check both timezones and the logger's label. If the camera's clock is the wrong one, "
        f"add {60 * minutes} to its clock_offset."
    )


def unchecked_findings(keys: Sequence[str]) -> list[str]:
    """The finding for a site file whose lines for these `keys` are still marked CHECK."""
    text = (
        f"the site file still has CHECK marks: {', '.join(keys)} may be guesses. "
        "Mend those lines, and delete their marks."
    )
    return [text] if keys else []
