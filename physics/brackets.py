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

_ABOVE_NOISE = 0.004


def merge_brackets(
    model: SiteModel, observations: Sequence[Observation]
) -> tuple[list[Observation], list[Reject], int]:
    """Also gives the rejects, and how many frames went into others.

    The exposure is that of the middle frame by brightness. Without all frames it is not known which
    that is, so part of a bracket is rejected.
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
    """From darkest to brightest. Each cell is its unsaturated light over its exposures."""
    steps = [1.0]
    for darker, brighter in itertools.pairwise(signals):
        both = (darker > _ABOVE_NOISE) & np.isfinite(brighter)
        steps.append(float(np.median(brighter[both] / darker[both])) if both.sum() > 20 else np.nan)
    middle, logs = (len(signals) - 1) // 2, np.log(np.maximum(steps, 1e-3))
    light, exposure = np.zeros((2, len(signals[0])), np.float32)
    for k, signal in enumerate(signals):
        gain = np.exp(logs[middle + 1 : k + 1].sum() - logs[k + 1 : middle + 1].sum())
        if np.isfinite(gain):
            light += np.nan_to_num(signal)
            exposure += np.isfinite(signal) * np.float32(gain)
    return light / np.where(exposure > 0, exposure, np.float32(np.nan))
