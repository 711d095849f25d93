"""How a logger file is written, worked out from its first lines."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass

from ...schemas.errors import BadInput
from ...schemas.inputs import Cause
from ...schemas.site import Logger
from ...schemas.text import CODE_PAGES, detect_encoding, folded
from .cells import (
    MARKS,
    NUMBER,
    SPACED,
    TIME_WORDS,
    find,
    find_all,
    has_time,
    is_reading,
    is_row,
    join_quoted,
    narrowed,
    split,
)
from .header_search import (
    UNITS_WITHIN,
    after_units,
    find_header,
    first_row,
    header_names,
    usual_width,
)
from .spellings import shape_of
from .time_columns import TimeColumns
from .time_search import find_time_columns

HEAD_BYTES = 256 * 1024
_HEADER_WITHIN, _SAMPLED = 300, 120
"""Lines in which the header is looked for, and that show what the rows are like."""
_FOREIGN = {
    rb'"TOB[123]"': "Campbell's binary {}. Convert it to TOA5 with CardConvert",
    rb"\s*<[?!a-zA-Z]": "XML or HTML, and no table of text. Save it as CSV",
    rb'\s*(?:\[\s*)?\{\s*"': "JSON, and no table of text. Save it as CSV",
}


@dataclass(frozen=True)
class Layout:
    """How a logger file is written.

    `offset` and `line` are the byte and the line number at which the rows begin. The fields from
    `time_format` to `late` are those of TimeColumns. `above` has the shapes of the titles and
    units, which come again with `header_line` in files that were joined. `unnamed` counts the rows
    that stand above the header. `units` has each column's cells between the header and the rows.
    """

    encoding: str
    newline: str
    delimiter: str
    header: tuple[str, ...]
    time_columns: tuple[int, ...]
    offset: int
    line: int
    time_format: str | None = None
    zone: str | None = None
    time_parts: tuple[str, ...] = ()
    late: float = 0
    header_line: str = ""
    above: frozenset[str] = frozenset()
    unnamed: int = 0
    units: tuple[tuple[str, ...], ...] = ()

    def find(self, column: str) -> int | None:
        return find(self.header, column)

    @property
    def time(self) -> TimeColumns:
        return TimeColumns(
            self.time_columns, self.time_parts, self.time_format, self.zone, self.late
        )

    def repeats(self, line: str) -> bool:
        """Whether a line among the rows is one of those above them, over again."""
        line = line.strip().lstrip("\ufeff")
        return line == self.header_line or shape_of(line) in self.above or "TOA5" in line[:8]


def head_lines(head: bytes, encoding: str) -> tuple[list[str], str]:
    """A file's first lines, and what ends them."""
    text = narrowed(head.decode(encoding, "replace"))
    newline = "\n" if "\n" in text else "\r"
    padding = len(text) - len(text.lstrip("#\n"))  # A network's metadata has become such lines.
    most = padding + _HEADER_WITHIN + UNITS_WITHIN + _SAMPLED
    return join_quoted(text.split(newline, most)[:most]), newline


def after_lines(data: bytes, newline: bytes, count: int) -> int:
    """The place in `data` after so many lines."""
    at = 0
    while count and (at := data.find(newline, at) + 1):
        count -= (at - 1) % len(newline) == 0  # In UTF-16 it may also straddle two letters.
    return len(data) if count else -(-at // len(newline)) * len(newline)


def read_layout(
    head: bytes, logger: Logger, columns: Sequence[str], first: Layout | None = None
) -> Layout:
    """Work out a file's layout from its `head`. Raises BadInput.

    The header is the line that names the most of `columns`, which also settles the encoding. With
    the file's `first` layout, `head` begins at a later header.
    """
    if not head.strip():
        raise BadInput(Cause.EMPTY, "the file is empty")
    for mark, words in _FOREIGN.items():
        if foreign := re.match(mark, head):
            raise BadInput(
                Cause.UNREADABLE, "it is " + words.format(foreign[0][1:5].decode()) + "."
            )
    encoding, skip = (first.encoding, 0) if first else detect_encoding(head)
    if not first and not skip and "-le" not in encoding and "-be" not in encoding:
        encoding = _naming_encoding(head, encoding, columns)
    lines, newline = head_lines(head[skip:], encoding)
    if first:
        number, delimiter = 0, max((first.delimiter, *MARKS), key=lambda d: len(split(lines[0], d)))
    elif logger.header is not None:
        number, delimiter = first_row(lines)
    else:
        number, delimiter = find_header(lines, columns)
    start = number if logger.header is not None else after_units(lines, number, delimiter)
    rows = _sample(lines[start:], delimiter, columns)
    width = usual_width(rows)
    if logger.header is None:
        header = header_names(lines[number], delimiter, width)
        _require_one_reading(header, lines[number], rows, delimiter, columns)
    else:
        header = logger.header or tuple(str(k + 1) for k in range(width))
    under = [split(line, delimiter) for line in lines[number + 1 : start]]
    units = tuple(tuple(row[k] for row in under if k < len(row)) for k in range(len(header)))
    time = find_time_columns(header, [*map(" ".join, units)], rows, logger)
    titles = {k: split(line, delimiter) for k, line in enumerate(lines[:start]) if k != number}
    unnamed = {k for k, cells in titles.items() if len(cells) == width and is_reading(cells)}
    above = {shape_of(lines[k].strip()) for k in titles.keys() - unnamed}
    return Layout(
        encoding,
        newline,
        delimiter,
        header,
        time.columns,
        skip + after_lines(head[skip:], newline.encode(encoding), start),
        start + 1,
        time.time_format,
        time.zone,
        time.parts,
        time.late,
        lines[number].strip().lstrip("\ufeff") if logger.header is None else "",
        frozenset(above) | (first.above if first else frozenset()),
        len(unnamed),
        units,
    )


def _naming_encoding(head: bytes, likely: str, columns: Sequence[str]) -> str:
    """A few letters fit many code pages, but only the right one gives the columns' names."""
    for name in (name for name in columns if not name.isascii()):
        for encoding in (likely, "utf-8", *CODE_PAGES):
            with contextlib.suppress(UnicodeEncodeError):
                if any(
                    form.encode(encoding) in head for form in (name, name.upper(), name.lower())
                ):
                    return encoding
    return likely


def _sample(lines: Sequence[str], delimiter: str, columns: Sequence[str]) -> list[list[str]]:
    """The first rows, up to any further header."""
    rows: list[list[str]] = []
    for line in lines[:_SAMPLED]:
        cells = split(line, delimiter)
        if len(rows) >= 2 and not is_row(cells) and any(name in cells for name in columns):
            break
        if any(cells) and not line.startswith("#"):
            rows.append(cells)
    return rows


def _require_one_reading(
    header: Sequence[str],
    line: str,
    rows: Sequence[Sequence[str]],
    delimiter: str,
    columns: Sequence[str],
) -> None:
    """Raise BadInput if it is not clear which cells a column's name stands over."""
    for column in columns:
        same = find_all(header, column)
        if same[1:] and any(len({row[k] for k in same if k < len(row)}) > 1 for row in rows):
            raise BadInput(
                Cause.UNREADABLE,
                f'{len(same)} columns are named "{column}". '
                f'Choose one, as in column = "{column}#2" for the second.',
            )
    named, width = (
        max((k + 1 for k, name in enumerate(header) if name), default=0),
        usual_width(rows),
    )
    if not rows or (delimiter in MARKS and any(len(row) >= named for row in rows)):
        return
    bare = re.sub(r'"[^"]*"', "", line)
    split_name = 0 < bare.count(f"{delimiter} ") < bare.count(delimiter)
    timeless = [k for k in range(1, min(width, len(header))) if TIME_WORDS.fullmatch(header[k])]
    row = next(row for row in rows if len(row) == width)
    shifted = any(":" in row[k - 1] and NUMBER.fullmatch(row[k]) for k in timeless)
    if width != len(header) and (delimiter in SPACED or split_name or shifted):
        raise BadInput(
            Cause.UNREADABLE,
            f"the header has {len(header)} names and the rows have {width} fields, so it is not "
            "clear which is which. List the columns' names in header.",
        )


def _other_units(below: Sequence[str], layout: Layout) -> bool:
    """Whether the lines under a header that has come again are units unlike the layout's."""
    if not any(layout.units) or not below or not below[0].strip():
        return False
    cells = split(below[0], layout.delimiter)
    return not is_row(cells) and cells != [own[0] for own in layout.units if own]


def next_header(text: str, layout: Layout, columns: Sequence[str]) -> int | None:
    """The number, from 0, of the first line of `text` that is a header unlike the layout's."""
    if not layout.header_line:
        return None
    text, newline, mark = narrowed(text), layout.newline, re.escape(layout.delimiter)
    cell = r"[ \t]*\S+[ \t]" if layout.delimiter in SPACED else f"[^{mark}{newline}]*{mark}"
    timeless = rf'(?i){newline}(?!(?:{cell}){{{layout.time_columns[0]}}}[" ]*\d+(?![\da-su-z_]))'
    known = {folded(name) for name in (*layout.header, *columns) if name}
    words = re.compile("|".join([TIME_WORDS.pattern, *map(re.escape, known)]))
    if 10 * text.count(newline) > len(text):  # Too short for rows: junk, of which much repeats.
        distinct = set(text.split(newline))
        if len(distinct) < 1000 and not any(words.search(folded(line)) for line in distinct):
            return None
    for found in re.finditer(timeless, newline + text):
        line, *below = text[found.start() : found.start() + 16384].split(newline, 6)[:6]
        if line.strip().lstrip("\ufeff") == layout.header_line and _other_units(below, layout):
            return text.count(newline, 0, found.start())
        if not words.search(folded(line)) or layout.repeats(line):
            continue
        delimiter = max((layout.delimiter, *MARKS), key=lambda mark: len(split(line, mark)))
        cells = split(line, delimiter)
        names = [folded(cell) for cell in cells if cell]
        shared = len(known.intersection(names))
        if len(names) < 2 or has_time(cells) or any(map(NUMBER.fullmatch, set(names) - known)):
            continue
        widths = {len(row) for row in (split(one, delimiter) for one in below) if is_row(row)}
        likely = shared or (any(map(TIME_WORDS.search, names)) and not line.startswith("#"))
        if shared > 1 or (likely and len(names) >= len(cells) - 1 and len(cells) in widths):
            return text.count(newline, 0, found.start())
    return None
