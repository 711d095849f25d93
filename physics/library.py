"""What a site's earlier days have left for the present one."""

from dataclasses import dataclass, field

from ..schemas.arrays import FloatArray
from ..schemas.library import CameraLibrary, SensitivitySamples, Transmittances
from .radiometry.clearsky import Turbidity
from .shadow.daily_calibration import EarlierDays
from .shadow.references import ReferenceLibrary


@dataclass(frozen=True)
class Library:
    """What earlier days have left for this one.

    That is the reference images, the last turbidity, the sky cameras' samples of their sensitivity,
    the clouds' transmittance by height, and each sky camera's white level, cast and clear sky.
    `shadow` is what the shadow cameras have shown of their clocks, response curves and poses.
    `errors` holds a histogram of the nowcasts' errors at the sensors, by band, and `climates`
    the mean clear-sky index there. `intraday` holds the sums of the intraday regression's examples.
    """

    references: ReferenceLibrary
    turbidity: Turbidity | None
    sky: dict[str, SensitivitySamples] = field(default_factory=dict)
    transmittances: Transmittances = field(default_factory=Transmittances)
    cameras: dict[str, CameraLibrary] = field(default_factory=dict)
    shadow: EarlierDays | None = None
    errors: dict[str, FloatArray] = field(default_factory=dict)
    climates: dict[str, float] = field(default_factory=dict)
    intraday: dict[str, FloatArray] = field(default_factory=dict)
