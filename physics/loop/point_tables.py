"""Reads each source's map at the points, for the rows of `points` and of `means`."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.clock import MICRO
from ...schemas.columns import Rows
from ...schemas.tables import SCORES
from ..model import SiteModel
from ..results import Bands, Motion
from .bands import measured_bands, point_columns
from .minute_means import LONGEST_GAP, OpenMinute, add_map


@dataclass(frozen=True)
class PointProducts:
    """The `rows` by table, and each source's open minute and values of what the sensors measure.

    Those are the ones `at_sensors` now, and the `minute_means` of a minute that ends now.
    """

    rows: Rows
    minutes: dict[str, OpenMinute]
    at_sensors: dict[str, FloatArray]
    minute_means: dict[str, FloatArray]


def read_points(
    minutes: Mapping[str, OpenMinute],
    model: SiteModel,
    time: int,
    sources: Mapping[str, Bands],
    motions: Mapping[str, Motion | None],
    power: Mapping[str, FloatArray],
    collocated: Mapping[str, FloatArray],
) -> PointProducts:
    """Read the `sources`. Beside a sky camera, the `collocated` values of its own image count."""
    kept = {source: last for source, last in minutes.items() if time - last.time <= LONGEST_GAP}
    found, meters = (
        PointProducts({"points": [], "means": []}, kept, dict(collocated), {}),
        model.sensors.plants.meters,
    )
    wants_means = model.site.output.has("means", *SCORES)
    for source, bands in sources.items():
        points, values = point_columns(model, time, source, bands)
        if source in power:
            values[meters] = power[source][: len(meters)]
        own = collocated.get(source)
        found.at_sensors[source] = values if own is None else np.where(np.isnan(own), values, own)
        found.rows["points"].append(points)
        if bands["flags"].ndim < 2 or not len(points) or not wants_means:
            continue
        last, motion = minutes.get(source), motions.get(source)
        kept[source], means = add_map(last, model, time, bands, points.to_batch(), motion)
        found.rows["means"] += [means] if means else []
        if means and means["time"][0].value == time * MICRO:
            quantities = [name for name in bands if name != "flags"]
            table = means["value"].to_numpy(zero_copy_only=False).reshape(-1, len(quantities))
            found.minute_means[source] = measured_bands(model, table, quantities)
    return found
