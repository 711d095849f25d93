"""Writes tiles as Parquet, in a third of the time that Arrow takes, and a fifth smaller.

Arrow works out two nesting levels for every single cell, and packs the cells into bits that zstd
cannot compress further. In a tile every list is whole and equally long, so the levels are a few
runs, and the cells can be packed into whole bytes. This writes those pages directly, and leaves the
schema and the rest of the footer to Arrow. Field numbers and codes are those of parquet.thrift, in
Thrift's compact protocol.
"""

import io
import struct
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ...schemas.arrays import Array

_I32, _I64, _BINARY, _LIST, _STRUCT = 5, 6, 8, 9, 12
_PLAIN, _RLE, _DELTA_BINARY_PACKED, _RLE_DICTIONARY, _ZSTD = 0, 3, 5, 8, 6
_DATA_PAGE, _DICTIONARY_PAGE = 0, 2
_PHYSICAL = {"<i4": 1, "<i8": 2, "<f8": 5, "text": 6}
_NO_ROWS = b"\x16\x00\x19\x0c"
"""In a footer: `num_rows` is 0, and `row_groups` is empty."""
_PAGE_CELLS = 1 << 18
_BLOCK = 1024
"""The differences in each block of DELTA_BINARY_PACKED, which has one miniblock."""
_BIAS = 0x8080
"""Added to each difference. No difference then gives two equal bytes, and a small one only alters
the first, which is what zstd compresses best.
"""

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
    """A column of one row group. `about` is the start of its ColumnMetaData.

    Its first `dictionary` bytes are a dictionary page.
    """

    pages: tuple[bytes | memoryview, ...]
    about: tuple[Field, ...]
    unpacked: int
    dictionary: int = 0
    statistics: tuple[Field, ...] = ()


def _page(kind: int, about: Field, data: bytes | memoryview) -> tuple[bytes, bytes]:
    """A page's header, and its compressed data."""
    packed = pa.Codec("zstd", 1).compress(data, asbytes=True)
    return _struct((1, _I32, kind), (2, _I32, len(data)), (3, _I32, len(packed)), about), packed


def _chunk(
    path: tuple[str, ...], physical: str, encoding: int, pages: Iterator[tuple[int, memoryview]]
) -> _Chunk:
    """Each page is its count of values, and its levels and values."""
    parts: list[bytes | memoryview] = []
    values, unpacked, encodings = 0, 0, [_RLE, encoding]
    if encoding == _RLE_DICTIONARY:  # Each byte stands for itself.
        entries = np.arange(256, dtype="<i4").tobytes()
        about = _struct((1, _I32, 256), (2, _I32, _PLAIN))
        parts += _page(_DICTIONARY_PAGE, (7, _STRUCT, about), entries)
        unpacked, encodings = len(parts[0]) + len(entries), [_PLAIN, *encodings]
    dictionary = sum(map(len, parts))
    for count, data in pages:
        about = _struct((1, _I32, count), (2, _I32, encoding), (3, _I32, _RLE), (4, _I32, _RLE))
        parts += _page(_DATA_PAGE, (5, _STRUCT, about), data)
        values, unpacked = values + count, unpacked + len(parts[-2]) + len(data)
    fields: tuple[Field, ...] = (
        (1, _I32, _PHYSICAL[physical]),
        (2, _LIST, _list(_I32, encodings)),
        (3, _LIST, _list(_BINARY, [_binary(name.encode()) for name in path])),
        (4, _I32, _ZSTD),
        (5, _I64, values),
        (6, _I64, unpacked),
        (7, _I64, sum(map(len, parts))),
    )
    return _Chunk(tuple(parts), fields, unpacked, dictionary)


def _zigzag(number: int) -> bytes:
    return _varint(2 * number if number >= 0 else -2 * number - 1)


def _differences(cells: Array) -> list[bytes | memoryview]:
    """A page's int16 values in DELTA_BINARY_PACKED, with 16 bits for each if they are enough."""
    narrow = int(cells.max()) - int(cells.min()) <= 0xFFFF - _BIAS
    kind, bias = (np.dtype("<u2"), _BIAS) if narrow else (np.dtype("<u4"), 1 << 16)
    wrapped = cells.view(kind) if narrow else cells.astype(kind)
    count, head = len(cells) - 1, _zigzag(-bias) + bytes([8 * kind.itemsize])
    steps = np.zeros((-(-count // _BLOCK), _BLOCK), kind)
    np.subtract(wrapped[1:], wrapped[:-1], out=steps.ravel()[:count])
    steps += kind.type(bias)
    blocks = np.empty((len(steps), len(head) + _BLOCK * kind.itemsize), np.uint8)
    blocks[:, : len(head)] = np.frombuffer(head, np.uint8)
    blocks[:, len(head) :] = steps.view(np.uint8)
    start = _varint(_BLOCK) + _varint(1) + _varint(len(cells)) + _zigzag(int(cells[0]))
    return [start, blocks.ravel().data]


def _indices(cells: Array) -> list[bytes | memoryview]:
    """A page's uint8 values in RLE_DICTIONARY, as one run that is packed with 8 bits for each."""
    groups = -(-len(cells) // 8)
    return [b"\x08" + _varint(2 * groups + 1), cells.data, bytes(-len(cells) % 8)]


def _band_pages(cells: Array) -> Iterator[tuple[int, memoryview]]:
    """The pages of a list column. `cells` has a row for each tile."""
    step = max(_PAGE_CELLS // cells.shape[1], 1)
    for start in range(0, len(cells), step):
        some = cells[start : start + step]
        repeats = (_run(0, 1) + _run(1, some.shape[1] - 1)) * len(some)
        values = (_differences if some.dtype == np.int16 else _indices)(some.ravel())
        yield (
            some.size,
            memoryview(b"".join([_sized(repeats), _sized(_run(3, some.size)), *values])),
        )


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


_Done = dict[tuple[str, int, int], tuple[Array, _Chunk]]
"""Bands by their name and their place in memory. Holding each keeps that place its own."""


def _column(name: str, column: pa.Array, done: _Done | None) -> _Chunk:
    """Where two sources share their very arrays, those are compressed once, and kept in `done`."""
    if pa.types.is_list(column.type):
        cells, done = (
            column.flatten().to_numpy().reshape(len(column), -1),
            {} if done is None else done,
        )
        if (key := (name, cells.ctypes.data, cells.size)) not in done:
            encoding = _DELTA_BINARY_PACKED if cells.dtype == np.int16 else _RLE_DICTIONARY
            done[key] = (
                cells,
                _chunk((name, "list", "element"), "<i4", encoding, _band_pages(cells)),
            )
        return done[key][1]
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


def _write_group(file: BinaryIO, group: pa.Table, done: _Done | None) -> bytes:
    """Write a row group's pages, and give its entry for the footer."""
    start, unpacked, columns = file.tell(), 0, []
    for name, column in zip(group.column_names, group.columns, strict=True):
        chunk, offset = _column(name, column.chunk(0), done), file.tell()
        offsets = [(9, _I64, offset + chunk.dictionary), (11, _I64, offset)]
        about = _struct(*chunk.about, *offsets[: 1 + bool(chunk.dictionary)], *chunk.statistics)
        columns.append(_struct((2, _I64, 0), (3, _STRUCT, about)))
        file.writelines(chunk.pages)
        unpacked += chunk.unpacked
    sizes = {2: unpacked, 3: len(group), 5: start, 6: file.tell() - start}
    return _struct((1, _LIST, _list(_STRUCT, columns)), *((k, _I64, n) for k, n in sizes.items()))


def write_tiles(
    file: BinaryIO,
    schema: pa.Schema,
    groups: Iterable[pa.Table],
    footer: Callable[[], Mapping[str, str]] = dict,
) -> bool:
    """Write a Parquet file with a row group for each of `groups`, and more keys in its `footer`.

    All tiles of a group must be whole and equally large. If not, it stops and returns False.
    """
    file.write(b"PAR1")
    described, count, done = [], 0, _Done() if isinstance(groups, Sequence) else None
    for group in groups:
        if not (group.schema.equals(schema) and all(map(_is_whole, group.columns))):
            return False
        described.append(_write_group(file, group, done))
        count += len(group)
    with pq.ParquetWriter(empty := pa.BufferOutputStream(), schema) as writer:
        if keys := footer():
            writer.add_key_value_metadata(dict(keys))
    before, *after = empty.getvalue().to_pybytes()[4:-8].split(_NO_ROWS)
    if len(after) != 1:
        return False
    end = before + b"\x16" + _encoded(count) + b"\x19" + _list(_STRUCT, described) + after[0]
    file.writelines([end, struct.pack("<I", len(end)), b"PAR1"])
    return True


def encode_tiles(schema: pa.Schema, groups: Sequence[pa.Table]) -> bytes | None:
    """A Parquet file with a row group for each of `groups`, or None unless they are whole tiles."""
    file = io.BytesIO()
    return file.getvalue() if write_tiles(file, schema, groups) else None
