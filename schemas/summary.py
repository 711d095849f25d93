"""What a run reports of itself."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from .findings import latest, lost_sun
from .flags import SkyFlag

_COUNTED = ("frames", "frames_night", "frames_surplus", "frames_sky", "bursts", "samples")


FALLBACK = "fallback:"
"""A count whose name starts like this is of the ticks that took that fallback."""
UNDONE = "undone:"
"""A count whose name starts like this is of a site's day that failed. Its example is the cause."""
KEPT = "kept:"
"""A count whose name starts like this is of a site's day whose results stay, as inputs are gone."""
STALE = "stale:"
"""A count whose name starts like this is of the days that a replay computes for that reason."""


@dataclass
class Summary:
    """The counts and messages of a replay, a feed or a stream.

    Parameters
    ----------
    counts : dict
        Those of days, ticks, maps and inputs.
    rejects, examples : dict
        By cause, the number of rejects and one of them.
    warnings : dict
        The latest for each sky camera that has lost the sun.
    findings : list of str
        One sentence on each thing that was not working, those cameras among them.

    Examples
    --------
    >>> Summary.merge([Summary({"days": 1}), Summary({"days": 2})]).counts
    {'days': 3}
    """

    counts: dict[str, int] = field(default_factory=dict)
    rejects: dict[str, int] = field(default_factory=dict)
    examples: dict[str, str] = field(default_factory=dict)
    warnings: dict[str, str] = field(default_factory=dict)
    findings: list[str] = field(default_factory=list)

    def count(self, name: str, number: int = 1) -> None:
        self.counts[name] = self.counts.get(name, 0) + number

    def days(self, mark: str) -> list[str]:
        """The sites and days that are counted as UNDONE, or as KEPT."""
        return sorted(name.removeprefix(mark) for name in self.counts if name.startswith(mark))

    def count_tick(
        self, rows: Mapping[str, list[pa.RecordBatch]], maps: int, nowcasts: int
    ) -> None:
        """Count what one tick gave: its `rows` by table, and so many `maps` and `nowcasts`."""
        self.count_products(rows, maps, nowcasts)
        self.count_inputs(rows.get("ticks", ()))

    def count_products(
        self, rows: Mapping[str, list[pa.RecordBatch]], maps: int, nowcasts: int
    ) -> None:
        """Count all of a tick but for what its row of `ticks` tells."""
        for batch in rows.get("rejects", ()):
            self.count_rejects(batch)
        if "ticks" not in rows:  # The code failed on it altogether.
            return
        self.count("ticks")
        self.count("maps", maps)
        self.count("nowcasts", nowcasts)
        for batch in rows.get("sky", ()):
            if batch["flags"][0].as_py() & (SkyFlag.MOVED | SkyFlag.CLOCK):
                self._warn(batch.to_pylist()[0])

    def count_inputs(self, ticks: Sequence[pa.RecordBatch]) -> None:
        """Count the inputs, the fallbacks and the findings in these rows of `ticks`."""
        if not ticks:
            return
        rows = pa.concat_batches(ticks)
        for name in _COUNTED:
            self.count(name, int(rows[name].to_numpy().sum()))
        if found := rows["findings"].flatten().to_pylist():
            self.findings = latest([*self.findings, *found])
        for one in rows["fallbacks"].flatten().value_counts().to_pylist():
            self.count(f"{FALLBACK}{one['values']}", one["counts"])

    def _warn(self, row: dict[str, Any]) -> None:
        text = lost_sun(SkyFlag(row["flags"]), row["sun_offset"], row["clock_offset"])
        self.warnings[row["camera"]] = f"on {row['time']:%Y-%m-%d} {text}"

    def count_rejects(self, rejects: pa.RecordBatch) -> None:
        for row in rejects.select(["origin", "cause", "reason"]).to_pylist():
            self.rejects[row["cause"]] = self.rejects.get(row["cause"], 0) + 1
            self.examples.setdefault(row["cause"], f"{row['origin']}: {row['reason']}")

    @classmethod
    def merge(cls, summaries: Iterable[Summary]) -> Summary:
        counts, rejects, examples = Counter[str](), Counter[str](), dict[str, str]()
        warnings: list[tuple[str, str]] = []
        findings: list[str] = []
        for summary in summaries:
            findings += summary.findings
            warnings += summary.warnings.items()
            counts.update(summary.counts)
            rejects.update(summary.rejects)
            examples = summary.examples | examples
        return cls(
            dict(counts), dict(rejects), examples, dict(sorted(warnings)), latest(sorted(findings))
        )
