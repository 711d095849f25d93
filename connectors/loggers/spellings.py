"""The ways in which a time is spelled.

A stamp's *shape* is its text with every digit as 0. A file has few shapes, so each is worked out
once, and the digits of all its rows are then read together.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import pandas as pd

from ...schemas.arrays import Array, IntArray

_LONGEST = 96
_MONTHS = (
    "jan|ene|gen", "feb|fev", "mar|mrz|mrt|maa", "apr|abr|avr", "may|mai|mag|mei", "jun|juin|giu",
    "jul|juil|lug", "aug|ago|aou", "sep|set", "oct|okt|ott|out", "nov", "dec|dez|dic",
)  # fmt: skip
"""How their names begin in English, German, Spanish, French, Italian, Portuguese and Dutch."""
_NAME, _YEAR = r"(?P<month>[^\W\d_]{3,})\.?", r"(?P<Y>0000|00)(?!0)"
_WEEKDAY, _TH = r"(?:[^\W\d_]{2,}\.?,? +)??", r"(?:st|nd|rd|th|\.)?"
_DATES = (
    r"(?P<Y>0000)[-/._:年년 ] ?(?P<m>00?)[-/._:月월 ] ?(?P<d>00?)(?!0)[日일.]?",
    r"(?P<a>00?)[-/.] ?(?P<b>00?)[-/.] ?(?P<c>0000|00)(?!0)\.?",
    r"(?P<Y>0000)(?P<m>00)(?P<d>00)",
    r"(?P<Y>0000)[-/ ](?P<j>000)(?!0)",
    rf"(?P<d>00?){_TH}[-/ ]?(?:de )?{_NAME}[-/ ,]*(?:de )?{_YEAR}",
    rf"{_NAME}[-/ ]+(?P<d>00?){_TH}[-/ ,]+{_YEAR}",
    rf"(?P<Y>0000)[-/ ]{_NAME}[-/ ](?P<d>00?)(?!0)",
    r"(?P<serial>00000)(?= )",
)
_HALF, _FRACTION = (
    r"(?: ?(?P<half>[ap])(?:\.? ?m\.?)?(?![a-z]))?",
    r"(?:(?:[.,]|:(?=000))(?P<f>0+))?",
)
_CLOCK = rf"(?P<H>00?):(?P<M>00?)(?::(?P<S>00?){_FRACTION})?{_HALF}"
_CLOCKS = (
    _CLOCK,
    rf"(?P<H>00)(?P<M>00)(?:(?P<S>00){_FRACTION})?",
    rf"(?P<H>00?)(?P<mark>[-._])(?P<M>00)(?:(?P=mark)(?P<S>00){_FRACTION})?{_HALF}",
    r"(?P<H>00?)[h時时시] ?(?P<M>00?)[m分분]?(?: ?(?P<S>00?)[s秒초]?)?",
    rf"(?P<H>00?){_HALF}",
)
_ZONE = (
    r"(?: ?(?:UTC|GMT)?(?P<sign>[-+])(?P<zh>00?)(?::?(?P<zm>00))?(?: ?(?:\(.+\)|\[.+\]|[A-Z]+))?"
    r"| ?\(?(?P<letters>[A-Z]{1,5})\)?)?"
)
_SPELLINGS = (
    *(
        ("stamp", rf"{_WEEKDAY}{date}(?:[T_ ,:@-]*| at | um ){clock}{_ZONE}")
        for clock in _CLOCKS
        for date in _DATES
    ),
    *(("stamp", rf"{_CLOCK}[ ,]+{date}") for date in _DATES[:2]),
    ("stamp", rf"{_WEEKDAY}{_NAME} +(?P<d>00?) {_CLOCK}{_ZONE} (?P<Y>0000)"),
    *(("date", _WEEKDAY + date) for date in _DATES),
    ("clock", _CLOCK + _ZONE),
)
_TO_SHAPE = str.maketrans("123456789\xa0\u202f−", "000000000  -")


@dataclass(frozen=True)
class Spelling:
    """What the characters of one shape mean.

    `kind` is stamp, hour (a stamp without minutes), date, clock or number. `spans` are the places
    of the numbers, by their `strptime` codes. `a`, `b` and `c` are a date's in an order that the
    shape does not tell, and `zh` and `zm` an offset's. An `interval` may have an `end`.
    """

    kind: str
    spans: dict[str, tuple[int, int]] = field(default_factory=dict)
    month: int = 0
    half: str = ""
    sign: int = 0
    letters: str = ""
    interval: bool = False
    end: Spelling | None = None

    def width(self, code: str) -> int:
        first, last = self.spans.get(code, (0, 0))
        return last - first

    def read(self, digits: Array, code: str, most: int = 18) -> IntArray:
        """A number of each row of `digits`, from its first `most` digits. 0 if it is not there."""
        first, width = self.spans.get(code, (0, 0))[0], min(self.width(code), most)
        return digits[:, first : first + width].astype(np.int64) @ 10 ** np.arange(width)[::-1]


def shape_of(text: str) -> str:
    return text.translate(_TO_SHAPE)


@lru_cache(4096)
def spelling_of(shape: str) -> Spelling | None:
    """How a stamp of this shape is read, or None if it is none."""
    if number := re.fullmatch(r"(?P<whole>0+)(?:[.,](?P<f>0*))?", shape):
        return _spelling("number", number)
    if len(shape) > _LONGEST or shape.count("0") < 3 or re.fullmatch(r"[-+][0.,]+", shape):
        return None
    if found := _match(shape, 0, len(shape)):
        return found
    for mark in re.finditer(r"/|--| (?:-|\u2013|to) ", shape):
        start, end = _match(shape, 0, mark.start()), _match(shape, mark.end(), len(shape))
        if start and start.kind != "date" and (end or shape.startswith("P", mark.end())):
            if end and not (start.sign or start.letters):  # It is written once for both.
                offset = {code: span for code, span in end.spans.items() if code[0] == "z"}
                start = replace(
                    start, spans=start.spans | offset, sign=end.sign, letters=end.letters
                )
            return replace(start, interval=True, end=end if end and end.kind == "stamp" else None)
    return None


def _match(shape: str, first: int, last: int) -> Spelling | None:
    for kind, pattern in _SPELLINGS:
        found = re.compile(pattern, re.IGNORECASE).fullmatch(shape, first, last)
        if found and (spelling := _spelling(kind, found)):
            return spelling
    return None


def _spelling(kind: str, found: re.Match[str]) -> Spelling | None:
    parts = {name: text for name, text in found.groupdict().items() if text}
    name = unicodedata.normalize("NFKD", parts.get("month", "").lower()).encode("ascii", "ignore")
    month = next((k for k, own in enumerate(_MONTHS, 1) if re.match(own, name.decode())), 0)
    if "month" in parts and not month:
        return None
    return Spelling(
        "hour" if kind == "stamp" and "M" not in parts else kind,
        {code: found.span(code) for code, text in parts.items() if text[0] == "0"},
        month,
        parts.get("half", "").lower(),
        {"+": 1, "-": -1}.get(parts.get("sign", ""), 0),
        parts.get("letters", "").upper(),
    )


def kind_of(text: str) -> str:
    """The kind of one cell's Spelling, or an empty text."""
    return spelling.kind if (spelling := spelling_of(shape_of(text))) else ""


def by_shape(texts: pd.Series) -> Iterator[tuple[Spelling, IntArray, Array]]:
    """For each shape that is a time's: its spelling, its rows, and their characters as digits."""
    width = min(max(int(texts.str.len().max()), 1), _LONGEST + 1)
    characters = texts.to_numpy(object).astype(f"U{width}").view(np.uint32).reshape(-1, width)
    digits = characters - np.uint32(ord("0"))
    shapes = np.where(digits < 10, np.uint32(ord("0")), characters)
    starts = np.flatnonzero(np.append(True, (shapes[1:] != shapes[:-1]).any(axis=1)))
    unique, which = np.unique(shapes[starts].view(f"U{width}").ravel(), return_inverse=True)
    which = which.repeat(np.diff(np.append(starts, len(texts))))
    order = np.argsort(which, kind="stable")
    for shape, rows in zip(unique, np.split(order, np.bincount(which).cumsum()[:-1]), strict=True):
        if spelling := spelling_of(shape_of(str(shape))):
            yield spelling, rows, digits[rows]
