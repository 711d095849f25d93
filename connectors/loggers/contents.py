"""A logger file's bytes as a table's: unzipped, and rewritten as CSV if it is a network's."""

import zlib
from collections.abc import Sequence

from ...schemas.errors import BadInput
from ...schemas.inputs import Cause
from ...schemas.site import Logger
from ...schemas.text import decode_text
from ..storage.store import Store
from .networks import CONVERTERS, to_csv

MAX_UNZIPPED, MAX_CONVERTED = 256 << 20, 64 << 20
"""Bytes of a file that is held in memory whole. A plain CSV or TOA5 file may be of any size."""


class Contents:
    """Reads logger files as plain tables, and keeps the last one that it had to read whole."""

    def __init__(self, archive: Store, logger: Logger, columns: Sequence[str]) -> None:
        self._archive, self._logger, self._columns = archive, logger, columns
        self._last: tuple[str, str, bytes] | None = None

    def read(self, path: str, offset: int = 0, size: int | None = None) -> bytes:
        """Read `size` bytes of a file's table from `offset`. Raises BadInput or OSError."""
        kind, zipped = self._logger.format, path.lower().endswith(".gz")
        if not zipped and kind not in (*CONVERTERS, "chm15k"):
            return self._archive.read(path, offset, size)
        entry = self._archive.entry(path)
        if not self._last or not entry or self._last[:2] != (path, entry.stamp):
            self._last, most = None, MAX_CONVERTED if kind in CONVERTERS else MAX_UNZIPPED
            data = self._archive.read(path, 0, most + 1)
            data = _unzip(data, most) if data.startswith(b"\x1f\x8b") else data
            if len(data) > most:
                cure = "Unpack it" if kind in ("csv", "toa5") else "Split it"
                raise BadInput(Cause.OVERSIZED, f"the file holds over {most >> 20} MB. {cure}.")
            if kind in CONVERTERS:
                data = to_csv(decode_text(data), self._logger, self._columns).encode()
            self._last = path, entry.stamp if entry else "", data
        return self._last[2][offset : None if size is None else offset + size]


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
