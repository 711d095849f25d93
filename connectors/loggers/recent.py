"""The parsed rows of the last blocks that hold many days, such as a monthly file's."""

import threading
from collections.abc import Hashable

from .rows import Rows

_MOST_BYTES = 64 << 20
"""This holds four years of a station's minutes."""


class RecentRows:
    """Rows by any key. Those that were not asked for the longest make room for new ones."""

    def __init__(self) -> None:
        self._rows: dict[Hashable, Rows] = {}
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> Rows | None:
        with self._lock:
            if (rows := self._rows.pop(key, None)) is not None:
                self._rows[key] = rows
            return rows

    def keep(self, key: Hashable, rows: Rows) -> None:
        with self._lock:
            self._rows[key] = rows
            while len(self._rows) > 1 and sum(map(_size, self._rows.values())) > _MOST_BYTES:
                del self._rows[next(iter(self._rows))]


def _size(rows: Rows) -> int:
    return 2 * rows.times.nbytes + rows.values.nbytes + 400 * len(rows.rejects)
