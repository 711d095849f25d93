"""What one sky frame shows, and what it teaches of its camera, for step and harvest."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from ...schemas.clock import MICRO
from ...schemas.flags import LOW_SUN_BELOW, Cloud
from ...schemas.library import SkyEvidence, SkySample
from ..model import SiteModel
from ..observe import Observation
from ..radiometry.conditions import Conditions
from ..radiometry.sun import Sun, sun_at
from .calibration import note
from .clouds import ClearImage, Clouds
from .dome import Dome, turned
from .history import History, interpret, interpret_as_published
from .radiance import Sums, sum_up
from .shadow_band import band_mask, without_band

BESIDE = 100.0
"""Metres within which a sensor has the camera's sky."""
CLEAR_BELOW, OVERCAST_ABOVE, CLEAR_AROUND = 0.03, 0.95, math.radians(45)
"""For reference images (Kuhn et al. 2017, §3.1)."""
UNBURNT = 2e-4
"""Steradians: the paper's 100 pixels, below which there is no beam (Blum et al. 2022, §3.3.2)."""
_AT_SUN = math.radians(5)
_HIDDEN, _PLAIN = 0.02, 0.8
"""The transmittance, by the camera's view of the sun, of no beam and of a clear sun."""


@lru_cache(8)
def distances(model: SiteModel, camera: str) -> FloatArray:
    """In metres, to each sensor."""
    return np.linalg.norm(model.sensors.position - model.domes[camera].pose.position[:2], axis=1)


@dataclass(frozen=True)
class Survey:
    """`ghi` is of the nearest input that has a reading, which may not be `beside` the camera."""

    seen: Observation
    sun: Sun
    clouds: Clouds
    sums: Sums
    cover: float
    sun_hidden: bool
    sunny: bool
    ghi: float
    beside: bool
    prompt: bool
    """Whether that reading is of the frame's own moment."""
    dome: Dome | None = None
    """With the pose that the frame was read in, if that is not the site file's."""
    picture: Array | None = None
    """With white at 255 and cloud grey, if that is not how it was `seen`."""
    band: BoolArray | None = None
    transmittance: float = math.nan
    """DNI as a share of the clear sky's, by the camera's view of the sun."""
    history: History = field(default_factory=History)
    """With this frame taken in."""

    @property
    def key(self) -> str:
        """Of its evidence in the library."""
        return f"{self.seen.camera}/{self.seen.exposure.kind}"

    @property
    def overcast(self) -> bool:
        return self.cover > OVERCAST_ABOVE and self.sun_hidden


def survey(
    model: SiteModel,
    seen: Observation,
    readings: FloatArray,
    last: ClearImage | None,
    history: History | None = None,
    rotation: tuple[float, ...] = (),
) -> Survey:
    """`readings` holds each sensor's value at the tick. `history` is what the camera's earlier
    frames have shown, and `rotation` corrects its pose, in degrees about east, north and up.
    """
    site, sensors, dome = model.site, model.sensors, turned(model.domes[seen.camera], rotation)
    sun, width = sun_at(site.site, seen.time / MICRO), model.cameras[seen.camera].shadow_band
    spa, band = dome.angles_to(sun.vector), band_mask(dome, sun.vector, width) if width else None
    method = interpret_as_published if model.method == "paper" else interpret
    history, picture, clouds, through = method(
        history or History(), seen, dome, sun, spa, band, site.sky.clear_sky, last
    )
    whole = seen.signal if band is None else without_band(seen.signal, dome, band)
    sums = sum_up(whole, dome, spa, seen.exposure, site.planes, history.white or 255)
    cover = clouds.share(dome)
    if band is None:
        hidden = sums.all_burnt < UNBURNT and clouds.share(dome, within=spa < _AT_SUN) > 0.9
        hidden &= not through > _HIDDEN
    else:
        hidden = through < _HIDDEN
    sunny = cover < CLEAR_BELOW and clouds.share(dome, Cloud.THIN, spa < CLEAR_AROUND) < 0.01
    sunny &= not through < _PLAIN

    ghi, beside, prompt = math.nan, False, False
    usable = sensors.is_input & (sensors.quantity == "ghi") & np.isfinite(readings)
    if usable.any():
        far = np.where(usable, distances(model, seen.camera), np.inf)
        k = far.argmin()
        ghi, beside, prompt = float(readings[k]), bool(far[k] < BESIDE), sensors.period[k] <= 15
    found = seen, sun, clouds, sums, cover, hidden, sunny, ghi, beside, bool(prompt)
    return Survey(*found, dome, picture, band, through, history)


def learn(known: SkyEvidence, frame: Survey, now: Conditions, as_published: bool) -> SkyEvidence:
    """A sensor that is far or slow speaks for the camera only under an even sky."""
    sums, sun, exact = frame.sums, frame.sun, frame.beside and frame.prompt
    raw = float(sums.far[0] + sums.near[0])
    even = frame.overcast or frame.sunny
    if not (frame.ghi > 20 and raw > 0 and sun.elevation > LOW_SUN_BELOW and (exact or even)):
        return known
    burnt = sums.all_burnt if as_published else float(sums.burnt[0])
    sample = SkySample(now.time, raw, burnt, frame.ghi, sun.elevation, sun.extra)
    return note(known, sample, frame.sun_hidden, frame.sunny, now.clear.ghi)
