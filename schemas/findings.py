"""Findings: sentences on what is not working, for `ticks`, a run's summary and the report.

A finding is `heading: detail`. Its heading stays the same while the figures in its detail change,
and the detail holds no further colon and space.
"""

import math
from collections.abc import Iterable, Sequence

from .flags import SkyFlag


def heading(finding: str) -> str:
    return finding.rpartition(": ")[0]


def latest(findings: Iterable[str]) -> list[str]:
    """The last one with each heading, in the order of the headings."""
    return sorted({heading(finding): finding for finding in findings}.values())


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


def unchecked_findings(keys: Sequence[str]) -> list[str]:
    """The finding for a site file whose lines for these `keys` are still marked CHECK."""
    text = (
        f"the site file still has CHECK marks: {', '.join(keys)} may be guesses. "
        "Mend those lines, and delete their marks."
    )
    return [text] if keys else []
