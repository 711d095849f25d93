"""What every worker of one replay needs to know."""

import math
import pickle
import uuid
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from datetime import date
from functools import cached_property, lru_cache

from ..connectors.archive import Archive
from ..connectors.archive.playback import Playback
from ..connectors.forecasts.archived import ForecastPart
from ..connectors.loggers.files import Block
from ..connectors.output.ledger import Ledger, digest
from ..connectors.output.listings import Listing, Listings
from ..connectors.output.ownership import ClaimedStore, check_claim
from ..connectors.output.retention import pruned_before
from ..connectors.storage.store import PATIENCE, Store
from ..physics.model import SiteModel
from ..schemas.clock import Day, Span
from ..schemas.site import Sensor
from .fingerprints import code_digest, site_digests

_BYTES_LIKE_A_FRAME = 5000
"""Of a logger's file: about what takes as long to replay."""


@dataclass(frozen=True)
class DayInput:
    """A site's day: the lists of its frames, and its parts of loggers' and forecasts' files.

    `unread` says why some of its input could not be surveyed, if so.
    """

    site: str
    day: Day
    listings: tuple[Listing, ...]
    blocks: tuple[Block, ...]
    unread: str = ""
    forecasts: tuple[ForecastPart, ...] = ()

    @property
    def work(self) -> float:
        """An estimate of the day's work, in frames."""
        logged = sum(block.size / len(block.days) for block in self.blocks) / _BYTES_LIKE_A_FRAME
        return sum(listing.frames for listing in self.listings) + logged + 1


@dataclass(frozen=True)
class Job:
    """One site's part of the replay `run`. `threads` decode frames, on each worker.

    If the run is watched, word of its progress is left in the ledger of the site `watched_at`.
    A job that has `claimed` its site writes nothing once a replay with other settings has done so.
    With `dry_run` it only finds out which days are stale. With `again` it makes the days of its
    window anew from whatever input is left, though they be current.
    """

    model: SiteModel
    archive_location: str
    out_location: str
    window: Span
    threads: int
    run: str
    samples_only: bool = False
    watched_at: str | None = None
    claimed: bool = False
    dry_run: bool = False
    again: bool = False

    @property
    def site(self) -> str:
        return self.model.site.site.id

    @cached_property
    def archive(self) -> Archive:
        return Archive(Store(self.archive_location, PATIENCE), self.model.site)

    @cached_property
    def out(self) -> Store:
        if self.claimed:
            return ClaimedStore(self.out_location, self.site, self.claim)
        return self.unclaimed

    @cached_property
    def claim(self) -> str:
        """Replays of one site may run side by side only if this is the same for them."""
        return digest(self.model.fingerprint, self.archive_location)

    def check_claim(self) -> None:
        """Raise TakenOver if a later replay has claimed the site with other settings."""
        if self.claimed:
            check_claim(self.unclaimed, self.site, self.claim)

    def is_asked_again(self, day: Day) -> bool:
        return self.again and day.span.overlaps(self.window)

    @property
    def has_bounds(self) -> bool:
        """Whether the window has both a start and an end."""
        return math.isfinite(self.window.start) and math.isfinite(self.window.end)

    @cached_property
    def unclaimed(self) -> Store:
        """OUT, for what is right whichever replay has the site."""
        return Store(self.out_location, PATIENCE)

    @cached_property
    def pruned(self) -> dict[str, date]:
        """For each table that was pruned before this replay, the first UTC date that it keeps."""
        return pruned_before(self.out, self.site)

    @property
    def ledger(self) -> Ledger:
        return Ledger(self.out, self.site)

    @cached_property
    def listings(self) -> Listings:
        return Listings(self.unclaimed, self.site, self.archive)

    def sources(self, item: DayInput) -> dict[str, str]:
        """Digests of the methods, the site and the day's input, by name. It reads no file."""
        site, validation = site_digests(self.model, item.day)
        blocks = sorted(
            (b.file.logger, b.file.path, b.line, b.digest_on(item.day)) for b in item.blocks
        )
        runs = sorted((p.file.forecast, p.issues, p.digest, p.fault) for p in item.forecasts)
        return {
            "methods": code_digest(),
            "site": site,
            "validation": validation,
            "frames": digest(sorted(item.listings)),
            "readings": digest(blocks),
        } | ({"forecasts": digest(runs)} if self.model.site.forecasts else {})

    def fingerprint(self, item: DayInput) -> str:
        """A digest of all that the day's part of the library depends on."""
        return digest(self.sources(self.inputs_only(item)) | {"validation": ""})

    def inputs_only(self, item: DayInput) -> DayInput:
        """Without the loggers of validation sensors alone, which tell the library nothing."""

        def is_input(block: Block) -> bool:
            channels = self.model.site.sensors_of(block.file.logger)
            return any(not isinstance(one, Sensor) or one.role == "input" for one in channels)

        return replace(item, blocks=tuple(filter(is_input, item.blocks)))

    def playback(self, item: DayInput) -> Playback:
        frames = self.listings.load(item.day, item.listings)
        return Playback(self.model, self.archive, item.day, item.blocks, frames, item.forecasts)

    def report(self, task: str, **note: float) -> None:
        if self.watched_at is not None:
            name = uuid.uuid5(uuid.NAMESPACE_URL, f"{self.site}/{task}").hex
            Ledger(self.unclaimed, self.watched_at).put(f"runs/{self.run}-{name}", **note)

    def __getstate__(self) -> dict[str, object]:
        """Without the stores that it has opened."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def pack(self) -> tuple[str, bytes]:
        return self.site, zlib.compress(pickle.dumps(self), 1)


Jobs = Mapping[str, bytes]
"""By site. They stay packed, as a site's geometry takes a hundred megabytes once it is in use."""


@lru_cache(2)
def unpack(packed: bytes) -> Job:
    job: Job = pickle.loads(zlib.decompress(packed))
    return job
