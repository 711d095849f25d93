"""Writes tiles as Parquet, in a third of the time that Arrow takes.

Arrow works out two nesting levels for every single cell, and widens it to 32 bits. In a tile every
list is whole and equally long, so the levels are a few runs, and half of the bytes are zeros. This
writes those pages directly, and leaves the schema and the rest of the footer to Arrow. Field
numbers and codes are those of parquet.thrift, in Thrift's compact protocol.
"""

import struct
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ...schemas.arrays import Array

_I32, _I64, _BINARY, _LIST, _STRUCT = 5, 6, 8, 9, 12
_PLAIN, _RLE, _BYTE_STREAM_SPLIT, _ZSTD = 0, 3, 9, 6
_PHYSICAL = {"<i4": 1, "<i8": 2, "<f8": 5, "text": 6}
_NO_ROWS = b"\x16\x00\x19\x0c"
"""In a footer: `num_rows` is 0, and `row_groups` is empty."""
_PAGE_CELLS = 1 << 18

Field = tuple[int, int, int | bytes]
"""A Thrift field's number, its type, and its value: a number, or bytes as they are encoded."""


def _varint(number: int) -> bytes:
    digits = bytearray()
    while number > 127:
        digits.append(number & 127 | 128)
        number >>= 7
    return bytes((*digits, number))


def _struct(*fields: Field) -> bytes:
    parts, last = [], 0
    for number, kind, value in fields:
        parts += [bytes([number - last << 4 | kind]), _encoded(value)]
        last = number
    return b"".join(parts) + b"\0"


def _encoded(value: int | bytes) -> bytes:
    return value if isinstance(value, bytes) else _varint(2 * value)


def _list(kind: int, items: Sequence[int | bytes]) -> bytes:
    size = len(items)
    head = bytes([size << 4 | kind]) if size < 15 else bytes([0xF0 | kind]) + _varint(size)
    return head + b"".join(map(_encoded, items))


def _binary(data: bytes) -> bytes:
    return _varint(len(data)) + data


def _run(level: int, count: int) -> bytes:
    return _varint(2 * count) + bytes([level]) if count else b""


def _sized(data: bytes) -> bytes:
    return struct.pack("<I", len(data)) + data


class _Chunk(NamedTuple):
    """A column of one row group. `about` is the start of its ColumnMetaData."""

    pages: tuple[bytes | memoryview, ...]
    about: tuple[Field, ...]
    unpacked: int
    statistics: tuple[Field, ...] = ()


def _chunk(
    path: tuple[str, ...], physical: str, encoding: int, pages: Iterator[tuple[int, memoryview]]
) -> _Chunk:
    """Each page is its count of values, and its levels and values."""
    parts: list[bytes | memoryview] = []
    values, unpacked, codec = 0, 0, pa.Codec("zstd", 1)
    for count, data in pages:
        packed = codec.compress(data, asbytes=True)
        about = _struct((1, _I32, count), (2, _I32, encoding), (3, _I32, _RLE), (4, _I32, _RLE))
        head = _struct(
            (1, _I32, 0), (2, _I32, len(data)), (3, _I32, len(packed)), (5, _STRUCT, about)
        )
        parts += [head, packed]
        values, unpacked = values + count, unpacked + len(head) + len(data)
    fields: tuple[Field, ...] = (
        (1, _I32, _PHYSICAL[physical]),
        (2, _LIST, _list(_I32, [_RLE, encoding])),
        (3, _LIST, _list(_BINARY, [_binary(name.encode()) for name in path])),
        (4, _I32, _ZSTD),
        (5, _I64, values),
        (6, _I64, unpacked),
        (7, _I64, sum(map(len, parts))),
    )
    return _Chunk(tuple(parts), fields, unpacked)


def _band_pages(cells: Array) -> Iterator[tuple[int, memoryview]]:
    """`cells` has a row for each tile. Each byte of their 32 bits is a stream of its own."""
    step = max(_PAGE_CELLS // cells.shape[1], 1)
    for start in range(0, len(cells), step):
        some = cells[start : start + step]
        repeats = (_run(0, 1) + _run(1, some.shape[1] - 1)) * len(some)
        levels = _sized(repeats) + _sized(_run(3, some.size))
        page = np.zeros(len(levels) + 4 * some.size, np.uint8)
        page[: len(levels)] = np.frombuffer(levels, np.uint8)
        streams = page[len(levels) :].reshape(4, *some.shape)
        streams[0] = some
        if some.dtype == np.int16:
            streams[1] = some >> 8
            if some.min() < 0:
                streams[2:] = some >> 15
        yield some.size, page.data


@lru_cache(64)
def _labels(name: str, physical: str, values: tuple[float, ...] | tuple[str, ...]) -> _Chunk:
    """A flat column. The tiles of a file share most of these."""

    def plain(value: float | str) -> bytes:
        return value.encode() if isinstance(value, str) else np.array(value, physical).tobytes()

    if physical == "text":
        data = b"".join(_sized(plain(value)) for value in values)
    else:
        data = np.array(values, physical).tobytes()
    page = len(values), memoryview(_sized(_run(1, len(values))) + data)
    most, least = (_binary(plain(end)) for end in (max(values), min(values)))
    statistics = _struct((3, _I64, 0), (5, _BINARY, most), (6, _BINARY, least))
    chunk = _chunk((name,), physical, _PLAIN, iter([page]))
    return chunk._replace(statistics=((12, _STRUCT, statistics),))


def _column(name: str, column: pa.Array, done: dict[tuple[str, int, int], _Chunk]) -> _Chunk:
    """Where two sources share their very arrays, those are compressed once."""
    if pa.types.is_list(column.type):
        cells = column.flatten().to_numpy().reshape(len(column), -1)
        if (key := (name, cells.ctypes.data, cells.size)) not in done:
            path = name, "list", "element"
            done[key] = _chunk(path, "<i4", _BYTE_STREAM_SPLIT, _band_pages(cells))
        return done[key]
    if column.type == pa.string():
        return _labels(name, "text", tuple(column.to_pylist()))
    values = (column.view(pa.int64()) if pa.types.is_timestamp(column.type) else column).to_numpy()
    return _labels(name, values.dtype.str, tuple(values.tolist()))


def _is_whole(column: pa.ChunkedArray) -> bool:
    if column.num_chunks != 1 or column.null_count or not len(column):
        return False
    if not pa.types.is_list(column.type):
        return True
    lengths = np.diff(column.chunk(0).offsets.to_numpy())
    return bool(lengths.min() == lengths.max() > 0 and not column.chunk(0).values.null_count)


def encode_tiles(schema: pa.Schema, groups: Sequence[pa.Table]) -> bytes | None:
    """A Parquet file with a row group for each of `groups`, or None unless they are whole tiles.

    All tiles of a group must be equally large.
    """
    empty = pa.BufferOutputStream()
    pq.ParquetWriter(empty, schema).close()
    before, *after = empty.getvalue().to_pybytes()[4:-8].split(_NO_ROWS)
    if len(after) != 1 or not all(
        group.schema.equals(schema) and all(map(_is_whole, group.columns)) for group in groups
    ):
        return None

    parts: list[bytes | memoryview] = [b"PAR1"]
    offset, described, done = 4, [], dict[tuple[str, int, int], _Chunk]()
    for group in groups:
        start, unpacked, columns = offset, 0, []
        for name, column in zip(schema.names, group.columns, strict=True):
            chunk = _column(name, column.chunk(0), done)
            about = _struct(*chunk.about, (9, _I64, offset), *chunk.statistics)
            columns.append(_struct((2, _I64, 0), (3, _STRUCT, about)))
            parts += chunk.pages
            offset, unpacked = offset + sum(map(len, chunk.pages)), unpacked + chunk.unpacked
        sizes = (
            (2, _I64, unpacked),
            (3, _I64, len(group)),
            (5, _I64, start),
            (6, _I64, offset - start),
        )
        described.append(_struct((1, _LIST, _list(_STRUCT, columns)), *sizes))
    rows = b"\x16" + _encoded(sum(map(len, groups))) + b"\x19" + _list(_STRUCT, described)
    footer = before + rows + after[0]
    return b"".join([*parts, footer, struct.pack("<I", len(footer)), b"PAR1"])
