"""Workbooks and Parquet files, rewritten as CSV row for row, so that they are read as one is."""

import csv
import fnmatch
import io
import re
import zipfile
import zlib
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from ...schemas.errors import BadInput
from ...schemas.inputs import Cause
from ...schemas.site import Logger
from .cells import TIME_WORDS, find, is_row

MAX_CELLS = 50_000_000
_ZIP_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OSError)


def _too_large(what: str) -> BadInput:
    return BadInput(Cause.OVERSIZED, f"the file holds over {what}. Split it.")


def unzip_table(data: bytes, most: int) -> bytes | None:
    """The only file in a zip, or None if the zip is a workbook. Raises BadInput."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as zipped:
            members = [
                m for m in zipped.infolist() if not m.is_dir() and "__MACOSX" not in m.filename
            ]
            if sum(member.file_size for member in members) > most:
                raise _too_large(f"{most >> 20} MB")
            if not any(m.filename.startswith(("xl/", "content.xml")) for m in members):
                if len(members) != 1:
                    reason = f"it is a zip of {len(members)} files. Unpack it."
                    raise BadInput(Cause.UNREADABLE, reason)
                return zipped.read(members[0])
            for member in members:
                if re.fullmatch(r"xl/worksheets/[^/]+\.xml", member.filename):
                    _require_bounded(zipped.read(member))
    except _ZIP_DAMAGE as error:
        raise BadInput(Cause.TRUNCATED, f"the file is damaged or cut off: {error}") from None
    return None


def _require_bounded(sheet: bytes) -> None:
    """A sheet is held as a full rectangle, which one far cell makes larger than any memory."""
    letters = set(re.findall(rb' r="([A-Z]{2,})\d', sheet))
    width = max((sum((c - 64) * 26**k for k, c in enumerate(w[::-1])) for w in letters), default=26)
    height = max(map(int, re.findall(rb' r="[A-Z]+(\d{4,9})', sheet)), default=1000)
    if width * height > MAX_CELLS:
        raise _too_large(f"{MAX_CELLS:,} cells")


def workbook_to_csv(data: bytes, logger: Logger, columns: Sequence[str]) -> bytes:
    """The sheets that `logger.sheet` matches, or else the one with the columns. Raises BadInput."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [
            name
            for name in book.sheet_names
            if logger.sheet in (None, name) or fnmatch.fnmatch(name.lower(), logger.sheet.lower())
        ]
        cells = {name: book.get_sheet_by_name(name).to_python(False) for name in names}
    except (CalamineError, ValueError, OverflowError, OSError) as error:
        raise BadInput(Cause.UNREADABLE, f"not a whole workbook: {error}") from None
    sheets = {name: [list(map(_text, row)) for row in rows] for name, rows in cells.items()}
    if not logger.sheet:
        fit = {name: _fit(rows[:300], columns) for name, rows in sheets.items()}
        names = [name for name in names if fit[name] == max(fit.values())]
        names = names if any(fit[name][0] for name in names) else names[:1]
    if not names or (names[1:] and not logger.sheet):
        listed = ", ".join(f'"{name}"' for name in names or book.sheet_names)[:300]
        raise BadInput(
            Cause.UNREADABLE,
            f'the sheets {listed} all have such a table. Set sheet to one, or to "*" to join them.'
            if names
            else f'sheet: none is named "{logger.sheet}". There are {listed}.',
        )
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(
        row for name in names for row in sheets[name]
    )
    return text.getvalue().encode(errors="replace")


def _fit(rows: Sequence[Sequence[str]], columns: Sequence[str]) -> tuple[bool, int]:
    """Whether a sheet has readings, and the most of `columns` that one of its rows names."""
    named = (sum(find(row, c) is not None for c in columns) for row in rows if not is_row(row))
    return sum(map(is_row, rows)) > 1, max(named, default=0)


def _text(cell: object) -> str:
    """A spreadsheet keeps a time as a fraction of days, so it is rounded to a tenth of a second."""
    if isinstance(cell, time):
        cell = datetime.combine(date.min, cell) - datetime.min
    if isinstance(cell, timedelta):
        minutes, tenths = divmod(round(cell.total_seconds() * 10), 600)
        return f"{minutes // 60:02}:{minutes % 60:02}:{tenths / 10:04.1f}".removesuffix(".0")
    if isinstance(cell, datetime) and cell.year < datetime.max.year:
        cell += timedelta(microseconds=round(cell.microsecond, -5) - cell.microsecond)
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    return " ".join(str(cell).split())


def parquet_to_csv(data: bytes, columns: Sequence[str]) -> bytes:
    """Its plain columns. Of a large file, the readings that are not wanted are left out."""
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        names = [
            field.name
            for field in file.schema_arrow
            if not (pa.types.is_nested(field.type) or pa.types.is_binary(field.type))
        ]
        if len(names) * file.metadata.num_rows > MAX_CELLS:
            wanted = {find(names, column) for column in columns}
            names = [
                name
                for k, name in enumerate(names)
                if k in wanted
                or TIME_WORDS.search(name)
                or not pa.types.is_floating(file.schema_arrow.field(name).type)
            ]
        if len(names) * file.metadata.num_rows > MAX_CELLS:
            raise _too_large(f"{MAX_CELLS:,} cells")
        table = file.read(names)
        plain = pa.table([_plain(column) for column in table.columns], names=table.column_names)
        pyarrow.csv.write_csv(plain, text := io.BytesIO())
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise BadInput(Cause.UNREADABLE, f"not a whole Parquet file: {error}") from None
    return text.getvalue()


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        return pc.replace_substring_regex(column, r"[\r\n]", " ")
    if pa.types.is_float64(column.type) and 1e10 <= (pc.min(column).as_py() or 0) < 9e18:
        return pc.round(column).cast(pa.int64(), safe=False)  # Unix time, without an exponent.
    return column
