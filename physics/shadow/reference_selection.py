"""Selects sunny and shaded reference images from a day's own frames, with nobody to pick them.

Four candidates are taken in each slot of ten minutes. If they agree with each other, the whole
square was evenly lit, and the radiometers say whether by the sun or by an overcast sky. If they
differ, shadows passed, and each cell is taken at its brightest and at its darkest.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.library import Kind, ReferenceImage, ReferenceInfo
from ..numerics.filling import weighted_mean
from ..numerics.quantiles import quantile
from ..numerics.resizing import block_means
from ..radiometry.conditions import Conditions
from .exposure import relative_exposure
from .lighting import local_mean
from .mosaic import Mosaic
from .padded_mosaic import PaddedMosaic
from .registration import template, turns_since

CANDIDATE_EVERY, SLOT = 150, 600
"""The seconds between two candidates, and the seconds of one slot."""
SUNLIT_ABOVE, OVERCAST_BELOW = 0.9, 0.03
"""The shares of the clear-sky DNI at the radiometers that mean full sun, and overcast."""
EVEN_SUNNY, EVEN_OVERCAST = 0.06, 0.2
"""The share by which any part of the square may change within a slot, beyond the whole's change."""

_FLICKER, _OVERCAST_GHI = 0.2, 0.5
"""The share by which the whole square may change under a steady sky, and the share of the clear-sky
GHI below which a sky is overcast.
"""
_AS_BRIGHTEST, _AS_DARKEST, _BOUNDS_MEET, _SHADED = 0.94, 1.1, 0.35, 0.7
"""For piecing references together under passing shadows.

A cell counts as at its brightest or its darkest within the first two ratios. It was in full shadow
if its two BRDFs differ by less than the third, and its brightness fell below the fourth.
"""
_AUTOMATIC = 0.35
"""Cameras whose log gains part by this much within a slot have an automatic exposure."""
Reference = tuple[ReferenceInfo, ReferenceImage]


@dataclass(frozen=True)
class Candidate:
    """One tick's `signal` on the mosaic, with the sun's position and the irradiance that lit it.

    `beam` and `dhi` fall on a sunlit, level cell, in W/m², and `measured` tells whether radiometers
    gave them. `sunshine` is the share of the clear-sky DNI, and NaN if nothing tells it.
    """

    time: int
    azimuth: float
    elevation: float
    signal: FloatArray
    beam: float
    dhi: float
    sunshine: float
    measured: bool
    margin: FloatArray | None = None
    """The signal in the margin around the maps."""

    @classmethod
    def of(
        cls, signal: FloatArray, now: Conditions, sky: float | None = None, strict: bool = False
    ) -> Candidate:
        """A candidate from this tick's signal and conditions.

        `sky` is 1 if the sky cameras see no cloud, 0 if they see overcast, and otherwise between.
        It counts where the radiometers cannot tell. With `strict` it decides, as in Kuhn et al.
        2017 (§3.1).
        """
        sun, sunshine, measured = now.sun, now.dni / now.clear.dni, math.isfinite(now.dhi)
        dni = now.dni if sunshine > SUNLIT_ABOVE else now.clear.dni
        dhi = max(now.dhi, 1.0) if measured else now.clear.dhi
        if now.decomposed and now.ghi > SUNLIT_ABOVE * now.clear.ghi:
            sunshine, dni = 1.0, now.clear.dni
            dhi = max(now.ghi - dni * sun.cos_zenith, now.clear.dhi / 2)
        elif now.decomposed and now.ghi < _OVERCAST_GHI * now.clear.ghi:
            sunshine, dhi = 0.0, max(now.ghi, 1.0)
        if sky is not None and (strict or (sky in (0, 1) and (now.decomposed or not measured))):
            sunshine = sky
            if sky == 0 and math.isfinite(now.ghi):
                dhi = max(now.ghi, 1.0)
        when = now.time, sun.azimuth, sun.elevation
        return cls(*when, signal, dni * sun.cos_zenith, dhi, sunshine, measured)


def select_references(mosaic: Mosaic, candidates: Sequence[Candidate]) -> list[Reference]:
    """The reference images that one slot's candidates give.

    An evenly lit slot gives their mean. Any other gives each cell at its brightest, and at its
    darkest if a full shadow crossed it. The method is our own.
    """
    if not spans_slot(candidates):
        return []
    kind, evened, ghi, dhi = classify_slot(mosaic, candidates)
    as_sunlit, as_shaded = evened / ghi[:, None], evened / dhi[:, None]
    if kind is not None:
        return make_reference(
            mosaic, kind, candidates, ghi, weighted_mean(as_sunlit, np.float32(1))
        )
    if _exposure_varies(mosaic, candidates):
        return []
    top, bottom = np.fmax.reduce(as_sunlit), np.fmin.reduce(as_shaded)
    brightest = weighted_mean(as_sunlit, as_sunlit > _AS_BRIGHTEST * top)
    found = make_reference(mosaic, Kind.BRIGHTEST, candidates, ghi, brightest)
    if all(one.measured for one in candidates):
        # Some sun would leave one bound far from the other: they meet in full shadow alone.
        full = (as_shaded < _AS_DARKEST * bottom) & (np.abs(bottom - top) < _BOUNDS_MEET * top)
        full &= as_sunlit < _SHADED * top
        found += make_reference(
            mosaic, Kind.DARKEST, candidates, dhi, weighted_mean(as_shaded, full)
        )
    return found


def _exposure_varies(mosaic: Mosaic, candidates: Sequence[Candidate]) -> bool:
    """Whether the cameras' gains changed against each other, so that no levels compare."""
    first = np.where(candidates[0].signal > 0, candidates[0].signal, np.nan)
    gains = [relative_exposure(mosaic, one.signal / first) for one in candidates[1:]]
    return bool(np.ptp(np.log(gains), axis=1).max() > _AUTOMATIC)


def spans_slot(candidates: Sequence[Candidate]) -> bool:
    """Whether the candidates lie far enough apart in time to show that no shadow was passing."""
    return len(candidates) > 1 and candidates[-1].time - candidates[0].time >= CANDIDATE_EVERY / 2


def classify_slot(
    mosaic: Mosaic, candidates: Sequence[Candidate]
) -> tuple[Kind | None, FloatArray, FloatArray, FloatArray]:
    """The kind of reference that a slot is, which is None if it was not evenly lit.

    It also gives the candidates' signals with the cameras' exposures made equal, and the GHI and
    the DHI that lit each of them.
    """
    signal = np.stack([one.signal for one in candidates])
    mean = weighted_mean(signal, np.float32(1)) + np.float32(1e-9)
    evened = np.stack([s / mosaic.by_camera(relative_exposure(mosaic, s / mean)) for s in signal])
    change, flicker = _change(mosaic, evened / mean)
    sunshine = np.array([one.sunshine for one in candidates])
    dhi = np.array([one.dhi for one in candidates], np.float32)
    ghi, kind = dhi + np.array([one.beam for one in candidates], np.float32), None
    if (sunshine > SUNLIT_ABOVE).all() and change < EVEN_SUNNY:
        kind = Kind.SUNNY
    elif (sunshine < OVERCAST_BELOW).all() and change < EVEN_OVERCAST:
        kind, ghi = Kind.SHADED, dhi
    elif np.isnan(sunshine).all() and change < EVEN_OVERCAST:
        kind = Kind.STEADY if change < EVEN_SUNNY and flicker < _FLICKER else Kind.DARKEST
    return kind, evened, ghi, dhi


def _change(mosaic: Mosaic, ratios: FloatArray) -> tuple[float, float]:
    """The relative change between the candidates: in the square's worst parts, and overall."""
    side, blocks = max(mosaic.grid.cells // 8, 8), []
    for ratio in ratios:
        means = block_means(mosaic.average(ratio), side, 0.5)
        # Far, dark ground is noisy from block to block, and a shadow is wider than one.
        blocks.append(np.where(means > 0, local_mean(means, means > 0, 3), np.nan).ravel())
    stack = np.array([block for block in blocks if np.isfinite(block).any()])
    if len(stack) < 2:
        return math.inf, math.inf
    levels = np.nanmedian(stack, axis=1, keepdims=True)
    swing = np.fmax.reduce(stack / levels) / np.fmin.reduce(stack / levels) - 1
    return float(np.nanquantile(swing, 0.99)), float(levels.max() / levels.min() - 1)


def make_reference(
    mosaic: Mosaic, kind: Kind, candidates: Sequence[Candidate], ghi: FloatArray, image: FloatArray
) -> list[Reference]:
    """Label an `image` of signal per W/m² and pack it for the library, unless it is empty."""
    image = np.minimum(image * 1000, 6e4)
    seen = [name for name, part in mosaic.slices.items() if np.isfinite(image[part]).sum() > 20]
    if not seen:
        return []
    middle = candidates[len(candidates) // 2]
    info = ReferenceInfo(
        middle.time,
        kind,
        middle.azimuth,
        middle.elevation,
        float(ghi.mean()),
        float(np.mean([one.dhi for one in candidates])),
        all(one.measured for one in candidates),
        float(np.nanmedian(image[::7])),
        {name: mosaic.footprints[name].key for name in seen},
    )
    cells = {name: mosaic.packed_cells[name] for name in seen}
    values = {name: image[mosaic.slices[name]].astype(np.float16) for name in seen}
    return [(info, ReferenceImage(cells, values))]


def add_margin(
    padded: PaddedMosaic, reference: Reference, candidates: Sequence[Candidate]
) -> Reference:
    """Extend an evenly lit reference into the margin, by the mean of its slot's candidates."""
    (label, image), margin, values = reference, padded.margin, {}
    if label.kind == Kind.BRIGHTEST or (label.kind == Kind.DARKEST and label.measured):
        return reference
    for camera, own in image.values.items():
        scaled = []
        for one in candidates:
            signal = one.signal[padded.mosaic.slices[camera]][::7]
            ratio = own[::7] / np.where(signal > 0, signal, np.nan)
            if one.margin is not None and (known := ratio[np.isfinite(ratio)]).size:
                scaled.append(one.margin[margin.slices[camera]] * quantile(known, 0.5))
        if scaled:
            mean = weighted_mean(np.stack(scaled), np.float32(1))
            values[camera] = np.minimum(mean, 6e4).astype(np.float16)
    cells = {camera: margin.packed_cells[camera] for camera in values}
    return label, replace(image, margin=ReferenceImage(cells, values))


def align_candidates(padded: PaddedMosaic, candidates: Sequence[Candidate]) -> list[Candidate]:
    """Register a slot's candidates with the first of them, as a mount shakes in the wind."""
    mosaic, margin = padded.mosaic, padded.margin
    wide = [
        padded.join(
            {name: one.signal[part] for name, part in mosaic.slices.items()},
            {
                name: one.margin[part]
                for name, part in margin.slices.items()
                if one.margin is not None
            },
        )
        for one in candidates
    ]
    textures = [template(padded, k, wide[0], 1) for k in range(len(mosaic.counts)) if len(wide) > 1]
    aligned, outer = list(candidates[:1]), np.ones(padded.size, bool)
    outer[padded.inner] = False
    for one, values in zip(candidates[1:], wide[1:], strict=True):
        values = padded.turned_back(values, turns_since(padded, values, textures, np.zeros(3)))
        aligned.append(replace(one, signal=values[padded.inner], margin=values[outer]))
    return aligned
