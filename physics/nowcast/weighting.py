"""Weighs the sources' nowcasts and damped persistence by their recent errors, lead by lead.

The weights are those of Bates and Granger 1969: they add up to 1, and give the least squared error.
None is negative, so the result lies between its members.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np
from scipy.optimize import nnls

from ...schemas.arrays import Array, FloatArray
from ...schemas.flags import SHADED_BELOW, CellFlag
from .irradiance import LeadForecast, LeadSky
from .outcomes import Issued, Schedule, worth
from .targets import Targets

MEMORY = 2400.0
"""The seconds in which errors are forgotten, which is about as long as one kind of sky lasts."""
PRIOR_COUNT = 2.0
"""How many independent nowcasts the trust in the first member counts as. It steadies the start."""
_LEAST_WEIGHT = 0.03
"""A member with less weight is left out, which saves a pass over its maps."""
_RIDGE = 1e-6
"""It keeps the errors' products positive definite when two members are the same."""
_BESIDE_SOURCES = 4
"""The members that are no source: the first, and three kinds of persistence."""
_LEVEL = -2
"""The place among the members of the present map's mean over the site."""
_FEW_PROBES = 4
"""With so many probes, half of a member's skill is taken for chance."""
_SHADED = np.uint8(CellFlag.SHADED)


@dataclass(frozen=True)
class MemberErrors:
    """The sums of the `products` of the members' errors at `time`: (leads, members, members).

    `counts` holds each lead's number of independent nowcasts. The values of a `pending` nowcast
    have shape (leads, members + 1, probes), in W/m². The last member is the clear sky.
    `prior` holds the weights before any outcome, by lead and member, if the first has not all.
    """

    time: int
    products: FloatArray
    counts: FloatArray
    pending: tuple[Issued, ...] = ()
    prior: FloatArray | None = None

    @classmethod
    def none(cls, leads: int, sources: int = 3) -> MemberErrors:
        """No errors yet, for so many `sources` among the members."""
        members = sources + _BESIDE_SOURCES
        return cls(0, np.zeros((leads, members, members)), np.zeros(leads))

    def learn(self, schedule: Schedule, time: int, outcome: FloatArray) -> MemberErrors:
        """Add each probe's `outcome`, in W/m² or NaN, to the nowcasts that are due."""
        _, leads, values = schedule.due(self.pending, time)
        if not leads.size:
            return self
        kept, known = math.exp((self.time - time) / MEMORY), np.isfinite(outcome + values[:, -1])
        errors = (values[:, :-1] - outcome) / np.maximum(values[:, -1:], 1)
        errors[np.isnan(errors)] = 0
        weights, products, counts = (
            worth(schedule, leads, known),
            kept * self.products,
            kept * self.counts,
        )
        products[leads] += (errors * weights[:, None]) @ errors.swapaxes(1, 2)
        counts[leads] += weights.sum(axis=1)
        return MemberErrors(time, products, counts, self.pending)

    def weights(self) -> FloatArray:
        """Each member's weight at each lead. At lead 0 the first has it all."""
        members = self.products.shape[1]
        found, others = np.zeros((len(self.counts), members)), np.arange(members) > 0
        # The prior counts against any weight but the first.
        trust = PRIOR_COUNT / 2 * (np.diag(others * 1.0) + np.outer(others, others))
        found[:, 0], leads = 1, np.flatnonzero(self.products[1:, 0, 0] > 1e-9) + 1
        products = self.products[leads] / self.products[leads, :1, :1]
        if self.prior is not None:
            found[:], departure = self.prior, np.eye(members) - self.prior[leads, :, None]
            trust = departure.swapaxes(1, 2) @ trust @ departure
        products += trust / self.counts[leads, None, None] + _RIDGE * np.eye(members)
        # The least of a quadratic form over a simplex, but for its scale, is that over a cone.
        systems = np.ones((len(leads), members + 1, members))
        systems[:, :-1] = np.linalg.cholesky(products).swapaxes(1, 2)
        for lead, system in zip(leads, systems, strict=True):
            found[lead] = nnls(system, np.append(np.zeros(members), 1))[0]
        found *= found >= _LEAST_WEIGHT * found.sum(axis=1, keepdims=True)
        return found / found.sum(axis=1, keepdims=True)

    def expecting(
        self, members: Sequence[int], present: FloatArray, spread: FloatArray
    ) -> MemberErrors:
        """With a prior in which these `members` have the weight that their skill so far promises.

        `present` holds all members' clear-sky index at lead 0, by member and probe. `spread` is the
        variance that the first expects of its error, by lead. A member's skill is its slope in a
        regression beside the site's mean: at the longest lead that has outcomes, or else against
        the first member's present map. Without this, a long lead would wait for its own outcomes.
        """
        errors = present - present[0]
        prior = np.zeros(self.products.shape[:2])
        products = np.concatenate([[errors @ errors.T], self.products[1:]])
        last = np.maximum.accumulate(np.arange(len(prior)) * (self.counts > 0))
        variance = np.maximum(present[0].var(), spread)
        for k in members:
            own, both, level = (
                products[last, i, j] for i, j in ((k, k), (k, _LEVEL), (_LEVEL,) * 2)
            )
            slope = np.clip((level - both) / np.maximum(level - 2 * both + own, _RIDGE), 0, 1)
            slope *= errors.shape[1] / (errors.shape[1] + _FEW_PROBES)
            prior[1:, k] = (slope * spread / (slope * spread + (1 - slope) * variance + _RIDGE))[1:]
        prior /= np.maximum(prior.sum(axis=1, keepdims=True), 1)
        prior[:, 0] = 1 - prior.sum(axis=1)
        return replace(self, prior=prior)


def persisted(present: LeadForecast, then: LeadSky, later: LeadSky) -> dict[str, Array]:
    """The `present` bands under a `later` sky, with each cell's clear-sky indices as they were."""
    beam, rest = (later.sky.dni / max(then.sky.dni, 1), later.sky.dhi / max(then.sky.dhi, 1))
    dni, dhi = present.bands["dni"], present.bands["dhi"]
    return {
        name: cv2.addWeighted(dni, a * beam, dhi, b * rest, 0)
        for name, (a, b) in later.weights.items()
    }


def mix(
    best: LeadForecast,
    members: Sequence[tuple[float, Mapping[str, Array | float]]],
    sky: LeadSky,
    targets: Targets,
) -> LeadForecast:
    """The weighted mean of `members`, which are maps or single values by band, and of `best`.

    That takes the weight that is left, and lends its flags and its interval, which is widened where
    it would not hold the mean.
    """
    bands, left = dict(best.bands), 1 - sum(weight for weight, _ in members)
    for name in sky.weights:
        parts = [(weight, member[name]) for weight, member in members]
        even = sum(weight * part for weight, part in parts if isinstance(part, float))
        maps = [(weight, part) for weight, part in parts if not isinstance(part, float)]
        total, share = best.bands[name], left
        for weight, part in maps[1:]:
            total, share = cv2.addWeighted(total, share, part, weight, 0, dtype=cv2.CV_32F), 1
        weight, part = maps[0] if maps else (0, total)
        bands[name] = cv2.addWeighted(total, share, part, weight, even, dtype=cv2.CV_16S)
    bands["dni_low"] = np.minimum(best.bands["dni_low"], bands["dni"])
    bands["dni_high"] = np.maximum(best.bands["dni_high"], bands["dni"])
    shaded = (bands["dni"] < math.ceil(SHADED_BELOW * sky.sky.dni)).view(np.uint8) * _SHADED
    bands["flags"] = best.bands["flags"] & ~_SHADED | shaded
    means = {name: targets.means(bands[name]) for name in sky.weights}
    half_width = np.hypot(best.half_width, means["dni"] - best.means["dni"])
    return replace(best, bands=bands, means=means, half_width=half_width)
