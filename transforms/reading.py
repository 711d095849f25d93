"""The reading half of a stream: it takes a site over, heeds the notes under OUT, and adds one."""

import time
from typing import Any

from ..connectors.live.health_notes import HealthWriter
from ..connectors.live.reader import Release
from ..physics.radiometry.sun import sun_at
from .live_job import SiteJob

_NOTES_ON_DISK, _NOTES_IN_BUCKET = 1.0, 3.0
"""Seconds between looks at whether the job is to stop."""


class Reading:
    """Gives a site's releases from its checkpoint on, until it is `over`.

    It takes the site over first, which raises Unavailable while the broker is away.
    """

    def __init__(self, job: SiteJob) -> None:
        job.begin()
        self._job, self.reader = job, job.reader(job.checkpoint())
        self._health = HealthWriter(job.out_location, job.site, job.run, "reading")
        self._every = _NOTES_IN_BUCKET if job.out.in_bucket else _NOTES_ON_DISK
        self._began, self._noted = time.time(), 0.0
        self.over = job.ended() is not None

    def close(self) -> None:
        self.reader.close()

    def is_asked_to_stop(self, stall: str = "") -> bool:
        """Now and then, look at the notes and write the health note, with the caller's `stall`."""
        if time.monotonic() - self._noted < self._every:
            return False
        self._noted, self.over = time.monotonic(), self.over or not self._job.is_owner()
        if not self.over:
            self._health.write(self.reader.trouble or stall, **self._facts())
        return not self.over and self._job.is_asked_to_stop()

    def next(self, wait: float) -> Release | None:
        """The next release, or None if none is due within `wait` seconds."""
        if self.is_asked_to_stop():
            return self.reader.stop()
        return None if self.over else self.reader.next(wait)

    def _facts(self) -> dict[str, Any]:
        site, now, heard = self._job.model.site, time.time(), self.reader.position.gate.sources
        names = {
            f"camera {one.id}": f"camera {one.name}" for one in site.recorders if now in one.span
        }
        loggers = {one.logger for one in site.channels if now in one.span}
        names |= {f"logger {name}": f"logger {name}" for name in sorted(loggers)}
        return {
            "lag": None if self.reader.trouble else self.reader.lag,
            "inputs": {
                name: heard[k].heard if k in heard else self._began for k, name in names.items()
            },
            "sun_elevation": round(sun_at(site.site, now // 60 * 60).elevation, 1),
        }
