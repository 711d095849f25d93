"""Lines of a CSV or TOA5 file, as readings and rejects."""

import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from ...schemas.arrays import BoolArray, FloatArray, IntArray
from ...schemas.errors import BadInput
from ...schemas.inputs import Cause, Reject
from ...schemas.site import Channel, Limit, Logger, Where
from ...schemas.site_text import key_text
from .cells import SPACED, join_quoted, narrowed, split
from .conversion import Conversion, Logged, convert
from .layout import Layout
from .no_values import MISSING_NUMBERS as MISSING_NUMBERS
from .no_values import without_marks
from .numbers import decimal_of_large, may_group_thousands, numbers_and_units, units_of
from .series import holding, require_one_series
from .side_columns import QUALITY, UNIT, judge_quality, side_columns, switch_values
from .stamps import jumped
from .zones import NO_TIME

MAX_LINE = 65_536
MISSING_WORDS = [
    "", "NAN", "NaN", "nan", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None", "-", "--", "---",
]  # fmt: skip
_NO_TIME = (
    "the time is unreadable, or a change of clocks skips or repeats it "
    "(see time_column, time_format and timezone)"
)
_Faults = dict[int, tuple[Cause, str]]

_PLAIN_FROM = 1000
"""From so many lines on, Arrow is tried before pandas."""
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


class _Table:
    """Whole lines as columns. Those of `numbers` are parsed at once, and the time's are kept."""

    def __init__(
        self, lines: Sequence[str], layout: Layout, numbers: Sequence[str], where: Sequence[Where]
    ) -> None:
        self._layout, self._count, width = layout, len(lines), len(layout.header)
        self._delimiter = "\t" if layout.delimiter in SPACED else layout.delimiter
        text = "\n".join([self._delimiter * (width - 1), *lines])  # The first line sets the width.
        self._data = text.encode(errors="replace")
        keys = {self._key(name) for one in where for name, _ in one}
        self._numbers = {k for column in numbers if (k := layout.find(column)) is not None}
        self._texts = {*layout.time_columns, *keys}
        self._cells: dict[int, pd.Series] = {}
        self.doubts: set[str] = set()

    @cached_property
    def plain(self) -> pd.DataFrame | None:
        """The columns, if the lines are many, each has every field, and no number is a word."""
        return self._read_by_arrow(self._numbers, self._texts)

    @cached_property
    def _table(self) -> pd.DataFrame:
        return self._read(self._numbers, self._texts) if self.plain is None else self.plain

    def _key(self, name: str, key: str = "where") -> int:
        if (index := self._layout.find(name)) is None:
            raise BadInput(Cause.UNREADABLE, f'{key}: no column "{name}"')
        return index

    def _read(self, numbers: set[int], texts: set[int]) -> pd.DataFrame:
        if not self._count:
            return pd.DataFrame(columns=sorted(numbers | texts), dtype=str)
        table = pd.read_csv(
            io.BytesIO(self._data),
            sep=self._delimiter,
            header=0,
            names=range(len(self._layout.header)),
            usecols=sorted(numbers | texts),
            index_col=False,
            dtype=dict.fromkeys(texts, str),
            na_values=dict.fromkeys(numbers - texts, MISSING_WORDS),
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
        )
        if len(table) != self._count:
            raise BadInput(Cause.GARBLED, "its quotation marks do not pair up")
        return table

    def _read_by_arrow(self, numbers: set[int], texts: set[int]) -> pd.DataFrame | None:
        """Much faster than pandas, but it gives up at any line that is not plain."""
        if self._count < _PLAIN_FROM or b'"' in self._data or b"\0" in self._data:
            return None
        names = [*map(str, range(len(self._layout.header)))]
        kinds = {
            names[k]: pa.string() if k in texts else pa.float64() for k in sorted(numbers | texts)
        }
        try:
            table = csv.read_csv(
                pa.BufferReader(self._data),
                csv.ReadOptions(use_threads=False, skip_rows=1, column_names=names),
                csv.ParseOptions(
                    delimiter=self._delimiter, quote_char=False, ignore_empty_lines=False
                ),
                csv.ConvertOptions(
                    column_types=kinds, null_values=MISSING_WORDS, include_columns=[*kinds]
                ),
            )
        except pa.ArrowInvalid:
            return None
        found = table.to_pandas(use_threads=False, split_blocks=True, ignore_metadata=True)
        return found.rename(columns=int) if len(found) == self._count else None

    def texts(
        self, columns: Sequence[int], rows: IntArray | slice = slice(None)
    ) -> list[pd.Series]:
        if self._texts.issuperset(columns):
            table = self._table
        elif (table := self._read_by_arrow(set(), set(columns))) is None:
            table = self._read(set(), set(columns))
        return [table[k].iloc[rows].fillna("").astype(str).str.strip() for k in columns]

    def held(self, where: Sequence[Where]) -> BoolArray:
        """For each row and each of `where`, whether the row is one that it chooses."""
        held = np.ones((self._count, len(where)), bool, "F")
        cells = {n: self.texts([self._key(n)])[0] for n in {n for one in where for n, _ in one}}
        for k, one in enumerate(where):
            for name, value in one:
                held[:, k] &= holding(cells[name], value)
        return held

    def times(self, rows: IntArray, logger: Logger, named: int | None) -> IntArray:
        return self._layout.time.read(self.texts(self._layout.time_columns, rows), logger, named)

    def require_one_series(self, rows: IntArray, times: IntArray, period: float) -> None:
        taken = {*self._layout.time_columns, *(set(self._table.columns) - self._texts)}
        others = {k: name for k, name in enumerate(self._layout.header) if name and k not in taken}
        require_one_series(times, period, others, lambda columns: self.texts(columns, rows))

    def _text(self, column: int) -> pd.Series:
        if column not in self._cells:
            self._cells[column] = self.texts([column])[0]
        return self._cells[column]

    def filled(self, columns: Sequence[str]) -> BoolArray:
        """Which cells are not empty, with shape (rows, columns)."""
        found = {
            k: c for k, name in enumerate(columns) if (c := self._layout.find(name)) is not None
        }
        filled = np.zeros((self._count, len(columns)), bool)
        for k, cells in zip(found, self.texts([*found.values()]) if found else (), strict=True):
            filled[:, k] = cells != ""
        return filled

    def column(
        self, name: str, conversion: Conversion, held: BoolArray, decimal: str | None
    ) -> tuple[Logged, BoolArray]:
        """A column's numbers in the `held` rows, and which cells are neither numbers nor missing.

        A value of bad quality is missing.
        """
        layout, channel = self._layout, conversion.channel
        kinds, decimal_commas = channel.unit_kinds, self._delimiter == ";"
        numbers, garbled = np.full(self._count, np.nan), np.zeros(self._count, bool)
        if (index := layout.find(name)) is None:
            return Logged(numbers), garbled
        rows = slice(None) if held.all() else np.flatnonzero(held)
        cells, units = self._table[index].iloc[rows], {}
        for side in side_columns(layout.header, index, UNIT)[:1]:
            units = units_of(self._text(side).iloc[rows], kinds)
        if cells.dtype.kind == "f" and (
            decimal == "," if decimal else may_group_thousands(cells.to_numpy())
        ):
            cells = self.texts([index], rows)[0]
        if cells.dtype.kind not in "fiu":
            words = cells.fillna("").astype(str).str.strip()
            cells, own = numbers_and_units(words, decimal_commas, decimal, kinds)
            if isinstance(channel, Limit) and channel.kind != "setpoint":
                cells = cells.fillna(switch_values(words))
            units = own or units
            missing = words.str.lower().isin([word.lower() for word in MISSING_WORDS])
            garbled[rows] = cells.isna() & ~missing
        numbers[rows] = without_marks(cells.to_numpy(float, na_value=np.nan))
        bad = self._bad(index, channel, rows)
        numbers[bad], garbled[bad] = np.nan, False
        for unit, some in units.items():
            units[unit] = np.zeros(self._count, bool)
            units[unit][rows] = some
        labels = layout.units[index] if layout.units else ()
        logged = Logged(numbers, layout.header[index], labels, units)
        doubted = not decimal and conversion.is_too_small(logged)
        if doubted and (mark := decimal_of_large(self._text(index).iloc[rows], decimal_commas)):
            return self.column(name, conversion, held, mark)
        return logged, garbled

    def _bad(self, column: int, channel: Channel, rows: IntArray | slice) -> BoolArray:
        """Which of these `rows` a column of quality speaks against."""
        header, bad = self._layout.header, np.zeros(self._count, bool)
        if channel.good is not None:
            for name in dict(channel.good):
                cells = self._text(self._key(name, "good"))
                bad |= ~np.any([holding(cells, v) for n, v in channel.good if n == name], axis=0)
            return bad
        for side in set(side_columns(header, column, QUALITY)) - self._texts:
            own, codes = judge_quality(header[side], self._text(side).iloc[rows])
            bad[rows] |= own
            if len(codes) > 1:
                name, listed = header[side], ", ".join(sorted(codes)[:6])
                self.doubts.add(
                    f'column "{name}" has the codes {listed}, and all were taken as good. Name the '
                    f'good ones, as in good = {{ {key_text(name)} = "{max(codes)}" }}, or set '
                    "good = {} for all."
                )
        return bad


def _whole_lines(
    lines: list[str], layout: Layout, logger: Logger, columns: Sequence[str], where: Sequence[Where]
) -> tuple[_Table, IntArray, _Faults]:
    delimiter, width, spaced = layout.delimiter, len(layout.header), layout.delimiter in SPACED
    if spaced:
        lines, delimiter = ["\t".join(re.findall(delimiter, line)) for line in lines], "\t"
    elif _look_like_rows(lines):
        table = _Table(lines[:-1], layout, columns, where)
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
    table = _Table([lines[k] for k in kept], layout, columns, where)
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
    if len(lines) <= _PLAIN_FROM or lines[-1]:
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
