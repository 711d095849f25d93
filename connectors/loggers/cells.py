"""A line of text as cells, and what those look like."""

import csv
import itertools
import re
from collections.abc import Sequence

from ...schemas.text import folded
from .spellings import kind_of

_LONGEST_CELL = 4096
MARKS = (",", ";", "\t", "|")
_STAMP = r"\d+[-/.]\w+[-/.]\d+\s+\d\d?:\d\d\S*(?: (?:[AP]M|UTC|[+-]\d\d:\d\d)\b)*"
SPACED = (r'"[^"]*"|\S+', rf'"[^"]*"|{_STAMP}|\S+', r'"[^"]*"|\S+(?: \S+)*')
"""Stand in for a delimiter where spaces set the columns apart. Each matches a cell: a word; a word
or a date with its time; and words with single spaces between them.
"""
TIME_WORDS = re.compile(r"time|date|stamp|utc|epoch|zeit|datum|fecha|hora|heure", re.IGNORECASE)
NUMBER = re.compile(r"[-+−]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?")
_NARROW = {ord(c) + 0xFEE0: c for c in "0123456789+-./:"}


def narrowed(text: str) -> str:
    """Text with its full-width digits and their signs, as East Asia types them, in ASCII."""
    wide = not text.isascii() and re.search("[\uff10-\uff19]", text)
    return text.translate(_NARROW) if wide else text


def split(line: str, delimiter: str) -> list[str]:
    line = line.lstrip("\ufeff")
    if delimiter in SPACED:
        return [cell.strip('"') for cell in re.findall(delimiter, line)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def join_quoted(lines: Sequence[str]) -> list[str]:
    """Join the lines of a quoted cell with line breaks, and leave empty ones in their place."""
    joined = list(lines)
    odd = [k for k, line in enumerate(lines) if '"' in line and line.count('"') % 2]
    for first, last in itertools.pairwise(odd):
        opens = re.search(r'(?:^|[,;\t|])"(?:[^"]|"")*$', joined[first][:_LONGEST_CELL])
        closes = re.match(r'(?:[^"]|"")*"(?:[,;\t|]|\r?$)', lines[last][:_LONGEST_CELL])
        if opens and closes and last - first < 6 and not re.match(r"\W*\d{4}", lines[last]):
            whole = " ".join(line.rstrip("\r") for line in lines[first : last + 1])
            joined[first : last + 1] = [whole] + [""] * (last - first)
    return joined


def find_all(header: Sequence[str], column: str) -> list[int]:
    """The columns of exactly this name, or else those that differ in case or spacing alone.

    `GHI#2` is the second that is named `GHI`.
    """
    if column in header:
        return [k for k, name in enumerate(header) if name == column]
    wanted = folded(column)
    found = [
        k for k, name in enumerate(header) if wanted in (folded(name), folded(name.lstrip("#")))
    ]
    if not found and (nth := re.fullmatch(r"(.+)#([1-9]\d*)", column)):
        return find_all(header, nth[1])[int(nth[2]) - 1 :][:1]
    return found if wanted else []


def find(header: Sequence[str], column: str) -> int | None:
    return next(iter(find_all(header, column)), None)


def has_time(cells: Sequence[str]) -> bool:
    return any(kind_of(cell) not in ("", "number") for cell in cells)


def is_row(cells: Sequence[str]) -> bool:
    """Whether a line looks like readings, and not like a title, names or units."""
    numbers = [cell for cell in cells if NUMBER.fullmatch(cell)]
    return len(cells) > 1 and (
        has_time(cells) or len(numbers) > 1 or any(len(number) > 9 for number in numbers)
    )


def is_reading(cells: Sequence[str]) -> bool:
    """Whether a line has a time and a number, as no line of metadata has."""
    numbers = [cell for cell in cells if NUMBER.fullmatch(cell)]
    return len(numbers) > (not has_time(cells)) and (
        has_time(cells) or any(len(number) > 9 and number.isdigit() for number in numbers)
    )
