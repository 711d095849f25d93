"""A logger file's bytes as a table's: unzipped, and rewritten as CSV if it is in another form."""

import contextlib
import zlib
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path

from ...schemas.errors import BadInput, Unavailable
from ...schemas.inputs import Cause
from ...schemas.site import Logger
from ...schemas.text import decode_text
from ..storage.store import Entry, Store
from .binary_tables import parquet_to_csv, unzip_table, workbook_to_csv
from .networks import CONVERTERS, to_csv
from .vaisala import is_vaisala, messages_to_csv

MAX_UNZIPPED, MAX_CONVERTED = 256 << 20, 64 << 20
"""Bytes of a file that is held in memory whole. A plain CSV or TOA5 file may be of any size."""
_MARKS = {
    b"\x1f\x8b": "gzip",
    b"PK\x03\x04": "zip",
    b"\xd0\xcf\x11\xe0": "xlsx",
    b"PAR1": "parquet",
    b"\x89HDF": "netcdf",
} | dict.fromkeys((b"CDF\x01", b"CDF\x02", b"CDF\x05"), "netcdf")
_TELLING_BYTES = 16 << 10
"""So much of a text shows whether it is Vaisala's, even if it begins amid a message."""
_TELLING_LINES = 4


class Vanished(Unavailable):
    """A file that was listed is not there, as when its disk is unmounted or a logger rotates it."""


def _kind(data: bytes) -> str:
    text = "vaisala" if is_vaisala(data[:_TELLING_BYTES]) else "text"
    return next((kind for mark, kind in _MARKS.items() if data.startswith(mark)), text)


class Contents:
    """Reads logger files as plain tables. A file's first bytes tell its kind, and not its name.

    What is wrong with a file raises BadInput. What is wrong with its disk raises Unavailable.
    """

    def __init__(self, archive: Store, logger: Logger, columns: Sequence[str]) -> None:
        self._archive, self._logger, self._columns = archive, logger, tuple(columns)
        self._plain: str | None = None

    def kind(self, path: str) -> str:
        """`text`, `xlsx` for any workbook, `parquet`, `netcdf` or `vaisala`."""
        with self._reading(path):
            return whole[0] if (whole := self._whole(path)) else "text"

    def read(self, path: str, offset: int = 0, size: int | None = None) -> bytes:
        """Read `size` bytes of a file's table from `offset`. A NetCDF file is given as it is."""
        with self._reading(path):
            if whole := self._whole(path):
                return whole[1][offset : None if size is None else offset + size]
            return self._archive.read(path, offset, size)

    @contextlib.contextmanager
    def _reading(self, path: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            link = Path(self._archive.locate(path))
            if not self._archive.in_bucket and link.is_symlink() and not link.exists():
                raise BadInput(Cause.UNREADABLE, "it is a link that leads nowhere") from None
            if isinstance(error, FileNotFoundError):
                raise Vanished(f"{self._archive}/{path}: it was listed, but is not there") from None
            raise Unavailable(f"{self._archive}/{path}: {error.strerror or error}") from None

    def _whole(self, path: str) -> tuple[str, bytes] | None:
        if path == self._plain:
            return None
        if self._logger.format not in (*CONVERTERS, "chm15k", "vaisala"):
            head = self._archive.read(path, 0, _TELLING_BYTES)
            if _kind(head) == "text":
                told = len(head) == _TELLING_BYTES or head.count(b"\n") >= _TELLING_LINES
                self._plain = path if told else None
                return None
        if not (entry := self._archive.entry(path)):
            raise FileNotFoundError(path)
        location = self._archive.location
        return self._archive.patiently(lambda: _load(location, entry, self._logger, self._columns))


@lru_cache(2)
def _load(
    location: str, entry: Entry, logger: Logger, columns: tuple[str, ...]
) -> tuple[str, bytes]:
    most = MAX_CONVERTED if logger.format in CONVERTERS else MAX_UNZIPPED
    data = Store(location).read(entry.path, 0, most + 1)
    data = _unzip(data, most) if _kind(data) == "gzip" else data
    kind = _kind(data)
    if len(data) > most:
        cure = "Unpack it" if kind == "text" and logger.format not in CONVERTERS else "Split it"
        raise BadInput(Cause.OVERSIZED, f"the file holds over {most >> 20} MB. {cure}.")
    if kind == "zip":
        inner = unzip_table(data, most)
        kind, data = ("xlsx", data) if inner is None else (_kind(inner), inner)
    if kind in ("zip", "gzip"):
        raise BadInput(Cause.UNREADABLE, "the file is packed twice over. Unpack it.")
    if logger.format in CONVERTERS:
        return "text", to_csv(decode_text(data), logger, columns).encode()
    if kind == "vaisala" or (kind == "text" and logger.format == "vaisala" and data.strip()):
        return "vaisala", _vaisala_to_csv(data)
    if kind == "xlsx":
        return kind, workbook_to_csv(data, logger, columns)
    return kind, parquet_to_csv(data, columns) if kind == "parquet" else data


def _vaisala_to_csv(data: bytes) -> bytes:
    lines = decode_text(data.replace(b"\r\r\n", b"\n")).split("\n")
    if len(lines) > _TELLING_LINES and not is_vaisala("\n".join(lines).encode()):
        raise BadInput(Cause.UNREADABLE, "it holds no message of Vaisala's CL31, CL51 or CT25K")
    return messages_to_csv(lines).encode()


def _unzip(data: bytes, most: int) -> bytes:
    """Up to one byte over `most`. A file may hold several streams, as after appending."""
    parts = []
    try:
        while data.strip(b"\0") and most >= 0:
            stream = zlib.decompressobj(wbits=31)
            parts.append(stream.decompress(data, most + 1))
            data, most = stream.unused_data, most - len(parts[-1])
            if not stream.eof and most >= 0:
                raise zlib.error("it ends early")
    except zlib.error as error:
        raise BadInput(Cause.TRUNCATED, f"the gzip file is damaged or cut off: {error}") from None
    return b"".join(parts)
