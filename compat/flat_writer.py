"""Writes tables of numbers and texts as Parquet, with one page for each column.

Arrow's own writer is as quick, so the product uses that.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import pyarrow as pa

from ..connectors.output import parquet_pages as pages
from ..connectors.output.parquet_pages import Bytes, Chunk, run, sized, varint
from ..schemas.arrays import Array

_MOST_ROWS = 1 << 20
"""A longer row group is left to Arrow, which cuts it into pages."""
_KEPT_ROWS = 50_000
"""The texts of a column up to this length are remembered for the next files."""
_NUMBERS = {
    pa.bool_(): (pages.BOOLEAN, "?"),
    pa.uint8(): (pages.INT32, "<i4"),
    pa.uint16(): (pages.INT32, "<i4"),
    pa.int32(): (pages.INT32, "<i4"),
    pa.timestamp("us", "UTC"): (pages.INT64, "<i8"),
    pa.float32(): (pages.FLOAT, "<f4"),
    pa.float64(): (pages.DOUBLE, "<f8"),
}


def write_flat(file: pages.File, schema: pa.Schema, groups: Sequence[pa.Table]) -> bool:
    """Write a Parquet file with a row group for each of `groups`, or else return False."""
    if not all(kind in _NUMBERS or kind == pa.string() for kind in schema.types):
        return False

    def chunks_of(group: pa.Table) -> tuple[int, Iterable[Chunk]] | None:
        fits = 0 < len(group) <= _MOST_ROWS and group.schema.equals(schema)
        return (len(group), map(flat_chunk, schema.names, group.columns)) if fits else None

    return pages.write_file(file, schema, map(chunks_of, groups))


def flat_chunk(name: str, column: pa.ChunkedArray) -> Chunk:
    """A column of numbers or of texts."""
    count, nulls = len(column), column.null_count
    physical, kind = _NUMBERS.get(column.type, (pages.BYTE_ARRAY, ""))
    if nulls == count:
        page = pages.data_page(count, pages.PLAIN, sized(run(0, count)))
        return pages.chunk((name,), physical, pages.PLAIN, [page], nulls)
    levels, found = sized(run(1, count)), []
    if nulls:
        column = column.combine_chunks()
        known = np.packbits(column.is_valid().to_numpy(False), bitorder="little")
        levels = sized(varint(2 * len(known) + 1) + known.tobytes())
        column = pa.chunked_array([column.drop_null()])
    values, entries, ends = _numbers(column, kind) if kind else _texts(column)
    if ends and ends[0] == ends[1] and physical != pages.BOOLEAN:
        values, entries = [b"\x01" + run(0, count - nulls)], ends[:1]
    if entries:
        plain = entries if kind else map(sized, entries)
        found.append(pages.dictionary_page(len(entries), b"".join(plain)))
    encoding = pages.RLE_DICTIONARY if entries else pages.PLAIN
    found.append(pages.data_page(count, encoding, b"".join([levels, *values])))
    return pages.chunk((name,), physical, encoding, found, nulls, ends)


_Encoded = tuple[list[Bytes], list[bytes], list[bytes]]
"""A page's values, the entries of its dictionary if it has one, and its least and most if known."""


def _numbers(column: pa.ChunkedArray, kind: str) -> _Encoded:
    whole = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    values = whole.to_numpy(zero_copy_only=False)
    values = values.view(kind) if values.dtype.kind == "M" else values
    ends = np.array([values.min(), values.max()], kind)
    if ends.dtype.kind == "f":  # The format asks for limits that take in both kinds of zero.
        ends = np.where(ends == 0, np.array([-0.0, 0.0], kind), ends)
    plain = (
        np.packbits(values, bitorder="little") if kind == "?" else values.astype(kind, copy=False)
    )
    return [plain.data], [], [] if np.isnan(ends[0]) else [ends[:1].tobytes(), ends[1:].tobytes()]


@dataclass(frozen=True)
class _Labels:
    """An array of texts, keyed by its address. It holds the array, so that is not reused."""

    place: tuple[int, ...]
    texts: pa.Array = field(compare=False)

    @classmethod
    def of(cls, texts: pa.Array) -> "_Labels":
        _, offsets, data = texts.buffers()
        start = 0 if data is None else data.address
        return cls((offsets.address, start, texts.offset, len(texts)), texts)


def _texts(column: pa.ChunkedArray) -> _Encoded:
    parts = [_Labels.of(part) for part in column.chunks if len(part)]
    distinct = tuple(dict.fromkeys(parts))
    entries, texts = (_encode if len(column) <= _KEPT_ROWS else _encode.__wrapped__)(distinct)
    values = pages.indices(np.concatenate([entries[part] for part in parts]))
    return values, texts, [min(texts), max(texts)]


@lru_cache(32)
def _encode(parts: tuple[_Labels, ...]) -> tuple[dict[_Labels, Array], list[bytes]]:
    encoded = pa.chunked_array([part.texts for part in parts]).dictionary_encode().chunks
    texts = encoded[-1].dictionary.view(pa.binary()).to_pylist()
    entries = (part.indices.to_numpy().astype(np.min_scalar_type(len(texts))) for part in encoded)
    return dict(zip(parts, entries, strict=True)), texts
