"""What the readers of forecast files are told, and what they give."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyproj

from ...schemas.arrays import FloatArray, IntArray
from ...schemas.units import parse_unit, unit_in_name


@dataclass(frozen=True, eq=False)
class ForecastPoints:
    """The points that a forecast is for, in metres from the site's origin, with shape (n, 2).

    With `names` they are single points, and otherwise the cells of a map. A point that is known
    only by its name is NaN, and one without a name either stands for the whole site.
    """

    position: FloatArray
    names: tuple[str, ...] = ()


@dataclass(frozen=True)
class Forecast:
    """One forecast by `author`, issued at `time` for `lead` seconds later."""

    author: str
    time: int
    lead: int
    points: ForecastPoints
    values: FloatArray


@dataclass(frozen=True)
class ReadOptions:
    """How to read forecast files.

    `crs` is that of x and y where a file tells none, and `ground` is the site's. A `unit`
    overrules the file's, and `timezone` is that of stamps which tell none. A reader may leave out
    the times that are not `issued`, and the cells that are not among the `needed` ones.
    """

    variable: str
    ground: str
    crs: str | None = None
    kind: str = "irradiance"
    unit: str | None = None
    timezone: str = "UTC"
    time_format: str | None = None
    any_value: bool = True
    """Whether a column that is just called `value` is taken for the variable."""
    issued: Collection[int] | None = None
    needed: Callable[[FloatArray], IntArray] | None = None

    def factor(self, name: str, stated: str = "") -> float:
        """From the unit of a variable with this `name` and `stated` unit, to W/m² or W."""
        kinds = (self.kind,)
        unit = parse_unit(self.unit or stated, kinds) or unit_in_name(name, kinds)
        return unit.factor if unit else 1

    def to_ground(self, x: Any, y: Any, *, crs: Any) -> FloatArray:
        project = pyproj.Transformer.from_crs(
            crs or self.crs or self.ground, self.ground, always_xy=True
        )
        return np.column_stack(
            project.transform(np.array(x, float).ravel(), np.array(y, float).ravel())
        )


WHOLE_SITE = ForecastPoints(np.full((1, 2), np.nan), ("",))
