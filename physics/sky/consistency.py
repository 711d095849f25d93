"""Checks a sky camera's view of the sun against its own cloud mask and the sensors beside it."""

import math
from dataclasses import dataclass, field

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.flags import LOW_SUN_BELOW, Cloud, SkyFlag
from ..model import SiteModel
from ..radiometry.conditions import Conditions
from .analysis import COLLOCATED, SkyAnalysis, distances
from .dome import sun_pixel_angles

LEAST_CASES, KEPT_CASES, MOST_WRONG = 10, 30, 0.35
"""A camera is judged after so many cases, by the latest so many, and fails above this share of
contradictions. A coin is wrong in half of them, and a sound camera in a tenth at most.
"""
_AROUND = math.radians(25)
_PLAIN = {"dni": (0.2, 0.7), "ghi": (0.45, 0.9)}
"""Shares of the clear sky's value, below which a reading is of shade and above which of sun."""
_SLOWEST = 60
"""A mean over more than this many seconds shows no single cloud."""


_SHADE, _SUN = 0.4, 0.6
"""The transmittance below which the camera sees shade, and above which it sees sun."""


@dataclass(frozen=True)
class Consistency:
    """The latest unambiguous cases of the `mask` and of each sensor, with 1 for a contradiction."""

    mask: tuple[int, ...] = ()
    sensors: dict[str, tuple[int, ...]] = field(default_factory=dict)


def check_consistency(
    past: Consistency, model: SiteModel, frame: SkyAnalysis, readings: FloatArray, now: Conditions
) -> Consistency:
    """Add a frame's cases. `readings` holds each sensor's value at the tick, in W/m²."""
    transmittance = frame.transmittance
    dome = model.domes[frame.observation.camera]
    sensors = model.sensors
    if math.isnan(transmittance) or frame.sun.elevation < LOW_SUN_BELOW:
        return past

    def with_case(cases: tuple[int, ...], shaded: bool, sunlit: bool) -> tuple[int, ...]:
        wrong = int(transmittance > _SUN if shaded else transmittance < _SHADE)
        return (*cases, wrong)[-KEPT_CASES:] if shaded or sunlit else cases

    around = sun_pixel_angles(dome, frame.sun) < _AROUND
    cloud = frame.mask.fraction(dome, within=around)
    covered = cloud > 0.99 and frame.mask.fraction(dome, Cloud.THICK, around) > 0.99
    cases, collocated = dict(past.sensors), distances(model, frame.observation.camera) < COLLOCATED
    for k in np.flatnonzero(collocated & np.isfinite(readings) & (sensors.period <= _SLOWEST)):
        if (quantity := str(sensors.quantity[k])) in _PLAIN:
            index, name = readings[k] / getattr(now.clear, quantity), str(sensors.ids[k])
            low, high = _PLAIN[quantity]
            cases[name] = with_case(cases.get(name, ()), index < low, index > high)
    return Consistency(with_case(past.mask, covered, cloud < 0.01), cases)


def consistency_findings(
    consistency: Consistency, model: SiteModel, camera: str
) -> tuple[SkyFlag, list[str]]:
    """The camera's flags, and sentences for the user. A validation sensor never sets a flag."""
    flags, found, name = SkyFlag(0), [], model.cameras[camera].name

    def fails(cases: tuple[int, ...]) -> bool:
        return len(cases) >= LEAST_CASES and sum(cases) > MOST_WRONG * len(cases)

    if fails(cases := consistency.mask):
        flags |= SkyFlag.SUN_MISMATCH
        found.append(
            f'camera "{name}" disagrees with its own view of the sun: its cloud mask said the '
            f"opposite in {sum(cases)} of {len(cases)} frames. Check its pose, its clock, its "
            "dome, and the keys mirrored and shadow_band."
        )
    for sensor, is_input in zip(model.sensors.ids, model.sensors.is_input, strict=True):
        if fails(cases := consistency.sensors.get(sensor, ())):
            flags |= SkyFlag.SENSOR_MISMATCH * bool(is_input)
            found.append(
                f'camera "{name}" disagrees with sensor "{sensor}": one saw sun and the other '
                f"shade in {sum(cases)} of {len(cases)} frames. Check both clocks, the camera's "
                "pose, and the sensor."
            )
    return flags, found
