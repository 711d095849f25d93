"""Corrects a shadow speed sensor for edges that lie askew (Kuhn et al. 2018, App. A).

An edge whose normal is δ off the cloud's direction seems slower by cos δ. The paper finds that the
corrections which need no second instrument make matters worse. Its windows are centred, and ours
end at the present.
"""

import math

from ...schemas.arrays import FloatArray
from ...schemas.site import SpeedSensor
from ..results import Motion
from ..validation.directions import angle_difference, circular_median

MEAN_EDGE_ANGLE = {"lsq": 12.4, "lad": 12.4, "lts": 17.8, "lms": 17.8}
"""The mean δ in degrees, as found at Almería for LSQ and LTS (Eq. A.3)."""


MOST_EDGE_ANGLE = 52.8
"""The standard deviation of δ in degrees, beyond which a speed is left as it is (§A.2.2)."""


def correct_speed(
    sensor: SpeedSensor, motion: Motion, own: FloatArray, shadows: FloatArray
) -> Motion:
    """Apply the sensor's `correction` to a motion (Kuhn et al. 2018, Eq. A.1 and A.3).

    `own` and `shadows` hold recent rows of time, speed and direction: of this sensor, ending with
    this motion, and of the shadow cameras.
    """
    speed, direction = motion.speed, motion.direction
    if sensor.correction == "offset":
        speed /= math.cos(math.radians(MEAN_EDGE_ANGLE[sensor.fit]))
    elif sensor.correction == "maximum":
        speed = float(own[:, 1].max())
    elif len(guide := {"direction": own, "reference": shadows}.get(sensor.correction, own[:0])):
        true = circular_median(guide[:, 2])
        if (delta := abs(float(angle_difference(direction, true)))) <= MOST_EDGE_ANGLE:
            speed, direction = speed / math.cos(math.radians(delta)), true  # Eq. A.1
    angle = math.radians(direction)
    return Motion(speed * math.sin(angle), speed * math.cos(angle), motion.quality)
