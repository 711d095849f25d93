"""Findings: sentences on what is not working, for `ticks`, a run's summary and the report.

A finding is `heading: detail`. Its heading stays the same while the figures in its detail change,
and the detail holds no further colon and space.
"""

import math
import re
from collections.abc import Iterable, Sequence
from enum import StrEnum

from .flags import SkyFlag


class Status(StrEnum):
    """An instrument's state. Each is a column of `ticks`, which lists the instruments in it."""

    WORKING = "working"
    DEGRADED = "degraded"
    """It is used, but it has a flaw, or many of its inputs cannot be used."""
    SILENT = "silent"
    """It sends nothing."""
    WRONG = "wrong"
    """What it sends is left out."""


STATES = tuple(state.value for state in Status)
_KINDS = "camera|logger|sensor|meter|thermometer|ceilometer|css"
_OF_AN_INSTRUMENT = re.compile(rf'({_KINDS}) (".+?") ([^:]+): (.+?)\.( .+|)', re.DOTALL)
_GRAVE = {
    "is frozen",
    "is stuck",
    "does not match its references",
    "does not match its neighbours",
    "is contradicted by the radiometers",
}
"""The flaws of an instrument that explain its _SYMPTOMS, which it shows before they are found."""
_SYMPTOMS = {
    "has turned since its references",
    "is askew",
    "sees changed ground",
    "is soiled",
    "reads too little",
    "disagrees with its station",
}
_OF_A_PAIR = re.compile(r'cameras (".+?") and (".+?") ', re.DOTALL)


def label(kind: str, name: str) -> str:
    """How findings and `ticks` name an instrument, such as `camera "north"`."""
    return f'{kind} "{name}"'


def subjects(finding: str) -> list[str]:
    """The labels of the instruments that a finding is about."""
    if one := _OF_AN_INSTRUMENT.fullmatch(finding):
        return [f"{one[1]} {one[2]}"]
    return (
        [f"camera {name}" for name in pair.groups()] if (pair := _OF_A_PAIR.match(finding)) else []
    )


def heading(finding: str) -> str:
    return finding.rpartition(": ")[0]


def latest(findings: Iterable[str]) -> list[str]:
    """The last one with each heading, in the order of the headings."""
    return sorted({heading(finding): finding for finding in findings}.values())


def cause_of(finding: str) -> tuple[str, ...]:
    """What the findings on instruments of one kind with the same flaw and cure have in common.

    The first sentence of an instrument's detail is its own, and the rest is the cure.
    """
    parts = _OF_AN_INSTRUMENT.fullmatch(finding)
    return (parts[1], parts[3], parts[5]) if parts else (finding,)


def grouped(findings: Iterable[str]) -> list[str]:
    """The findings, with one sentence for all that have the same cause."""
    return [together(some) for some in by_cause(findings)]


def by_cause(findings: Iterable[str], explained: bool = True) -> list[list[str]]:
    """The findings in groups of one cause. With `explained`, a graver one hides its symptoms."""
    groups: dict[tuple[str, ...], list[str]] = {}
    causes = {finding: cause_of(finding) for finding in findings}
    failed = {k for text, cause in causes.items() if _GRAVE & {*cause} for k in subjects(text)}
    for finding, cause in causes.items():
        if not (explained and _SYMPTOMS & {*cause} and failed.intersection(subjects(finding))):
            groups.setdefault(cause, []).append(finding)
    return list(groups.values())


def together(findings: Sequence[str]) -> str:
    """One sentence for findings that have one cause."""
    parts = [one for text in findings if (one := _OF_AN_INSTRUMENT.fullmatch(text))]
    if len(parts) < 2:
        return findings[0]
    kind, flaw, cure = cause_of(findings[0])
    names: dict[str, list[str]] = {}
    for one in parts:
        names.setdefault(one[4], []).append(one[2])
    each = ", ".join(f"{', '.join(some)} ({own})" for own, some in names.items())
    return f"each of {len(parts)} {kind}s {flaw}: {each}.{cure}"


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
