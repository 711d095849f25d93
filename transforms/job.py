"""What every worker of one replay needs to know."""

from __future__ import annotations

from dataclasses import dataclass

from ..connectors.archive import Archive
from ..connectors.ledger import Ledger
from ..connectors.loggers.files import Block
from ..connectors.storage import Store
from ..physics.model import SiteModel
from ..schemas.clock import Day, Span

DayInput = tuple[Day, list[Block]]


@dataclass(frozen=True)
class Job:
    """`run` names this replay's notes in the ledger. `threads` decode frames, on each worker."""

    model: SiteModel
    archive_location: str
    out_location: str
    window: Span
    threads: int
    run: str
    samples_only: bool = False

    @property
    def archive(self) -> Archive:
        return Archive(Store(self.archive_location), self.model.site)

    @property
    def out(self) -> Store:
        return Store(self.out_location)

    @property
    def ledger(self) -> Ledger:
        return Ledger(self.out, self.model.site.site.id)

    def report(self, task: str, done: float) -> None:
        """Leave word of how far a task is, from 0 to 1, for the progress bar."""
        self.ledger.put(f"runs/{self.run}-{task}", done=done)
