"""Keeps what a nowcast said until its outcomes are known, and tells what each outcome is worth."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import BoolArray, FloatArray, IntArray
from .intervals import independence

_PLACES, _MOST = 12, 2.5
"""The outcomes at so many places count as one nowcast, and any number as at most so many."""


@dataclass(frozen=True)
class Issued:
    """What a method must know again of the nowcast of this `time`. The first axis is the lead."""

    time: int
    values: FloatArray


@dataclass(frozen=True)
class Schedule:
    """A nowcast comes every `period` seconds, for these `leads` in seconds."""

    period: int
    leads: range

    def due(self, pending: Sequence[Issued], time: int) -> tuple[list[int], IntArray, FloatArray]:
        """Which nowcasts have a lead that is valid at `time`, its index, and their values at it."""
        which = [k for k, issued in enumerate(pending) if time - issued.time in self.leads]
        leads = [(time - pending[k].time) // self.leads.step for k in which]
        values = [pending[k].values[lead] for k, lead in zip(which, leads, strict=True)]
        return which, np.array(leads, int), np.array(values, float)

    def keep(self, pending: Sequence[Issued], new: Issued) -> tuple[Issued, ...]:
        """The `new` nowcast, after those whose last lead is still to come."""
        return *(issued for issued in pending if new.time - issued.time < self.leads[-1]), new


def anew(schedule: Schedule, leads: IntArray) -> FloatArray:
    """The share of an independent nowcast that one is, at the leads with these indices."""
    return independence(schedule.period, schedule.leads.step * leads)


def worth(schedule: Schedule, leads: IntArray, known: BoolArray) -> FloatArray:
    """The share of an independent nowcast that each outcome is, with shape (leads, places).

    The errors at nearby places are alike, and those at a long lead are like the last nowcast's.
    """
    places = known.sum(axis=1)
    each = anew(schedule, leads) * np.minimum(np.sqrt(places / _PLACES), _MOST)
    return known * (each / np.maximum(places, 1))[:, None]
