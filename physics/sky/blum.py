"""Irradiance from a sky image as published by Blum et al. 2022, for `--method paper`."""

from dataclasses import replace

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.library import SensitivitySamples
from ..radiometry.conditions import Conditions
from .analysis import SkyAnalysis
from .radiance import K_SAT, RadianceSums
from .sensitivity import (
    MOST_GLARE,
    Sensitivity,
    clear_sky_of,
    collect_sample,
    fit_k_sens,
    image_dhi,
)

K_GLARE = 0.028
"""The paper's own camera's `k_glare`, which is used until a camera has its own."""


def blum_diffuse(sums: RadianceSums, k_sens: float, k_glare: float, dni: float) -> FloatArray:
    """The diffuse irradiance in W/m² on the horizontal and each plane (Eq. 12 and 13)."""
    added = K_SAT * sums.all_saturated - k_glare * dni
    return k_sens * sums.far + np.maximum(k_sens * sums.near + added, 0)


def blum_diffuse_from_image(
    frame: SkyAnalysis, k_sens: float, k_glare: float | None, dni: float, cosines: FloatArray
) -> FloatArray:
    """The diffuse irradiance in W/m² on the horizontal and each plane, under a beam of `dni`.

    Glare and saturation are the same on every plane, and hidden sky counts as dark.
    """
    return blum_diffuse(frame.sums, k_sens, K_GLARE if k_glare is None else k_glare, dni)


def blum_collect_sample(
    known: SensitivitySamples, frame: SkyAnalysis, now: Conditions
) -> SensitivitySamples:
    """Add a frame to the `known` samples, with all of its saturated pixels counted alike."""
    sums = replace(frame.sums, saturated=np.array([frame.sums.all_saturated]))
    return collect_sample(known, replace(frame, sums=sums), now)


def blum_fit_sensitivity(samples: SensitivitySamples, altitude: float) -> Sensitivity:
    """Fit `k_sens` and `k_glare` as Blum et al. 2022 do (§3.3.2 and §3.3.4).

    `k_sens` is the least-squares fit to GHI while there is no beam. `k_glare` is the image's excess
    over the clear-sky model's DHI, as a share of DNI.
    """
    if (k_sens := fit_k_sens(samples, lambda raw, ghi: raw @ ghi / (raw @ raw))) is None:
        return Sensitivity()
    glare = [
        (image_dhi(s, k_sens) - sky.dhi) / sky.dni
        for s in samples.clear
        if (sky := clear_sky_of(s, altitude))
    ]
    return Sensitivity(k_sens, float(np.clip(np.median(glare), 0, MOST_GLARE)) if glare else None)
