"""Writes tiles as Parquet, in a fraction of the time that Arrow takes, and a fifth smaller.

Arrow works out two nesting levels for every single cell, and packs the cells into bits that zstd
cannot compress further. In a tile every list is whole and equally long, so the levels are a few
runs, and the cells can be packed into whole bytes. This writes those pages directly.
"""

import io
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache, lru_cache
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from ...physics.numerics.compiled import compiled
from ...schemas.arrays import Array
from . import parquet_pages as pages
from .flat_writer import flat_chunk
from .parquet_pages import Bytes, Chunk, Page, run, sized, varint, zigzag
from .tiling import Tiles

_PAGE_CELLS = 1 << 18
_BLOCK = 1024
"""The differences in each block of DELTA_BINARY_PACKED, which has one miniblock."""
_BIAS = 0x8080
"""Added to each difference. No difference then gives two equal bytes, and a small one only alters
the first, which is what zstd compresses best.
"""
_NARROW, _WIDE = (np.dtype("<u2"), _BIAS), (np.dtype("<u4"), 1 << 16)


def _differences(levels: bytes, cells: Array) -> Bytes:
    """A page of int16 values in DELTA_BINARY_PACKED, with 16 bits for each if they are enough."""
    start = levels + varint(_BLOCK) + varint(1) + varint(len(cells)) + zigzag(int(cells[0]))
    for kind, bias in (_NARROW, _WIDE):
        head = zigzag(-bias) + bytes([8 * kind.itemsize])
        shape = -(-(len(cells) - 1) // _BLOCK), len(head) // kind.itemsize + _BLOCK
        skipped = -len(start) % kind.itemsize  # So that the blocks are aligned.
        page = np.empty(skipped + len(start) + shape[0] * shape[1] * kind.itemsize, np.uint8)
        page.data[skipped : skipped + len(start)] = start
        blocks = page[skipped + len(start) :].view(kind).reshape(shape)
        blocks[:, :-_BLOCK] = np.frombuffer(head, kind)
        if _subtract(cells, bias, blocks) < 1 << 8 * kind.itemsize:
            break
    return page[skipped:].data


@compiled
def _subtract(cells: Array, bias: int, blocks: Array) -> int:
    """Put the biased differences at the end of each block, and give all bits that any has."""
    bits = np.uint32(0)
    for block in range(len(blocks)):
        own, some = blocks[block, -_BLOCK:], cells[block * _BLOCK : (block + 1) * _BLOCK + 1]
        for k in range(len(some) - 1):
            step = np.uint32(some[k + 1] - some[k] + bias)
            own[k], bits = step, np.uint32(bits | step)
        for k in range(len(some) - 1, _BLOCK):
            own[k] = bias
    return int(bits)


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
    """A flat column. The tiles of a file share most of these."""
    return flat_chunk(name, pa.chunked_array([values], kind))


_Done = dict[tuple[str, int, int], tuple[Array, Chunk]]
"""Bands by their name and their place in memory. Holding each keeps that place its own."""


def _chunks(schema: pa.Schema, tiles: Tiles, done: _Done) -> Iterator[Chunk]:
    """Where two sources share their very arrays, those are compressed once, and kept in `done`."""
    for name, kind in zip(schema.names, schema.types, strict=True):
        if isinstance(own := tiles[name], tuple):
            yield _labels(name, kind, own)
            continue
        if (key := (name, own.__array_interface__["data"][0], own.size)) not in done:
            done[key] = own, _band(name, own)
        yield done[key][1]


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
    file: BinaryIO,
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
    file = io.BytesIO()
    return file.getvalue() if write_tiles(file, schema, groups) else None
