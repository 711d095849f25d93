"""What every worker of one replay needs to know, and what it reports."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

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


@dataclass
class Summary:
    """`counts` are of days, ticks, maps and inputs. `rejects` and `examples` go by cause."""

    counts: dict[str, int] = field(default_factory=dict)
    rejects: dict[str, int] = field(default_factory=dict)
    examples: dict[str, str] = field(default_factory=dict)

    def count(self, name: str, number: int = 1) -> None:
        self.counts[name] = self.counts.get(name, 0) + number

    @classmethod
    def merge(cls, summaries: Iterable[Summary]) -> Summary:
        counts, rejects, examples = Counter[str](), Counter[str](), dict[str, str]()
        for summary in summaries:
            counts.update(summary.counts)
            rejects.update(summary.rejects)
            examples = summary.examples | examples
        return cls(dict(counts), dict(rejects), examples)
