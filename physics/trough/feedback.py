"""Feed-forward from DNI with a PI controller on the loops' outlets, as plants run their pumps.

The parts are those in the thesis's nomenclature: feed-forward, a PI controller with anti-reset
wind-up, and set points for temperature and focus. How they are put together is our own.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from ...schemas.arrays import FloatArray
from .field import DESIGN_DNI, Field
from .observation import Memory, Observation
from .transport import PERIOD


class Gains(NamedTuple):
    """The PI controller's parameters. None has a unit, so that they suit other fields too.

    The readings of DNI are smoothed over `lag` transits of a loop. `feed_forward` multiplies the
    flow that their mean calls for, with `spread` times their standard deviation added. The set
    point is `offset` design rises above the design outlet. The error is the outlets' mean less
    that, in design rises, plus `defocus` times the share out of focus. The flow follows the error
    by `proportional`, and by `integral` in each transit, in units of a clear sky's flow.
    """

    feed_forward: float
    offset: float
    spread: float
    lag: float
    defocus: float
    proportional: float
    integral: float


def pi_flow(
    gains: Gains, field: Field, memory: Memory, seen: Observation, dni: FloatArray
) -> tuple[Memory, float]:
    """The next memory, and the kg/s for each loop, from the field's readings of `dni` in W/m²."""
    clear = field.within_limits(field.steady_flow(DESIGN_DNI * seen.optics, field.rise))
    transits = PERIOD * clear * field.heat_capacity / (field.capacity * field.loop_length)
    if memory.dni is not None and memory.dni.shape == dni.shape:
        dni = dni + (memory.dni - dni) * math.exp(-transits / gains.lag)
    effective = seen.optics * float(dni.mean() + gains.spread * dni.std())
    target = field.trough.outlet_temperature + gains.offset * field.rise
    forward = gains.feed_forward * field.steady_flow(effective, max(target - seen.inlet, 1))
    error = (float(seen.temperatures[-1].mean()) - target) / field.rise
    error += gains.defocus * (1 - float(seen.focus.mean()))
    integral = memory.integral + gains.integral * transits * error
    wanted = forward + clear * (gains.proportional * error + integral)
    flow = field.within_limits(wanted)
    if (wanted - flow) * error > 0:
        integral = memory.integral
    return replace(memory, dni=dni, integral=integral), flow
