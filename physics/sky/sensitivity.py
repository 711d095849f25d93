"""Self-calibrates a sky camera's `k_sens` and `k_glare` against one GHI sensor.

`k_sens` turns the image's radiance into W/m², and `k_glare` is the share of the beam that the lens
spreads over the sky (Blum et al. 2022, §3.3).
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...schemas.flags import LOW_SUN_BELOW
from ...schemas.library import SensitivitySamples, SkySample
from ..numerics.caching import site_cache
from ..radiometry.clearsky import ClearSky, ineichen, turbidity_from_ghi
from ..radiometry.conditions import Conditions
from ..radiometry.sun import Sun
from .analysis import SkyAnalysis
from .radiance import K_SAT

LEAST_SAMPLES = 3
"""A constant is estimated once it has this many samples."""
_KEPT = 100
"""How many samples of each kind a day keeps."""
_SHADED_EVERY, _CLEAR_EVERY, _PAIR_WITHIN = 60, 600, 180
"""The seconds between kept samples without a beam and without cloud, and across a jump of the beam.
"""
_JUMP = 0.3
"""The share of the clear sky's GHI by which a reading jumps when the sun goes in or comes out."""
_SCATTER = 0.25
"""Beyond this relative scatter the exposure is not what the frames say, and nothing is fitted."""
_VARIED, _IN_STEP = 0.06, 0.3
"""The spread of the log of GHI that tests an exposure, and how far from 1 the slope may be."""


MOST_GLARE, _LEAST_GHI = 0.2, 20
"""The highest plausible `k_glare`, and the least GHI of a sample in W/m²."""


@dataclass(frozen=True)
class Sensitivity:
    """A camera's two constants. Each is None while there are too few samples for it."""

    k_sens: float | None = None
    k_glare: float | None = None


def add_sample(
    known: SensitivitySamples, sample: SkySample, shaded: bool, clear: bool, clear_ghi: float
) -> SensitivitySamples:
    """Keep a sample as one without a beam if `shaded`, without cloud if `clear`, or as a jump."""

    def added(samples: tuple[SkySample, ...], every: int) -> tuple[SkySample, ...]:
        due = not samples or sample.time - samples[-1].time >= every
        return (*samples, sample)[-_KEPT:] if due else samples

    last, jumps = known.last, known.jumps
    if last and sample.time - last.time <= _PAIR_WITHIN:
        jumped = abs(sample.ghi - last.ghi) > _JUMP * clear_ghi
        jumps = (*jumps, *[last, sample] * jumped)[-2 * _KEPT :]
    return SensitivitySamples(
        added(known.shaded, _SHADED_EVERY) if shaded else known.shaded,
        added(known.clear, _CLEAR_EVERY) if clear else known.clear,
        jumps,
        sample,
    )


def pool_samples(days: Iterable[SensitivitySamples]) -> SensitivitySamples:
    """The latest samples of each kind, from days in time order."""
    pool = SensitivitySamples()
    for day in days:
        shaded = pool.shaded + day.shaded
        clear = pool.clear + day.clear
        jumps = pool.jumps + day.jumps
        pool = SensitivitySamples(shaded[-2 * _KEPT :], clear[-_KEPT:], jumps[-4 * _KEPT :])
    return pool


def shows_fixed_exposure(samples: SensitivitySamples) -> bool:
    """Whether frames that do not tell their exposure have grown brighter in step with the light.

    Automatic exposure keeps them alike, and under one even sky it looks just like a fixed one.
    """
    if len(samples.shaded) < LEAST_SAMPLES:
        return False
    raw, ghi = np.log([(s.raw, s.ghi) for s in samples.shaded]).T
    return bool(ghi.std() > _VARIED and abs(np.polyfit(ghi, raw, 1)[0] - 1) < _IN_STEP)


def fit_sensitivity(samples: SensitivitySamples, altitude: float) -> Sensitivity:
    """Fit `k_sens` as the median ratio of GHI to the image's DHI, and `k_glare` from jumps.

    When the sun comes out, DHI hardly changes but glare does. The paper instead takes Ineichen's
    DHI under a clear sky for true, which can be off by as much as the glare. Here that estimate
    counts as one jump, and is halved if there are no jumps. `altitude` is the site's, in metres.
    """
    if (k_sens := fit_k_sens(samples, lambda raw, ghi: np.median(ghi / raw))) is None:
        return Sensitivity()
    clear = [
        (image_dhi(s, k_sens) - sky.dhi) / (s.ghi - sky.dhi)
        for s in samples.clear
        if (sky := clear_sky_of(s, altitude))
    ]
    found = [(float(np.median(clear)), 1)] if clear else []
    pairs = zip(samples.jumps[::2], samples.jumps[1::2], strict=True)
    steps = [(image_dhi(b, k_sens) - image_dhi(a, k_sens)) / (b.ghi - a.ghi) for a, b in pairs]
    if len(steps) >= LEAST_SAMPLES:
        found.append((float(np.median(steps)), len(steps)))
    elif found:
        found.append((0.0, 1))
    else:
        return Sensitivity(k_sens)
    values, weights = zip(*found, strict=True)
    return Sensitivity(k_sens, float(np.clip(np.average(values, weights=weights), 0, MOST_GLARE)))


def fit_k_sens(samples: SensitivitySamples, estimator: Callable[..., Any]) -> float | None:
    """Apply an `estimator` to the raw DHI and the GHI of the samples without a beam.

    The result is None if they are too few, or scatter too much.
    """
    if len(samples.shaded) < LEAST_SAMPLES:
        return None
    raw, ghi = np.array([(s.raw, s.ghi) for s in samples.shaded]).T
    k_sens = float(estimator(raw, ghi))
    return None if np.quantile(np.abs(np.log(k_sens * raw / ghi)), 0.68) > _SCATTER else k_sens


def image_dhi(sample: SkySample, k_sens: float) -> float:
    """A sample's DHI in W/m² from its image, with saturation made up for and glare left in."""
    return k_sens * sample.raw + K_SAT * sample.saturated


@site_cache(8 * _KEPT)
def clear_sky_of(sample: SkySample, altitude: float) -> ClearSky | None:
    """Ineichen's clear sky at the turbidity that gives the sample's GHI, if any does."""
    sun = Sun(0, sample.elevation, sample.dni_extra)
    turbidity = turbidity_from_ghi(sample.ghi, sun, altitude)
    return None if turbidity is None else ineichen(sun, altitude, turbidity)


def collect_sample(
    known: SensitivitySamples, frame: SkyAnalysis, now: Conditions
) -> SensitivitySamples:
    """Add a frame and the GHI beside it to the `known` samples, if it is of use.

    A sensor that is far away or slow speaks for the camera only under an even sky.
    """
    sums, sun, raw = frame.sums, frame.sun, float(frame.sums.far[0] + frame.sums.near[0])
    usable = (frame.collocated and frame.simultaneous) or frame.overcast or frame.sunny
    if not (frame.ghi > _LEAST_GHI and raw > 0 and sun.elevation > LOW_SUN_BELOW and usable):
        return known
    sample = SkySample(
        now.time, raw, float(sums.saturated[0]), frame.ghi, sun.elevation, sun.dni_extra
    )
    return add_sample(known, sample, frame.sun_hidden, frame.sunny, now.clear.ghi)
