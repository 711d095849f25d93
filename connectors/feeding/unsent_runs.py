"""The outside forecasts' runs in an archive that a feeder has yet to send."""

import logging
import math
import time

import numpy as np

from ...physics.intraday.standing import LONGEST_USE
from ...physics.model import SiteModel
from ...schemas.clock import MICRO
from ...schemas.errors import Vanished
from ...schemas.messages import Input
from ..archive import Archive
from ..forecasts.archived import (
    ForecastFile,
    ForecastPart,
    forecast_files,
    read_runs,
    survey_issues,
    table_of,
)
from .sent import Sent

_log = logging.getLogger("sunfield.forecasts")
_LOOK_EVERY = 1.0
"""Seconds. A new file is read once it is the same at two looks, as it may still be written."""


class UnsentRuns:
    """Finds the runs that are new or have changed, and gives each of them once."""

    def __init__(self, model: SiteModel, archive: Archive, sent: Sent) -> None:
        self._model, self._archive, self._sent = model, archive, sent
        self._listed: set[ForecastFile] | None = None
        self._issues: dict[ForecastFile, dict[int, str]] = {}
        self._unsent, self._faults = set[tuple[str, int]](), list[Input]()
        self._next = self._looked = -math.inf

    def look(self) -> None:
        if time.monotonic() - self._looked < _LOOK_EVERY:
            return
        tables, first = self._model.site.forecasts, self._listed is None
        listed = {file for table in tables for file in forecast_files(self._archive, table)}
        steady = listed if self._listed is None else listed & self._listed
        paths = {(file.forecast, file.path) for file in listed}
        known = {(f.forecast, f.path): f for f in self._issues if (f.forecast, f.path) in paths}
        self._issues = {file: self._issues[file] for file in known.values()}
        for file in sorted(steady - self._issues.keys()):
            found = survey_issues(self._model, self._archive.store, file)
            if isinstance(found, str):
                self._report(ForecastPart(file, fault=found))
                found = {}
            before = self._issues.pop(known.get((file.forecast, file.path), file), {})
            self._issues[file] = found
            new = np.array(
                [issued for issued, own in found.items() if before.get(issued) != own], int
            )
            if first:
                new = new[~self._sent.has(f"forecast {file.forecast}", new * MICRO)]
            self._unsent.update((file.forecast, issued) for issued in new.tolist())
            self._next = -math.inf
        self._listed, self._looked = listed, time.monotonic()

    def _report(self, unread: ForecastPart) -> None:
        if unread.belongs_to_no_day:
            _log.warning("%s", unread.finding)
        else:
            self._faults.append(unread.reject)

    def take(self, tick: int) -> list[Input]:
        """Those that are known at this tick. Any that are too old to stand at it are dropped."""
        if tick < self._next:
            return []
        known = {key: key[1] + table_of(self._model, key[0]).delay for key in self._unsent}
        self._next = min((when for when in known.values() if when > tick), default=math.inf)
        self._unsent -= {key for key in known if key[1] + LONGEST_USE < tick}
        return self._read({key for key in self._unsent if known[key] <= tick})

    def take_recent(self, now: float) -> list[Input]:
        """Those that may stand at this second or later, for a stream to hold until they do."""
        return self._read({key for key in self._unsent if key[1] + LONGEST_USE >= now})

    def _read(self, keys: set[tuple[str, int]]) -> list[Input]:
        items, self._faults = self._faults, []
        self._unsent -= keys
        for name, issued in sorted(keys, key=lambda key: key[::-1]):
            files = [f for f, own in self._issues.items() if f.forecast == name and issued in own]
            try:
                items += read_runs(self._model, self._archive.store, issued, files) if files else []
            except Vanished:  # The file's new content is sent once it is steady.
                for file in files:
                    self._issues[file][issued] = ""
        return items
