"""Holds a sky camera's view of the sun against its cloud mask, and against sensors beside it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.flags import LOW_SUN_BELOW, Cloud, SkyFlag
from ..model import SiteModel
from ..radiometry.conditions import Conditions
from .survey import BESIDE, Survey, distances

LEAST_CASES, KEPT_CASES, MOST_WRONG = 10, 30, 0.35
"""A coin is wrong in half of the cases, and a sound camera in a tenth at most."""
_AROUND = math.radians(25)
_PLAIN = {"dni": (0.2, 0.7), "ghi": (0.45, 0.9)}
"""Shares of the clear sky's value, below which a reading is of shade and above which of sun."""
_SLOWEST = 60
"""Seconds. A mean over more than this shows no single cloud."""


@dataclass(frozen=True)
class Agreement:
    """The latest plain cases, with 1 for a contradiction: with the `mask`, and by sensor."""

    mask: tuple[int, ...] = ()
    sensors: dict[str, tuple[int, ...]] = field(default_factory=dict)


def compare(
    past: Agreement, model: SiteModel, frame: Survey, readings: FloatArray, now: Conditions
) -> Agreement:
    """Take in a frame. `readings` holds each sensor's value at the tick."""
    through, dome, sensors = frame.transmittance, model.domes[frame.seen.camera], model.sensors
    if math.isnan(through) or frame.sun.elevation < LOW_SUN_BELOW:
        return past

    def with_case(cases: tuple[int, ...], shaded: bool, sunlit: bool) -> tuple[int, ...]:
        wrong = int(through > 0.6 if shaded else through < 0.4)
        return (*cases, wrong)[-KEPT_CASES:] if shaded or sunlit else cases

    around = dome.angles_to(frame.sun.vector) < _AROUND
    cloud = frame.clouds.share(dome, within=around)
    covered = cloud > 0.99 and frame.clouds.share(dome, Cloud.THICK, around) > 0.99
    cases, beside = dict(past.sensors), distances(model, frame.seen.camera) < BESIDE
    for k in np.flatnonzero(beside & np.isfinite(readings) & (sensors.period <= _SLOWEST)):
        if (quantity := str(sensors.quantity[k])) in _PLAIN:
            index, name = readings[k] / getattr(now.clear, quantity), str(sensors.ids[k])
            low, high = _PLAIN[quantity]
            cases[name] = with_case(cases.get(name, ()), index < low, index > high)
    return Agreement(with_case(past.mask, covered, cloud < 0.01), cases)


def agreement_findings(
    agreement: Agreement, model: SiteModel, camera: str
) -> tuple[SkyFlag, list[str]]:
    """The camera's flags and findings. A validation sensor gives a finding, but never a flag."""
    flags, found, name = SkyFlag(0), [], model.cameras[camera].name

    def fails(cases: tuple[int, ...]) -> bool:
        return len(cases) >= LEAST_CASES and sum(cases) > MOST_WRONG * len(cases)

    if fails(cases := agreement.mask):
        flags |= SkyFlag.SUN_MISMATCH
        found.append(
            f'camera "{name}" disagrees with its own view of the sun: its cloud mask said the '
            f"opposite in {sum(cases)} of {len(cases)} frames. Check its pose, its clock, its "
            "dome, and the keys mirrored and shadow_band."
        )
    for sensor, is_input in zip(model.sensors.ids, model.sensors.is_input, strict=True):
        if fails(cases := agreement.sensors.get(sensor, ())):
            flags |= SkyFlag.SENSOR_MISMATCH * bool(is_input)
            found.append(
                f'camera "{name}" disagrees with sensor "{sensor}": one saw sun and the other '
                f"shade in {sum(cases)} of {len(cases)} frames. Check both clocks, the camera's "
                "pose, and the sensor."
            )
    return flags, found
