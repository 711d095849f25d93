"""Writes tables of numbers and texts as Parquet, with one page for each column.

Arrow works through every value in turn. Here numbers are compressed as they lie in memory, and the
labels that one tick after another repeats are looked up once.
"""

from collections.abc import Iterable, Sequence
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from . import parquet_pages as pages
from .parquet_pages import Bytes, Chunk, run, sized, varint

_MOST_ROWS = 1 << 20
"""A longer row group is left to Arrow, which cuts it into pages."""
_NUMBERS = {
    pa.bool_(): (pages.BOOLEAN, "?"),
    pa.uint8(): (pages.INT32, "<i4"),
    pa.uint16(): (pages.INT32, "<i4"),
    pa.int32(): (pages.INT32, "<i4"),
    pa.timestamp("us", "UTC"): (pages.INT64, "<i8"),
    pa.float32(): (pages.FLOAT, "<f4"),
    pa.float64(): (pages.DOUBLE, "<f8"),
}


def write_flat(file: BinaryIO, schema: pa.Schema, groups: Sequence[pa.Table]) -> bool:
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
    if kind:
        encoding, (values, ends) = pages.PLAIN, _numbers(column, kind)
    else:
        encoding, (values, texts) = pages.RLE_DICTIONARY, _texts(column)
        found.append(pages.dictionary_page(len(texts), b"".join(map(sized, texts))))
        ends = [min(texts), max(texts)]
    found.append(pages.data_page(count, encoding, b"".join([levels, *values])))
    return pages.chunk((name,), physical, encoding, found, nulls, ends)


def _numbers(column: pa.ChunkedArray, kind: str) -> tuple[list[Bytes], list[bytes]]:
    """Numbers in PLAIN, and their least and most unless one is NaN."""
    whole = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    values = whole.to_numpy(zero_copy_only=False)
    values = values.view(kind) if values.dtype.kind == "M" else values
    ends = np.array([values.min(), values.max()], kind)
    if ends.dtype.kind == "f":  # The format asks for limits that take in both kinds of zero.
        ends = np.where(ends == 0, np.array([-0.0, 0.0], kind), ends)
    plain = (
        np.packbits(values, bitorder="little") if kind == "?" else values.astype(kind, copy=False)
    )
    return [plain.data], [] if np.isnan(ends[0]) else [ends[:1].tobytes(), ends[1:].tobytes()]


def _texts(column: pa.ChunkedArray) -> tuple[list[Bytes], list[bytes]]:
    """Texts in RLE_DICTIONARY, and the dictionary. Chunks in the same memory are encoded once."""
    parts = [part for part in column.chunks if len(part)]
    places = [_place(part) for part in parts]
    distinct = dict(zip(places, parts, strict=True))
    encoded = pa.chunked_array(distinct.values()).dictionary_encode().chunks
    texts = encoded[-1].dictionary.view(pa.binary()).to_pylist()
    kind = np.min_scalar_type(len(texts) - 1)
    entries = {
        place: part.indices.to_numpy().astype(kind)
        for place, part in zip(distinct, encoded, strict=True)
    }
    return pages.indices(np.concatenate([entries[place] for place in places])), texts


def _place(texts: pa.Array) -> tuple[int, ...]:
    _, offsets, data = texts.buffers()
    return offsets.address, 0 if data is None else data.address, texts.offset, len(texts)
