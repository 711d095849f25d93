"""Finds a table's header, its delimiter and its first row among a file's first lines."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

from ...schemas.errors import BadInput
from ...schemas.inputs import Cause
from ...schemas.text import folded
from .cells import MARKS, NUMBER, SPACED, find, has_time, is_reading, is_row, split

UNITS_WITHIN = 8
"""Lines that may stand between the header and the rows."""


def usual_width(rows: Sequence[Sequence[str]]) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0] if rows else 0


def header_names(line: str, delimiter: str, width: int) -> tuple[str, ...]:
    names = split(line, delimiter)
    comment = delimiter in SPACED and names[0] in ("#", "%", "//") and len(names) != width
    return tuple(names[comment:])


def _naming(lines: Sequence[str], columns: Sequence[str]) -> Iterator[tuple[int, int, str]]:
    """For each line and delimiter that gives any of the columns: how many, its number, and that."""
    stems = {folded(re.sub(r"#\d+$", "", name)).partition('"')[0] for name in columns}
    for number, line in enumerate(lines):
        text = folded(line)
        if "TOA5" in line[:8] or not any(stem in text for stem in stems):
            continue
        for delimiter in (*MARKS, *SPACED):
            cells = split(line, delimiter)
            count = len(cells) > 1 and sum(find(cells, column) is not None for column in columns)
            if count and not has_time(cells):
                yield count, number, delimiter


def find_header(lines: Sequence[str], columns: Sequence[str]) -> tuple[int, str]:
    """The header's line and delimiter. A title may name a column too, but no rows fit under it."""
    found: list[tuple[tuple[bool, int, bool], int, str]] = []
    for count, number, delimiter in _naming(lines, columns):
        cells = split(lines[number], delimiter)
        if all(NUMBER.fullmatch(cell) for cell in cells if cell):
            continue
        if (
            found
            and number > found[-1][1]
            and any(heads and fits for (heads, _, fits), *_ in found)
        ):
            break  # Any further header is that of a joined file.
        below = [split(line, delimiter) for line in lines[number + 1 : number + 25]]
        below = [row for row in below if any(row)]
        again = next((k for k, row in enumerate(below) if _renames(row, columns)), None)
        below = below[:again]
        width = usual_width([row for row in below if is_row(row)])
        fits = len(header_names(lines[number], delimiter, width)) == width
        heads = any(map(is_row, below[: UNITS_WITHIN + 1]))
        if again is not None and again <= 5:  # Or a few lines of metadata follow a title.
            heads = any(map(is_reading, below))
        if delimiter in MARKS or (heads and not any(mark in lines[number] for mark in ",;|")):
            found.append(((heads, count, fits), number, delimiter))
    if found:
        return max(found, key=lambda one: one[0])[1:]
    wanted = ", ".join(f'"{column}"' for column in columns[:5])
    raise BadInput(
        Cause.UNREADABLE, f"no header line names any of the columns {wanted}{_instead(lines)}"
    )


def _renames(cells: Sequence[str], columns: Sequence[str]) -> bool:
    return not is_row(cells) and any(find(cells, column) is not None for column in columns)


def _instead(lines: Sequence[str]) -> str:
    """What a file has in place of the header that was looked for."""
    if sum(line.count("\0") + line.count("\ufffd") for line in lines[:5]) > 4:
        return ". The file is not text."
    try:
        number, delimiter = first_row(lines)
    except BadInput:
        return ""
    above = (split(line, delimiter) for line in lines[:number])
    if names := max((cells for cells in above if len(cells) > 1), key=len, default=None):
        return f". It has: {', '.join(map(repr, names))[:300]}"
    return (
        ". The file has no header: set header = false, and give each sensor's column as its "
        "number, counted from 1."
    )


def first_row(lines: Sequence[str]) -> tuple[int, str]:
    """The line at which the rows begin, and their delimiter, without a header's help."""
    filled = [line for line in lines if line.strip() and not line.startswith("#")][-40:]
    for delimiter in (*"\t;|,", SPACED[0]):
        rows = [cells for line in filled if is_row(cells := split(line, delimiter))]
        if 2 * len(rows) >= len(filled) > 0:
            least = min(usual_width(rows), 3)
            for number, line in enumerate(lines):
                cells = split(line, delimiter)
                if is_row(cells) and len(cells) >= least and not line.startswith("#"):
                    return number, delimiter
    raise BadInput(Cause.UNREADABLE, "it has no rows of a time and numbers")


def after_units(lines: Sequence[str], number: int, delimiter: str) -> int:
    """The first line under the header that holds a time or a number, and so is no line of units."""
    below = lines[number + 1 : number + 1 + UNITS_WITHIN]
    for k, line in enumerate(below):
        cells = split(line, delimiter)
        if has_time(cells) or any(
            NUMBER.fullmatch(cell) or re.search(r"\d:\d\d:", cell) for cell in cells
        ):
            return number + 1 + k
    return number + 1
