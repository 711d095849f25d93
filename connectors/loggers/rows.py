"""Lines of a CSV or TOA5 file, as readings and rejects."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...schemas.arrays import BoolArray, FloatArray, IntArray
from ...schemas.errors import BadInput
from ...schemas.inputs import Cause, Reject
from ...schemas.site import Channel, Logger, Where
from .cells import SPACED, join_quoted, narrowed, split
from .columns import MISSING_WORDS, PLAIN_FROM, Columns
from .conversion import Conversion, convert
from .layout import Layout
from .no_values import MISSING_NUMBERS as MISSING_NUMBERS
from .stamps import jumped
from .zones import NO_TIME

MAX_LINE = 65_536
_NO_TIME = (
    "the time is unreadable, or a change of clocks skips or repeats it "
    "(see time_column, time_format and timezone)"
)
_Faults = dict[int, tuple[Cause, str]]

_MANY_LINES, _SAMPLES = 20_000, (10, 2000)
"""From so many lines on, a few are tried first, and more if none of those is a row."""


@dataclass(frozen=True)
class Rows:
    """A logger's parsed rows in the file's order. `values` has a column for each one asked for.

    Of a long table, `held` tells which of these each row is for. `logged` is the text of the
    earliest row and of the latest. A counter has its column in `counts`, and not in `values`.
    `doubts` are sentences for the user on what may have been misread.
    """

    times: IntArray
    values: FloatArray
    lines: IntArray
    rejects: list[Reject]
    held: BoolArray | None = None
    logged: tuple[str, ...] = ()
    counts: FloatArray | None = None
    doubts: tuple[str, ...] = ()


@dataclass(frozen=True)
class Passage:
    """Whole lines of the file at `path`, from line number `line` on.

    `named` is the time in the file's name, in microseconds, if it has one. `before` has earlier
    rows, which give nothing but show how the file is written: a live passage may be a single line.
    """

    path: str
    line: int
    text: str
    named: int | None
    before: str = ""


def parse_rows(
    passage: Passage,
    layout: Layout,
    logger: Logger,
    columns: Sequence[str],
    where: Sequence[Where] = (),
    conversions: Sequence[Conversion] = (),
) -> Rows:
    """Parse lines of a logger file into rows and rejects. Raises BadInput.

    Every line that holds anything gives a row, a reject, or both if one value is garbled. `where`
    chooses each column's rows in a long table, whose other rows are left out like other columns.
    With `conversions`, one for each column, the units that the header states are used.
    """
    _refuse_junk(passage, layout, logger, columns, where)
    lines = (text := narrowed(passage.before + passage.text)).split(layout.newline)
    lines = join_quoted(lines) if '"' in text else lines
    first, where = passage.before.count(layout.newline), where or [()] * len(columns)
    table, kept, faults = _whole_lines(lines, layout, logger, columns, where)
    held = table.held(where)
    plain = (Channel.model_construct(id=name, logger=logger.id, column=name) for name in columns)
    wanted, logged = conversions or [Conversion(one, logger) for one in plain], []
    for k, (name, conversion) in enumerate(zip(columns, wanted, strict=True)):
        own, garbled = table.column(name, conversion, held[:, k], logger.decimal)
        logged.append(own if conversions else replace(own, name="", labels=()))
        faults |= dict.fromkeys(kept[garbled], (Cause.GARBLED, f'"{name}" is not a number'))
    times, good = np.full(len(kept), NO_TIME), np.zeros(len(kept), bool)
    for column in {one: k for k, one in enumerate(where)}.values():
        rows = np.flatnonzero(held[:, column])
        times[rows] = table.times(rows, logger, passage.named)
        faults |= dict.fromkeys(kept[rows[times[rows] == NO_TIME]], (Cause.GARBLED, _NO_TIME))
        rows = rows[times[rows] != NO_TIME]
        table.require_one_series(rows, times[rows], logger.period)
        rows = rows[kept[rows] >= first]
        wrong = jumped(times[rows], logger.period, passage.named)
        faults |= dict.fromkeys(kept[rows[wrong]], (Cause.CLOCK, "the clock jumped"))
        good[rows[~wrong]] = True
    if logger.hold:  # An empty cell then means that the value has not changed.
        held &= table.filled(columns)
    kept, times = kept[good], times[good]
    values, counts = convert(
        wanted, logged if good.all() else [c.take(good) for c in logged], times
    )

    def time_near(line: int) -> int:
        before = max(int(np.searchsorted(kept, line, "right")) - 1, 0)
        return int(times[before]) if kept.size else passage.named or 0

    rejects = [
        Reject(
            time_near(k),
            f"{passage.path}:{passage.line + k - first}",
            cause,
            f"{reason}: {lines[k].strip()[:120]!r}",
        )
        for k, (cause, reason) in sorted(faults.items())
        if k >= first and not layout.repeats(lines[k])
    ]
    ends = kept[[times.argmin(), times.argmax()]] if kept.size else ()
    return Rows(
        times,
        values,
        kept + passage.line - first,
        rejects,
        held[good] if any(where) or logger.hold else None,
        tuple(lines[k].strip() for k in ends),
        counts,
        tuple(sorted(table.doubts)),
    )


def _refuse_junk(
    passage: Passage, layout: Layout, logger: Logger, columns: Sequence[str], where: Sequence[Where]
) -> None:
    """Raise BadInput for very many lines if none of a sample is a row. Each would be a reject."""
    text, newline = passage.text, layout.newline
    if (count := text.count(newline)) < _MANY_LINES:
        return
    for size in _SAMPLES:
        spots = range(0, len(text), len(text) // size + 1)
        starts = dict.fromkeys(text.rfind(newline, 0, k) + 1 for k in spots)
        sample = [text[k : text.find(newline, k)].lstrip("\n") for k in starts]
        some = replace(passage, text=newline.join([*sample, ""]), before="")
        try:
            rows = parse_rows(some, layout, logger, columns, where)
        except BadInput:  # The lines between may tell more.
            return
        if rows.times.size:
            return
    garbled = [reject.reason for reject in rows.rejects if reject.cause != Cause.CLOCK]
    if len(garbled) > len(sample) / 2:
        lines = f"{count:,} lines from line {passage.line} on"
        raise BadInput(Cause.GARBLED, f"{lines} are no rows, such as: {garbled[0]}")


def _whole_lines(
    lines: list[str], layout: Layout, logger: Logger, columns: Sequence[str], where: Sequence[Where]
) -> tuple[Columns, IntArray, _Faults]:
    delimiter, width, spaced = layout.delimiter, len(layout.header), layout.delimiter in SPACED
    if spaced:
        lines, delimiter = ["\t".join(re.findall(delimiter, line)) for line in lines], "\t"
    elif _look_like_rows(lines):
        table = Columns(lines[:-1], layout, columns, where)
        if table.plain is not None:
            return table, np.arange(len(lines) - 1, dtype=np.int64), {}
    named = max((k + 1 for k, name in enumerate(layout.header) if name), default=0)
    blank = f' \t\r"\x1a\xa0{delimiter}'
    kept, faults, short = [], _Faults(), {}
    for k, line in enumerate(lines):
        if not line.strip(blank) or (
            line[0] == "#" and not re.match("#+([A-Z/0]+!|N/A)?[,;]", line)
        ):
            continue
        if len(line) > MAX_LINE:
            faults[k] = Cause.OVERSIZED, f"the line is over {MAX_LINE:,} characters long"
            continue
        if "\0" in line and not _spliced(line, delimiter, layout, columns):
            lines[k] = line = line.replace("\0", "\ufffd")
        if line.count('"') % 2 or "\0" in line or "\r" in line.rstrip("\r"):
            faults[k] = Cause.GARBLED, "the line is garbled"
            continue
        if line.count(delimiter) != width - 1:
            cells = split(line, delimiter)
            if len(cells) < named or any(cells[width:]):
                faults[k] = Cause.GARBLED, f"the line has {len(cells)} fields, not {width}"
                if max(layout.time_columns) + 1 < len(cells) < named and not spaced:
                    short[k] = len(cells)
                continue
        kept.append(k)
    # Some programs leave out empty fields at a line's end. An odd short line was cut off.
    often = max(2, (len(kept) + len(short)) / 50) if kept else 1
    least = min(
        (n for n, count in Counter(short.values()).items() if count >= often), default=width
    )
    if usual := [k for k, count in short.items() if count >= least]:
        kept = sorted(kept + usual)
        faults = {k: fault for k, fault in faults.items() if short.get(k, 0) < least}
    last = len(lines) - 1  # Empty, if the text ends with a line break.
    if kept and kept[-1] == last and _cut_off([lines[k] for k in kept[-20:]], delimiter, logger):
        faults[kept.pop()] = Cause.TRUNCATED, "the last line is cut off"
    table = Columns([lines[k] for k in kept], layout, columns, where)
    return table, np.array(kept, np.int64), faults


def _spliced(line: str, delimiter: str, layout: Layout, columns: Sequence[str]) -> bool:
    """Whether a line's NULs may stand for lost lines, so that a column is another time's.

    A power cut leaves such runs. They are about as long as a row, or longer.
    """
    longest = max(re.finditer("\0+", line), key=lambda run: len(run[0]))
    last = max(*layout.time_columns, *(layout.find(column) or 0 for column in columns))
    long = len(longest[0]) >= 0.8 * (len(line) - line.count("\0"))
    return long and len(split(line[: longest.start()], delimiter)) <= last + 1


def _look_like_rows(lines: list[str]) -> bool:
    """Whether many lines all have their line break, and none is blank, a comment or too long."""
    if len(lines) <= PLAIN_FROM or lines[-1]:
        return False
    return all(0 < len(line) <= MAX_LINE and line[0].isalnum() for line in lines[:-1])


def _cut_off(lines: list[str], delimiter: str, logger: Logger) -> bool:
    """Editors leave out the last line break too, so in a CSV look for lost decimals."""
    if logger.format not in ("csv", "toa5", "midc"):
        return False
    ends = [line.rpartition(delimiter)[2].strip(' \r"').replace(",", ".") for line in lines]
    *usual, final = (len(end.partition(".")[2]) for end in ends)
    if len(usual) < 5 or ends[-1] in MISSING_WORDS[1:]:
        return False
    return final < min(usual) or (logger.format == "toa5" and final < max(usual))
