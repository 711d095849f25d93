"""The parsed rows of the last blocks, which a survey and then each of their days need."""

import threading
from collections.abc import Hashable

from .rows import Rows

_MOST_BYTES = 64 << 20
"""This holds four years of a station's minutes, or three days of 50 sensors' seconds."""


class RecentRows:
    """Rows by any key. Those that were not asked for the longest make room for new ones."""

    def __init__(self) -> None:
        self._rows: dict[Hashable, Rows] = {}
        self._bytes = 0
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> Rows | None:
        with self._lock:
            if (rows := self._rows.pop(key, None)) is not None:
                self._rows[key] = rows
            return rows

    def keep(self, key: Hashable, rows: Rows) -> None:
        with self._lock:
            earlier, self._rows[key] = self._rows.pop(key, None), rows
            self._bytes += _size(rows) - (_size(earlier) if earlier else 0)
            while len(self._rows) > 1 and self._bytes > _MOST_BYTES:
                self._bytes -= _size(self._rows.pop(next(iter(self._rows))))


def _size(rows: Rows) -> int:
    values = rows.values.nbytes + (0 if rows.counts is None else rows.counts.nbytes)
    return 2 * rows.times.nbytes + values + 400 * len(rows.rejects) + 20_000
