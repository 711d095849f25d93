"""Merges a bracket, which is several exposures of one moment, into one observation."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.inputs import Cause, Reject
from ..model import SiteModel
from ..observation import Observation

_ABOVE_NOISE, _ONE_CHANNEL_FULL = 0.004, 0.55
"""The range of linear light that is trusted. Coloured ground fills one channel before its grey."""


def merge_brackets(
    model: SiteModel, observations: Sequence[Observation]
) -> tuple[list[Observation], list[Reject], int]:
    """The merged observations, the rejects, and how many frames went into others.

    The ground is fused at the darkest frame's exposure, and the sky is the middle frame. Without
    all frames it is not known which those are, so an incomplete bracket is rejected.
    """
    merged, rejects, spare = list[Observation](), list[Reject](), 0
    ordered = sorted(
        observations,
        key=lambda observation: (observation.camera, observation.time, observation.origin),
    )
    for name, group in itertools.groupby(ordered, lambda observation: observation.camera):
        own, size = list(group), model.cameras[name].bracket
        if size == 1:
            merged += own
            continue
        for frames in (own[k : k + size] for k in range(0, len(own), size)):
            if len(frames) < size or len({observation.signal.shape for observation in frames}) > 1:
                reason = f"its bracket has {len(frames)} of {size} frames"
                rejects += [Reject(f.time, f.origin, Cause.TRUNCATED, reason, name) for f in frames]
                continue
            frames.sort(
                key=lambda observation: float(np.nan_to_num(observation.signal, nan=1).mean())
            )
            middle, spare = frames[(size - 1) // 2], spare + size - 1
            if name not in model.domes:
                signal = _fuse([observation.signal for observation in frames])
                darkest = frames[0]
                middle = replace(
                    middle, signal=signal, margin=darkest.margin, thumbnail=darkest.thumbnail
                )
            merged.append(middle)
    return merged, rejects, spare


def _fuse(signals: Sequence[FloatArray]) -> FloatArray:
    """Fuse exposures, darkest first.

    Each cell is its usable light over the exposures that gave it.
    """
    light, gain = np.nan_to_num(signals[0]), 1.0
    exposure = np.isfinite(signals[0]).astype(np.float32)
    for darker, brighter in itertools.pairwise(signals):
        valid = brighter < _ONE_CHANNEL_FULL
        if (both := valid & (darker > _ABOVE_NOISE)).sum() < 20:
            break
        gain *= float(np.median(brighter[both] / darker[both]))
        light[valid] += brighter[valid]
        exposure[valid] += gain
    return light / np.where(exposure > 0, exposure, np.float32(np.nan))
