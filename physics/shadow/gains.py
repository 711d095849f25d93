"""Follows the gains of shadow cameras whose exposure is automatic.

Three things tell a gain. Most ground stays in full sun or in full shadow from one tick to the next,
so the commonest change of brightness is the exposure's. Two cameras see the same light where they
overlap. And a radiometer measures the light on its own cell. Gains here are logarithms. The method
is our own, and its constants were chosen on synthetic scenes.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ...schemas.arrays import BoolArray, FloatArray, IntArray
from ..numerics.caching import site_cache
from ..numerics.quantiles import mode
from ..radiometry.conditions import Stations
from .mosaic import OVERLAP_CELLS, Mosaic
from .response import STEADY_WITHIN

SAMPLE = 700
"""Each camera is watched at this many of its cells."""
_LEAST_LIT, _IN_SHADE, _PULL = 0.05, 0.02, 1e-4
"""The share of an overlap that must agree in sunlight, what it counts for if it does not, and the
least weight of a camera's own estimate. Shadows' levels depend on the veil and on the response
curve.
"""
_RANGE, _BIN, _LEVELS = 4.0, 0.005, 8
"""The log gains that are searched, their step, and the weight of the levels against a hint."""
_SUN, _SHADE = (0.025, 0.1), (0.07, 0.6)
"""The scatter of full sun's log level and how far above it a cell may be, and likewise below
shadow's.
"""
_STATION_ERROR = (0.025, 0.2)
"""The error of a gain from a station, once its ground's albedo is known and before."""


def log(values: FloatArray) -> FloatArray:
    """The logarithm of brightness, which is very low for black and NaN for NaN."""
    return np.log(np.maximum(values, 1e-9))


@site_cache(2)
def sample_of(mosaic: Mosaic) -> IntArray:
    """Evenly spread elements of the mosaic, with shape (cameras, SAMPLE)."""
    steps = (np.arange(SAMPLE) / SAMPLE * mosaic.counts[:, None]).astype(int)
    return np.minimum((np.cumsum(mosaic.counts) - mosaic.counts)[:, None] + steps, mosaic.size - 1)


@site_cache(2)
def seams_of(mosaic: Mosaic) -> IntArray:
    """Both cameras' elements in each overlap, with shape (2, pairs, OVERLAP_CELLS).

    They are spread over the frames and not over the ground, where one wet field might hold them
    all.
    """
    footprints, starts = list(mosaic.footprints.values()), np.cumsum(mosaic.counts) - mosaic.counts
    found = np.zeros((2, len(mosaic.overlaps[0]), OVERLAP_CELLS), int)
    for k, (i, j) in enumerate(mosaic.overlaps[0]):
        one, other = np.intersect1d(footprints[i].cells, footprints[j].cells, True, True)[1:]
        mass = np.cumsum(footprints[i].area[one].clip(0.1, 100))
        some = mass.searchsorted(np.arange(OVERLAP_CELLS) / OVERLAP_CELLS * mass[-1])
        found[:, k] = starts[i] + one[some], starts[j] + other[some]
    return found


def joint_gains(
    mosaic: Mosaic,
    ratios: FloatArray,
    own: FloatArray,
    weight: FloatArray | float = 0.0,
    lit: BoolArray | None = None,
    width: float = 2 * STEADY_WITHIN,
) -> FloatArray:
    """Each camera's gain, by least squares from its overlaps and its `own` estimate.

    That estimate has this `weight`. `ratios` are the logs of one camera over the other at the
    seams. Each overlap gives its commonest ratio to within `width`, from its `lit` cells if it has
    enough.
    """
    pairs, cameras = mosaic.overlaps[0], np.eye(len(mosaic.counts))
    found, share = mode(ratios, width)
    if lit is not None:
        in_sun, of_sun = mode(np.where(lit, ratios, np.nan), width)
        enough = (of_sun := of_sun * lit.mean(axis=1)) > _LEAST_LIT
        found, share = np.where(enough, in_sun, found), np.where(enough, of_sun, _IN_SHADE * share)
    design, pull = cameras[pairs[:, 0]] - cameras[pairs[:, 1]], _PULL + weight + 0 * own
    return np.linalg.solve(
        design.T * share @ design + np.diag(pull), design.T @ (share * found) + pull * own
    )


def own_steps(change: FloatArray, over_shade: FloatArray) -> tuple[FloatArray, FloatArray]:
    """By how much each camera's gain has changed in a tick, and the weight of that estimate.

    `change` is the log change at each camera's sample. `over_shade` is its log brightness over that
    of full shadow at the last gain. Sunlit cells are preferred.
    """
    step, share = mode(change, STEADY_WITHIN / 2)
    lit = over_shade - step[:, None] > math.log(2)
    in_sun, of_sun = mode(np.where(lit, change, np.nan), STEADY_WITHIN / 2)
    enough = (of_sun := of_sun * lit.mean(axis=1)) > 2 * _LEAST_LIT
    return np.where(enough, in_sun, step), 2 * np.where(enough, of_sun, share / 4) ** 3


def station_hints(
    over_sun: FloatArray,
    shade: FloatArray,
    ghi: float,
    dhi: float,
    stations: Stations,
    known: BoolArray,
) -> list[tuple[float, float]]:
    """The gain by which a map exceeds what each station's reading calls for, and that gain's error.

    `over_sun` maps the brightness and `shade` that of full shadow, both over that of full sun,
    which has `ghi` and `dhi` in W/m². `known` tells for each cell whether its albedo is.
    """
    hints = []
    for cell, read, error in zip(stations.cell, stations.ghi, stations.beam_error, strict=True):
        row, column = divmod(cell, len(over_sun))
        around = np.s_[max(row - 2, 0) : row + 3, max(column - 2, 0) : column + 3]
        if cell >= 0 and read > 5 and (seen := over_sun[around] > 0).any():
            # The ground answers differently to the sky's light and to the sun's.
            patch, dark = over_sun[around][seen], float(shade[around][seen].mean())
            of_sky = dark * min(read / dhi, 1)
            expected = of_sky + max(1 - dark, 0) * max(read - dhi, 0) / max(ghi - dhi, 1)
            spread = error / read + (patch.std() / patch.mean()) / 2
            spread += _STATION_ERROR[not known[row, column]] + _SHADE[0] * of_sky / expected / 2
            hints.append((math.log(patch.mean() / expected), spread))
    return hints


def common_gain(
    over_sun: FloatArray, over_shade: FloatArray, hints: Sequence[tuple[float, float]]
) -> float:
    """The gain that all cameras share, by the levels that a sample of cells keeps to.

    The arrays hold each cell's log brightness over that of full sun and of full shadow. At the
    right gain, many cells lie at one of those levels and few outside them. `hints` are gains with
    their errors.
    """
    gains = np.arange(-_RANGE, _RANGE, _BIN)

    def near_and_below(
        values: FloatArray, scatter: float, offset: float
    ) -> tuple[FloatArray, FloatArray]:
        bins = ((values + _RANGE) / _BIN).round().clip(0, len(gains) - 1).astype(int)
        shares = np.bincount(bins, minlength=len(gains)) / len(values)
        near = (
            ndimage.gaussian_filter1d(shares, scatter / _BIN) * math.sqrt(math.tau) * scatter / _BIN
        )
        return near, np.interp(gains + offset, gains, np.cumsum(shares))

    in_sun, not_brighter = near_and_below(over_sun, *_SUN)
    in_shade, darker = near_and_below(over_shade, _SHADE[0], -_SHADE[1])
    score = _LEVELS * (in_sun**2 + in_shade**2 / 2 + not_brighter - darker)
    for gain, error in hints:
        score -= np.log1p(((gains - gain) / error) ** 2)
    return float(gains[score.argmax()])
