"""What a day adds to a site's library. docs/tables.md describes how it is stored."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum
from operator import add

from .arrays import Array, FloatArray

LIBRARY_VERSION = 7
LIBRARY_DAYS = 60
"""How far back references are taken from (Kuhn et al. 2017, §3.1)."""


class Kind(StrEnum):
    SUNNY = "sunny"
    SHADED = "shaded"
    STEADY = "steady"
    """Evenly lit, but no radiometer told whether by the sun or by an overcast sky."""
    BRIGHTEST = "brightest"
    """Each cell at its brightest among passing shadows."""
    DARKEST = "darkest"
    """Only the cells that a full shadow crossed, as they were in it."""


@dataclass(frozen=True)
class ReferenceInfo:
    """A reference image's label. `time` is in seconds, and irradiance in W/m².

    The image is signal per kW/m² of `ghi`, of which `dhi` was diffuse. `measured` tells whether
    radiometers gave those. `level` is its median, and `cameras` holds each footprint's key.
    """

    time: int
    kind: str
    azimuth: float
    elevation: float
    ghi: float
    dhi: float
    measured: bool
    level: float
    cameras: dict[str, str]


@dataclass(frozen=True)
class ReferenceImage:
    """A reference image as it is stored.

    For each camera it has the footprint as packed bits of the grid, and a float16 for each cell in
    it.
    """

    cells: dict[str, Array]
    values: dict[str, FloatArray]
    margin: ReferenceImage | None = None
    """The same for the margin around the maps, on its own grid."""


@dataclass(frozen=True)
class SkySample:
    """A sky frame's DHI before `k_sens` (`raw`), its saturated steradians, and the GHI beside it.

    `elevation` is the sun's, in degrees, and `dni_extra` its irradiance above the atmosphere.
    """

    time: int
    raw: float
    saturated: float
    ghi: float
    elevation: float
    dni_extra: float


@dataclass(frozen=True)
class SensitivitySamples:
    """The frames from which a sky camera's sensitivity and glare are fitted.

    They are frames with no beam, frames with no cloud, and pairs between which the beam came or
    went.
    """

    shaded: tuple[SkySample, ...] = ()
    clear: tuple[SkySample, ...] = ()
    jumps: tuple[SkySample, ...] = ()
    last: SkySample | None = None


@dataclass(frozen=True)
class RunningMean:
    """Weighted means, and the weight behind each. Both arrays have one shape."""

    value: FloatArray
    weight: FloatArray


@dataclass(frozen=True)
class CameraLibrary:
    """What a sky camera's own frames have shown of it. A part that is None is not known yet.

    `white_levels` are the codes at which its latest saturated frames ended. `cast` has shape
    (rings, 2): the logs of red and of blue over green in cloud, from the lens's centre to its rim.
    `clear_sky` is the log of the clear sky's red-to-blue ratio, by air mass, zenith angle and angle
    from the sun. `residual` is what each part of the image adds to that, as dirt does.
    """

    white_levels: tuple[int, ...] = ()
    cast: RunningMean | None = None
    clear_sky: RunningMean | None = None
    residual: RunningMean | None = None


@dataclass(frozen=True)
class Transmittances:
    """The count and the sum of measured cloud transmittances, by height in bins of 2.5 km."""

    counts: tuple[int, ...] = (0,) * 5
    totals: tuple[float, ...] = (0.0,) * 5

    def __add__(self, other: Transmittances) -> Transmittances:
        counts = tuple(map(add, self.counts, other.counts))
        return Transmittances(counts, tuple(map(add, self.totals, other.totals)))


@dataclass(frozen=True)
class ShadowCalibration:
    """What a day's frames have shown of the shadow cameras.

    `cameras` holds a key for each one's geometry and clock in the site file. `clock_offsets` are
    the seconds by which each clock was ahead, and are empty if no shadows showed that. `contrast`
    and `motion` are the normal equations for the response curves and for the poses, each with its
    right-hand side as the last column. `textures` show how each camera stood, if any was askew.
    """

    cameras: tuple[str, ...]
    clock_offsets: tuple[float, ...]
    contrast: FloatArray
    motion: FloatArray
    textures: tuple[FloatArray, ...] = ()


@dataclass(frozen=True)
class DayIndex:
    """What one day adds to the library, apart from its reference images.

    `fingerprint` stands for the input and the settings that it was made from.
    """

    fingerprint: str = ""
    references: tuple[ReferenceInfo, ...] = ()
    turbidity: float | None = None
    turbidity_time: int | None = None
    sky: dict[str, SensitivitySamples] = field(default_factory=dict)
    """By camera and kind of exposure."""
    transmittances: Transmittances = field(default_factory=Transmittances)
    cameras: dict[str, CameraLibrary] = field(default_factory=dict)
    shadow: ShadowCalibration | None = None
    errors: dict[str, FloatArray] = field(default_factory=dict)
    """By band, a histogram of the errors of nowcasts at the input sensors."""
    index_sums: dict[str, FloatArray] = field(default_factory=dict)
    """By band, the sum of those sensors' mean clear-sky index over the minutes, and their count."""
    intraday: dict[str, FloatArray] = field(default_factory=dict)
    """The sums of the intraday regression's examples, by its band and its outside forecasts."""
