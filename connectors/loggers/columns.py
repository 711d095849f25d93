"""Whole lines of a table as columns of numbers and of text."""

import io
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from ...schemas.arrays import BoolArray, IntArray
from ...schemas.errors import BadInput
from ...schemas.inputs import Cause
from ...schemas.site import Channel, Limit, Logger, Where
from ...schemas.site_text import key_text
from .cells import SPACED
from .conversion import Conversion, Logged
from .layout import Layout
from .no_values import without_marks
from .numbers import decimal_of_large, may_group_thousands, numbers_and_units, units_of
from .series import holding, require_one_series
from .side_columns import QUALITY, UNIT, judge_quality, side_columns, switch_values

MISSING_WORDS = [
    "", "NAN", "NaN", "nan", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None", "-", "--", "---",
]  # fmt: skip
PLAIN_FROM = 1000
"""From so many lines on, Arrow is tried before pandas."""


class Columns:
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
        if self._count < PLAIN_FROM or b'"' in self._data or b"\0" in self._data:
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
