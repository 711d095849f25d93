"""The result of analysing one sky frame."""

import math
from dataclasses import dataclass, field

import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from ..model import SiteModel
from ..numerics.caching import site_cache
from ..observation import Observation
from ..radiometry.sun import Sun
from .cloud_detection import CameraHistory
from .cloud_mask import CloudMask
from .dome import Dome
from .radiance import RadianceSums

COLLOCATED = 100.0
"""A sensor within this many metres of a sky camera has the same sky."""
CLEAR_BELOW, OVERCAST_ABOVE, CLEAR_AROUND = 0.03, 0.95, math.radians(45)
"""The cloud fractions of a sunny and an overcast sky, and the angle around the sun that a sunny one
must have free of cloud (Kuhn et al. 2017, §3.1).
"""
NO_BEAM_BELOW = 2e-4
"""With fewer saturated steradians there is no beam: the 100 pixels of Blum et al. 2022 (§3.3.2)."""


@site_cache(8)
def distances(model: SiteModel, camera: str) -> FloatArray:
    """The metres from a sky camera to each sensor."""
    return np.linalg.norm(model.sensors.position - model.domes[camera].pose.position[:2], axis=1)


@dataclass(frozen=True)
class SkyAnalysis:
    """One sky frame with its cloud `mask` and the `sums` of its radiance.

    `sun_hidden` tells that there is no beam, and `sunny` that there is hardly any cloud. `ghi` is
    the reading of the nearest input pyranometer in W/m², which need not be `collocated` with the
    camera.
    """

    observation: Observation
    sun: Sun
    mask: CloudMask
    sums: RadianceSums
    cloud_fraction: float
    sun_hidden: bool
    sunny: bool
    ghi: float
    collocated: bool
    simultaneous: bool
    """Whether that reading is of the frame's own moment, and not a mean over a longer time."""
    dome: Dome | None = None
    """The camera's geometry, with the pose in which the frame was analysed."""
    balanced: Array | None = None
    """The image with white at 255 and without the camera's colour cast."""
    band: BoolArray | None = None
    """Which pixels lie under the camera's shadow band, if it has one."""
    transmittance: float = math.nan
    """DNI as a share of the clear sky's, by the camera's view of the sun."""
    history: CameraHistory = field(default_factory=CameraHistory)
    """What the camera's frames have shown, this one included."""

    @property
    def key(self) -> str:
        """The name of its camera and kind of exposure, under which its samples are kept."""
        return f"{self.observation.camera}/{self.observation.exposure.kind}"

    @property
    def overcast(self) -> bool:
        return self.cloud_fraction > OVERCAST_ABOVE and self.sun_hidden
