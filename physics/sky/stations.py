"""Sky cameras in the place of the pyrheliometers that a site lacks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..model import SiteModel
from ..radiometry.conditions import Conditions
from .survey import BESIDE


def split_by_cameras(
    model: SiteModel, now: Conditions, splits: Mapping[str, tuple[float, float]]
) -> Conditions:
    """Where GHI alone is measured, a station beside a camera takes that camera's split of it.

    `splits` holds each camera's DNI and DHI in W/m². If all stations get one, so does the site.
    """
    stations = now.stations
    if not (now.decomposed and splits):
        return now
    spots = np.array([model.domes[camera].pose.position[:2] for camera in splits])
    far = np.linalg.norm(stations.position[:, None] - spots, axis=2)
    beside = (far.min(axis=1) < BESIDE) & np.isfinite(stations.ghi)
    dni, dhi = np.where(beside, np.array([*splits.values()])[far.argmin(axis=1)].T, np.nan)
    now = replace(now, stations=replace(stations, dni=dni, dhi=dhi))
    if (beside != np.isfinite(stations.ghi)).any():
        return now
    dni, dhi = float(dni[beside].mean()), float(dhi[beside].mean())
    return replace(now, dni=dni, dhi=dhi, decomposed=False, split_by_cameras=True)
