"""Writes tiles as Parquet, in a fraction of the time that Arrow takes, and a fifth smaller.

Arrow works out two nesting levels for every single cell, and packs the cells into bits that zstd
cannot compress further. In a tile every list is whole and equally long, so the levels are a few
runs, and the cells can be packed into whole bytes. This writes those pages directly.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache, lru_cache

import numpy as np
import pyarrow as pa

from ...physics.numerics.compiled import compiled
from ...schemas.arrays import Array
from . import parquet_pages as pages
from .parquet_pages import Bytes, Chunk, Page, run, sized, varint, zigzag
from .tiling import Tiles

_NUMBERS = {
    pa.int32(): (pages.INT32, "<i4"),
    pa.timestamp("us", "UTC"): (pages.INT64, "<i8"),
    pa.float32(): (pages.FLOAT, "<f4"),
    pa.float64(): (pages.DOUBLE, "<f8"),
}
"""The types of the tiles' labels, with their types in Parquet and in NumPy."""
_PAGE_CELLS = 1 << 18
_BLOCK = 256
"""The differences in each block of DELTA_BINARY_PACKED, which has one miniblock."""
_BIASES = np.array([0, 0x80, 0x8080, 0, 1 << 16])
"""What is added to the differences of a block, by the bytes that each takes. So a small difference
gives the same first byte in any block, and no other like it, which is what zstd compresses best.
"""
_HEADS = [zigzag(-bias) + bytes([8 * size]) for size, bias in enumerate(_BIASES.tolist())]
_HEAD_BYTES = np.array([[len(head), *head.ljust(4, b"\0")] for head in _HEADS], np.uint8)


def _differences(levels: bytes, cells: Array) -> Bytes:
    """A page of int16 values in DELTA_BINARY_PACKED. A block takes as few whole bytes as it can."""
    start = levels + varint(_BLOCK) + varint(1) + varint(len(cells)) + zigzag(int(cells[0]))
    page = np.empty(len(start) + (len(cells) // _BLOCK + 1) * 4 * (_BLOCK + 1), np.uint8)
    page.data[: len(start)] = start
    return page.data[: _pack(cells, page, len(start))]


@compiled
def _pack(cells: Array, page: Array, end: int) -> int:
    """Put the blocks into the `page` from its present `end` on, and give the new end."""
    steps = np.zeros(_BLOCK, np.int32)
    for first in range(0, len(cells) - 1, _BLOCK):
        some, least, most = cells[first : first + _BLOCK + 1], np.int32(0), np.int32(0)
        for k in range(len(some) - 1):
            steps[k] = step = np.int32(some[k + 1] - some[k])
            least, most = min(least, step), max(most, step)
        steps[len(some) - 1 :], size = 0, 0
        while size < 4 and not -_BIASES[size] <= least <= most < (1 << 8 * size) - _BIASES[size]:
            size = 2 * size or 1
        for k in range(_HEAD_BYTES[size, 0]):
            page[end], end = _HEAD_BYTES[size, k + 1], end + 1
        own, bias, end = page[end:], _BIASES[size], end + size * _BLOCK
        if size == 1:
            for k in range(_BLOCK):
                own[k] = steps[k] + bias
        elif size == 2:
            for k in range(_BLOCK):
                own[2 * k], own[2 * k + 1] = steps[k] + bias, steps[k] + bias >> 8
        else:
            for k in range(size * _BLOCK):
                own[k] = steps[k // 4] + bias >> 8 * (k % 4)
    return end


@cache
def _each_byte() -> Page:
    return pages.dictionary_page(256, np.arange(256, dtype="<i4").tobytes())


@lru_cache(64)
def _levels(tiles: int, cells: int) -> bytes:
    return sized((run(0, 1) + run(1, cells - 1)) * tiles) + sized(run(3, tiles * cells))


def _band(name: str, cells: Array) -> Chunk:
    """A list column of int16 or of uint8. `cells` has a row for each tile."""
    step, of_bytes = max(_PAGE_CELLS // cells.shape[1], 1), cells.dtype == np.uint8
    encoding = pages.RLE_DICTIONARY if of_bytes else pages.DELTA_BINARY_PACKED
    found = [_each_byte()] * of_bytes
    for start in range(0, len(cells), step):
        levels, some = (
            _levels(*cells[start : start + step].shape),
            cells[start : start + step].ravel(),
        )
        data = b"".join([levels, *pages.indices(some)]) if of_bytes else _differences(levels, some)
        found.append(pages.data_page(some.size, encoding, data))
    return pages.chunk((name, "list", "element"), pages.INT32, encoding, found)


@lru_cache(128)
def _labels(name: str, kind: pa.DataType, values: tuple[float | str, ...]) -> Chunk:
    """A column of texts or of numbers, without nulls. The tiles of a file share most of these."""
    levels, count = sized(run(1, len(values))), len(values)
    if kind == pa.string():
        texts, places = np.unique(
            np.array([str(v).encode() for v in values], object), return_inverse=True
        )
        data = b"".join([levels, *pages.indices(places.astype(np.min_scalar_type(len(texts))))])
        found = [
            pages.dictionary_page(len(texts), b"".join(map(sized, texts))),
            pages.data_page(count, pages.RLE_DICTIONARY, data),
        ]
        return pages.chunk(
            (name,), pages.BYTE_ARRAY, pages.RLE_DICTIONARY, found, 0, texts[[0, -1]].tolist()
        )
    physical, dtype = _NUMBERS[kind]
    numbers = np.array(values, dtype)
    # The format asks for limits that take in both kinds of zero.
    ends = np.array([numbers.min() or -0.0, numbers.max() or 0.0], dtype)
    page = pages.data_page(count, pages.PLAIN, levels + numbers.tobytes())
    return pages.chunk((name,), physical, pages.PLAIN, [page], 0, [end.tobytes() for end in ends])


_Done = dict[tuple[str, int, int], tuple[Array, Chunk]]
"""A cache of bands, keyed by name and address. It holds each array, so no address is reused."""


def _chunks(schema: pa.Schema, tiles: Tiles, done: _Done) -> Iterator[Chunk]:
    """Where two sources share their very arrays, those are compressed once, and kept in `done`."""
    for name, kind in zip(schema.names, schema.types, strict=True):
        if isinstance(own := tiles[name], tuple):
            yield _labels(name, kind, own)
            continue
        if (key := (name, own.__array_interface__["data"][0], own.size)) not in done:
            done[key] = own, _band(name, own)
        yield done[key][1]


def add_tiles(writer: pages.FileWriter, schema: pa.Schema, tiles: Tiles) -> None:
    """Write the tiles of one position as a row group."""
    writer.add(len(tiles["time"]), _chunks(schema, tiles, {}))


def _as_tiles(schema: pa.Schema, group: pa.Table) -> Tiles | None:
    """A table's columns, if its tiles are whole and equally large."""
    found: Tiles = {}
    if not (len(group) and group.schema.equals(schema)):
        return None
    for name, column in zip(schema.names, group.columns, strict=True):
        if column.num_chunks != 1 or (own := column.chunk(0)).null_count:
            return None
        if not pa.types.is_list(own.type):
            plain = own.view(pa.int64()) if pa.types.is_timestamp(own.type) else own
            found[name] = tuple(plain.to_pylist())
            continue
        lengths = np.diff(own.offsets.to_numpy())
        if own.values.null_count or not lengths.min() == lengths.max() > 0:
            return None
        found[name] = own.flatten().to_numpy().reshape(len(own), -1)
    return found


def write_tiles(
    file: pages.File,
    schema: pa.Schema,
    groups: Iterable[pa.Table | Tiles],
    footer: Callable[[], Mapping[str, str]] = dict,
) -> bool:
    """Write a Parquet file with a row group for each of `groups`, and more keys in its `footer`.

    All tiles of a group must be whole and equally large. If not, it stops and returns False.
    """
    shared = _Done()

    def chunks_of(group: pa.Table | Tiles) -> tuple[int, Iterator[Chunk]] | None:
        tiles = group if isinstance(group, dict) else _as_tiles(schema, group)
        done = shared if isinstance(groups, Sequence) else {}
        return (len(tiles["time"]), _chunks(schema, tiles, done)) if tiles else None

    return pages.write_file(file, schema, map(chunks_of, groups), footer)


def encode_tiles(schema: pa.Schema, groups: Sequence[pa.Table | Tiles]) -> bytes | None:
    """A Parquet file with a row group for each of `groups`, or None unless they are whole tiles."""
    file = pages.Parts()
    return file.joined() if write_tiles(file, schema, groups) else None
