"""Splits a station's GHI into DNI and DHI by the sky camera beside it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..model import SiteModel
from ..radiometry.conditions import Conditions
from .analysis import COLLOCATED


def split_by_cameras(
    model: SiteModel, now: Conditions, splits: Mapping[str, tuple[float, float]]
) -> Conditions:
    """The conditions with DNI and DHI from sky cameras, at a site that measures only GHI.

    `splits` holds each camera's DNI and DHI in W/m². A station takes those of a camera beside it,
    and if all stations get them, so does the site.
    """
    stations = now.stations
    if not (now.decomposed and splits):
        return now
    spots = np.array([model.domes[camera].pose.position[:2] for camera in splits])
    far = np.linalg.norm(stations.position[:, None] - spots, axis=2)
    collocated = (far.min(axis=1) < COLLOCATED) & np.isfinite(stations.ghi)
    dni, dhi = np.where(collocated, np.array([*splits.values()])[far.argmin(axis=1)].T, np.nan)
    now = replace(now, stations=replace(stations, dni=dni, dhi=dhi))
    if (collocated != np.isfinite(stations.ghi)).any():
        return now
    dni, dhi = float(dni[collocated].mean()), float(dhi[collocated].mean())
    return replace(now, dni=dni, dhi=dhi, decomposed=False, split_by_cameras=True)
