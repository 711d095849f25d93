"""Logs the failures that a replay or a stream goes on after."""

import logging
from collections.abc import Iterable

from ..schemas.failures import Failure
from ..schemas.text import printable

_log = logging.getLogger("sunfield.methods")


class FailureLog:
    """Logs each kind of failure once, with its traceback, as one fault may fail every tick."""

    def __init__(self, where: str) -> None:
        self._where, self._seen = where, set[tuple[str, str]]()

    def add(self, failures: Iterable[Failure]) -> None:
        for failure in failures:
            kind = failure.part, failure.cause.partition(":")[0]
            if failure.trace and kind not in self._seen:
                self._seen.add(kind)
                trace = "\n".join(map(printable, failure.trace.splitlines()))
                _log.error("%s\n%s", printable(f"{self._where}: {failure.part} failed"), trace)
