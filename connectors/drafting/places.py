"""Where a station is, by what its files state."""

import contextlib
import itertools
import re

from ..loggers.cells import MARKS, split
from ..site.point_files import to_number

_KEYS = {
    "latitude": (r"lat|latitude|breite", 90),
    "longitude": (r"lon|lng|long|longitude|länge", 180),
    "altitude": (r"alt|altitude|elev|elevation|höhe|location\.height", 9000),
}
_VALUE = r"[-−]?\d+(?:\.\d+|,\d{2,}(?![.\d]))?(?: ?°(?: ?\d+'(?: ?[\d.]+\")?)?)?(?: ?[NSEW]\b)?"


def stated_place(text: str, kind: str = "csv") -> dict[str, float]:
    """Any of latitude, longitude and altitude, from the head of a file of this format.

    In a table or in settings, each stands after its name or under it.
    """
    lines, place = text.split("\n")[:1000], dict[str, float]()
    with contextlib.suppress(ValueError, IndexError, StopIteration):
        if kind == "surfrad":  # All its stations are in the west, whatever the sign.
            latitude, longitude, altitude = map(float, lines[1].split()[:3])
            return {"latitude": latitude, "longitude": -abs(longitude), "altitude": altitude}
        if kind == "bsrn":  # It counts from the south pole, and from 180° west.
            record = next(k for k, line in enumerate(lines) if re.match(r"\*[UC]0004", line))
            north, east, altitude = map(float, lines[record + 6].split()[:3])
            degrees = {"latitude": round(north - 90, 6), "longitude": round(east - 180, 6)}
            return degrees | {"altitude": altitude}
    for key, (words, most) in _KEYS.items():
        name = rf"(?i)(?<![a-z])(?:{words})(?![a-z_])(?: ?[(\[][^)\]\n]*[)\]])?"
        after = [
            (m[1], m[0])
            for m in re.finditer(rf'{name}[ \t":=,;]+({_VALUE})( ?f(?:ee)?t)?', "\n".join(lines))
        ]
        under = [
            (value, cell)
            for above, below in itertools.pairwise(lines[:30])
            for mark in MARKS
            for cell, value in zip(split(above, mark), split(below, mark), strict=False)
            if re.fullmatch(name, cell) and mark in above
        ]
        for value, words in (*after, *under):
            with contextlib.suppress(ValueError):
                feet = key == "altitude" and re.search(r"(?i)(?<![a-z])f(ee)?t\b", words)
                if abs(number := to_number(value) * (0.3048 if feet else 1)) <= most:
                    place[key] = round(number, 7)
                    break
    return place if {"latitude", "longitude"} <= place.keys() else {}
