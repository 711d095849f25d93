"""Puts Parquet files together from pages, and leaves the schema in the footer to Arrow.

Field numbers and codes are those of parquet.thrift, in Thrift's compact protocol. There a field
begins with a byte whose high half is the step from the last field's number, and whose low half is
its type: 5 for i32, 6 for i64, 8 for binary, 9 for a list and c for a struct.
"""

import struct
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import zstandard

PLAIN, DELTA_BINARY_PACKED, RLE_DICTIONARY = 0, 5, 8
BOOLEAN, INT32, INT64, FLOAT, DOUBLE, BYTE_ARRAY = 0, 1, 2, 4, 5, 6
_COMPRESSION = zstandard.ZstdCompressionParameters.from_level(1, min_match=7, hash_log=9)
"""A map's repeats lie near each other. A small table finds them faster, for 2 % more bytes."""
_RLE, _ZSTD, _I32, _BINARY, _STRUCT = 3, 6, 5, 8, 12
_NO_ROWS = b"\x16\x00\x19\x0c"
"""In a footer: `num_rows` is 0, and `row_groups` is empty."""
_local = threading.local()

Bytes = bytes | memoryview


class Parts:
    """A file in memory that copies what it is given only once, when it is `joined`."""

    def __init__(self) -> None:
        self._parts: list[bytes] = []
        self._size = 0

    def tell(self) -> int:
        return self._size

    def writelines(self, parts: Sequence[bytes]) -> None:
        self._parts += parts
        self._size += sum(map(len, parts))

    def joined(self) -> bytes:
        return b"".join(self._parts)


File = BinaryIO | Parts


def varint(number: int) -> bytes:
    if number < 1 << 14:
        return bytes((number,) if number < 128 else (number & 127 | 128, number >> 7))
    return bytes((number & 127 | 128, number >> 7 & 127 | 128)) + varint(number >> 14)


def zigzag(number: int) -> bytes:
    return varint(2 * number if number >= 0 else -2 * number - 1)


def _list(kind: int, items: Sequence[bytes]) -> bytes:
    size = len(items)
    head = bytes([size << 4 | kind]) if size < 15 else bytes([0xF0 | kind]) + varint(size)
    return head + b"".join(items)


def _binary(data: bytes) -> bytes:
    return varint(len(data)) + data


def run(level: int, count: int) -> bytes:
    """So many levels of one value, in the hybrid of runs and packed bits."""
    return varint(2 * count) + bytes([level]) if count else b""


def sized(data: bytes) -> bytes:
    """Levels, or a text in PLAIN, after their length."""
    return struct.pack("<I", len(data)) + data


def indices(entries: np.ndarray) -> list[Bytes]:
    """Unsigned integers in RLE_DICTIONARY, as one run packed with all bits of their type."""
    head = bytes([8 * entries.itemsize]) + varint(2 * -(-len(entries) // 8) + 1)
    return [head, entries.data, bytes(-len(entries) % 8 * entries.itemsize)]


class Page(NamedTuple):
    """A page's header and compressed `data`, its size without compression, and its values."""

    header: bytes
    data: bytes
    unpacked: int
    values: int


def _page(kind: int, about: bytes, data: Bytes, values: int) -> Page:
    if not hasattr(_local, "zstd"):  # One compressor serves one thread, and is costly to make.
        _local.zstd = zstandard.ZstdCompressor(compression_params=_COMPRESSION)
    packed = _local.zstd.compress(data)
    header = b"\x15%b\x15%b\x15%b%b\0" % (*map(zigzag, (kind, len(data), len(packed))), about)
    return Page(header, packed, len(header) + len(data), values)


def data_page(count: int, encoding: int, data: Bytes) -> Page:
    """A page of `count` values, nulls included. Its `data` are their levels, and then they."""
    about = b"\x2c\x15%b\x15%c\x15%c\x15%c\0" % (zigzag(count), 2 * encoding, 2 * _RLE, 2 * _RLE)
    return _page(0, about, data, count)


def dictionary_page(count: int, data: Bytes) -> Page:
    """A page of `count` entries in PLAIN."""
    return _page(2, b"\x4c\x15%b\x15%c\0" % (zigzag(count), 2 * PLAIN), data, 0)


class Chunk(NamedTuple):
    """A column of one row group, of `size` bytes.

    Its first `dictionary` bytes are a dictionary page. In its ColumnMetaData, `about` stands before
    its offsets, and `statistics` after them.
    """

    parts: list[bytes]
    size: int
    unpacked: int
    dictionary: int
    about: bytes
    statistics: bytes


@lru_cache(512)
def _about(path: tuple[str, ...], physical: int, encoding: int) -> bytes:
    encodings = [PLAIN] * (encoding == RLE_DICTIONARY) + [_RLE, encoding]
    names = _list(_BINARY, [_binary(name.encode()) for name in path])
    listed = _list(_I32, [*map(zigzag, encodings)])
    return b"\x15%c\x19%b\x19%b\x15%c" % (2 * physical, listed, names, 2 * _ZSTD)


def chunk(
    path: tuple[str, ...],
    physical: int,
    encoding: int,
    pages: Iterable[Page],
    nulls: int | None = None,
    ends: Sequence[bytes] = (),
) -> Chunk:
    """A column from its pages. Its statistics are the `nulls`, and its least and most in PLAIN."""
    parts: list[bytes] = []
    values = unpacked = 0
    for page in pages:
        parts += page.header, page.data
        values, unpacked = values + page.values, unpacked + page.unpacked
    size, statistics = sum(map(len, parts)), b""
    dictionary = len(parts[0]) + len(parts[1]) if encoding == RLE_DICTIONARY else 0
    if nulls is not None:
        limits = b"\x28%b\x18%b" % (_binary(ends[1]), _binary(ends[0])) if ends else b""
        statistics = b"%c\x36%b%b\0" % (0x1C if dictionary else 0x3C, zigzag(nulls), limits)
    sizes = b"\x16%b\x16%b\x16%b" % (varint(2 * values), varint(2 * unpacked), varint(2 * size))
    return Chunk(
        parts, size, unpacked, dictionary, _about(path, physical, encoding) + sizes, statistics
    )


def _write_group(file: File, count: int, chunks: Iterable[Chunk]) -> bytes:
    """Write a row group's pages, and give its entry for the footer."""
    start = offset = file.tell()
    unpacked, columns = 0, []
    for one in chunks:
        offsets = b"\x26" + varint(2 * (offset + one.dictionary))
        offsets += b"\x26" + varint(2 * offset) if one.dictionary else b""
        columns.append(b"\x26\0\x1c%b%b%b\0\0" % (one.about, offsets, one.statistics))
        file.writelines(one.parts)
        offset, unpacked = offset + one.size, unpacked + one.unpacked
    numbers = map(zigzag, (unpacked, count, start, offset - start))
    return b"\x19%b\x16%b\x16%b\x26%b\x16%b\0" % (_list(_STRUCT, columns), *numbers)


@lru_cache(128)
def _empty_footer(serialized: bytes, keys: tuple[tuple[str, str], ...]) -> list[bytes]:
    """What Arrow writes around the row groups. Older versions cannot hash a schema with keys."""
    schema = pa.ipc.read_schema(pa.py_buffer(serialized))
    with pq.ParquetWriter(empty := pa.BufferOutputStream(), schema) as writer:
        if keys:
            writer.add_key_value_metadata(dict(keys))
    return empty.getvalue().to_pybytes()[4:-8].split(_NO_ROWS)


def write_file(
    file: File,
    schema: pa.Schema,
    groups: Iterable[tuple[int, Iterable[Chunk]] | None],
    footer: Callable[[], Mapping[str, str]] = dict,
) -> bool:
    """Write a file from each row group's count of rows and its chunks, with more `footer` keys.

    It stops and returns False at a group that is None, or if it cannot make the footer.
    """
    writer = FileWriter(file, schema)
    for group in groups:
        if group is None:
            return False
        writer.add(*group)
    return writer.end(footer())


class FileWriter:
    """Writes a file a row group at a time."""

    def __init__(self, file: File, schema: pa.Schema) -> None:
        self._file, self._schema, self._count = file, schema, 0
        self._described: list[bytes] = []
        file.writelines([b"PAR1"])

    def add(self, count: int, chunks: Iterable[Chunk]) -> None:
        self._described.append(_write_group(self._file, count, chunks))
        self._count += count

    def end(self, footer: Mapping[str, str]) -> bool:
        """Write the footer with these further keys, or return False if it cannot be made."""
        keys, own = tuple(footer.items()), self._schema.serialize().to_pybytes()
        before, *after = (_empty_footer.__wrapped__ if keys else _empty_footer)(own, keys)
        if len(after) != 1:
            return False
        groups = _list(_STRUCT, self._described)
        end = b"%b\x16%b\x19%b%b" % (before, zigzag(self._count), groups, after[0])
        self._file.writelines([end, struct.pack("<I", len(end)), b"PAR1"])
        return True
