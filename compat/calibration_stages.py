"""The rank histogram and the stretch, which the calibration of quantiles no longer has."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..physics.nowcast.outcomes import Issued
from ..schemas.arrays import FloatArray

RANK_MEMORY = 1800.0
"""The seconds in which the rank histogram forgot."""
STRETCH_MEMORY = 900.0
"""The seconds in which the stretch did."""
_RANKS = 20
"""The rank histogram's bins."""

# These are the values at which neither stage moves a quantile.
ranks = property(lambda calibration: np.zeros((len(calibration.pairs), _RANKS)))
stretch = property(lambda calibration: np.zeros_like(calibration.pairs))


@dataclass
class _Arguments:
    time: int
    scale: FloatArray
    shape: FloatArray
    ranks: FloatArray | None
    pairs: FloatArray
    stretch: FloatArray | None
    highest: float = 0.0
    pending: tuple[Issued, ...] = ()
    scores: tuple[FloatArray, ...] = ()


def calibration_arguments(*arguments: Any, **keywords: Any) -> dict[str, Any]:
    """The present arguments of `Calibration` for its old ones."""
    retired = {"ranks": None, "stretch": None}
    given = _Arguments(*arguments, **(keywords if arguments else retired | keywords))
    return {name: value for name, value in vars(given).items() if name not in retired}


calibration_arguments.__wrapped__ = _Arguments  # type: ignore[attr-defined]
