"""`k_sens` and `k_glare`, from a camera's own frames and one GHI sensor."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ...schemas.library import SkyEvidence, SkySample
from ..radiometry.clearsky import ineichen, turbidity_from_ghi
from ..radiometry.sun import Sun
from .radiance import K_SAT

LEAST_SAMPLES = 3
_KEPT = 100
_SHADED_EVERY, _CLEAR_EVERY, _PAIR_WITHIN = 60, 600, 180
"""Seconds."""
_JUMP = 0.3
"""Of the clear sky's GHI, between two frames, when the sun goes in or comes out."""
_SCATTER = 0.25
"""Relative. Beyond it the exposure is not what the frames say, and nothing is learnt."""
_VARIED, _IN_STEP = 0.06, 0.3
"""The spread of the log of GHI that tests an exposure, and how far from 1 the slope may be."""


@dataclass(frozen=True)
class Calibration:
    """None while there is too little evidence."""

    k_sens: float | None = None
    k_glare: float | None = None


def note(
    known: SkyEvidence, sample: SkySample, shaded: bool, clear: bool, clear_ghi: float
) -> SkyEvidence:
    """Keep what a frame can tell. `shaded` is with no beam, and `clear` with no cloud."""

    def added(samples: tuple[SkySample, ...], every: int) -> tuple[SkySample, ...]:
        due = not samples or sample.time - samples[-1].time >= every
        return (*samples, sample)[-_KEPT:] if due else samples

    last, jumps = known.last, known.jumps
    if last and sample.time - last.time <= _PAIR_WITHIN:
        jumped = abs(sample.ghi - last.ghi) > _JUMP * clear_ghi
        jumps = (*jumps, *[last, sample] * jumped)[-2 * _KEPT :]
    return SkyEvidence(
        added(known.shaded, _SHADED_EVERY) if shaded else known.shaded,
        added(known.clear, _CLEAR_EVERY) if clear else known.clear,
        jumps,
        sample,
    )


def pooled(days: Iterable[SkyEvidence]) -> SkyEvidence:
    """The latest of the evidence, from days in order."""
    all_ = SkyEvidence()
    for day in days:
        shaded, clear = (
            (*all_.shaded, *day.shaded)[-2 * _KEPT :],
            (*all_.clear, *day.clear)[-_KEPT:],
        )
        all_ = replace(
            all_, shaded=shaded, clear=clear, jumps=(*all_.jumps, *day.jumps)[-4 * _KEPT :]
        )
    return all_


def shows_fixed_exposure(evidence: SkyEvidence) -> bool:
    """Whether frames that do not tell their exposure have grown brighter in step with the light.

    Automatic exposure keeps them alike, and under one even sky it looks just like a fixed one.
    """
    if len(evidence.shaded) < LEAST_SAMPLES:
        return False
    raw, ghi = np.log([(s.raw, s.ghi) for s in evidence.shaded]).T
    return bool(ghi.std() > _VARIED and abs(np.polyfit(ghi, raw, 1)[0] - 1) < _IN_STEP)


def calibrate(evidence: SkyEvidence, altitude: float, as_published: bool) -> Calibration:
    """`k_sens` is from §3.3.2, and `k_glare` from §3.3.4.

    That takes Ineichen's DHI for true, which can be off by as much as the glare. So by default it
    counts as only one of the *jumps*, and without any as half: when the sun comes out DHI hardly
    changes, but glare does.
    """
    if len(evidence.shaded) < LEAST_SAMPLES:
        return Calibration()
    raw, ghi = np.array([(s.raw, s.ghi) for s in evidence.shaded]).T
    k_sens = float(raw @ ghi / (raw @ raw) if as_published else np.median(ghi / raw))
    if np.quantile(np.abs(np.log(k_sens * raw / ghi)), 0.68) > _SCATTER:
        return Calibration()

    def dhi(sample: SkySample) -> float:
        return k_sens * sample.raw + K_SAT * sample.burnt

    models = [(s, _clear_sky(s, altitude)) for s in evidence.clear]
    clear = [(dhi(s) - m[1]) / (m[0] if as_published else s.ghi - m[1]) for s, m in models if m]
    found = [(float(np.median(clear)), 1)] if clear else []
    pairs = zip(evidence.jumps[::2], evidence.jumps[1::2], strict=True)
    steps = np.array([(dhi(b) - dhi(a), b.ghi - a.ghi) for a, b in pairs])
    if len(steps) >= LEAST_SAMPLES and not as_published:
        found.append((float(np.median(steps[:, 0] / steps[:, 1])), len(steps)))
    elif found and not as_published:
        found.append((0.0, 1))
    if not found:
        return Calibration(k_sens)
    values, weights = zip(*found, strict=True)
    return Calibration(k_sens, float(np.clip(np.average(values, weights=weights), 0, 0.2)))


@lru_cache(8 * _KEPT)
def _clear_sky(sample: SkySample, altitude: float) -> tuple[float, float] | None:
    """Ineichen's DNI and DHI at the turbidity that gives the sample's GHI, if any does."""
    sun = Sun(0, sample.elevation, sample.extra)
    if (turbidity := turbidity_from_ghi(sample.ghi, sun, altitude)) is None:
        return None
    model = ineichen(sun, altitude, turbidity)
    return model.dni, model.dhi
