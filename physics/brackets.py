"""Several exposures of one moment become one observation."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..schemas.arrays import FloatArray
from ..schemas.inputs import Cause, Reject
from .model import SiteModel
from .observe import Observation

_ABOVE_NOISE, _ONE_CHANNEL_FULL = 0.004, 0.55
"""Of linear light. Coloured ground fills one channel long before its grey is full."""


def merge_brackets(
    model: SiteModel, observations: Sequence[Observation]
) -> tuple[list[Observation], list[Reject], int]:
    """Also gives the rejects, and how many frames went into others.

    The ground is fused at the darkest frame's exposure, and the sky is the middle frame. Without
    all frames it is not known which those are, so part of a bracket is rejected.
    """
    merged, rejects, spare = list[Observation](), list[Reject](), 0
    ordered = sorted(observations, key=lambda seen: (seen.camera, seen.time, seen.origin))
    for name, group in itertools.groupby(ordered, lambda seen: seen.camera):
        own, size = list(group), model.cameras[name].bracket
        if size == 1:
            merged += own
            continue
        for frames in (own[k : k + size] for k in range(0, len(own), size)):
            if len(frames) < size or len({seen.signal.shape for seen in frames}) > 1:
                reason = f"its bracket has {len(frames)} of {size} frames"
                rejects += [Reject(f.time, f.origin, Cause.TRUNCATED, reason) for f in frames]
                continue
            frames.sort(key=lambda seen: float(np.nan_to_num(seen.signal, nan=1).mean()))
            middle, spare = frames[(size - 1) // 2], spare + size - 1
            if name not in model.domes:
                middle = replace(middle, signal=_fuse([seen.signal for seen in frames]))
            merged.append(middle)
    return merged, rejects, spare


def _fuse(signals: Sequence[FloatArray]) -> FloatArray:
    """From darkest to brightest. Each cell is its sound light over the exposures that gave it."""
    light, gain = np.nan_to_num(signals[0]), 1.0
    exposure = np.isfinite(signals[0]).astype(np.float32)
    for darker, brighter in itertools.pairwise(signals):
        sound = brighter < _ONE_CHANNEL_FULL
        if (both := sound & (darker > _ABOVE_NOISE)).sum() < 20:
            break
        gain *= float(np.median(brighter[both] / darker[both]))
        light[sound] += brighter[sound]
        exposure[sound] += gain
    return light / np.where(exposure > 0, exposure, np.float32(np.nan))
