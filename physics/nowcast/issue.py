"""One source's fields become its rows, and the record by which it is later scored."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...schemas.arrays import FloatArray
from ...schemas.clock import MICRO
from ...schemas.flags import SHADED_BELOW, CellFlag
from ...schemas.tables import rows
from ..model import SiteModel
from ..validation.forecasts import Issued
from .controls import courses, drop_chances, spatial_classes, temporal_classes
from .fields import Ahead, Field
from .intervals import evened_out
from .targets import Targets

WARNED_FROM = 0.4
"""The chance at which `metrics` counts a ramp as warned of."""


@dataclass(frozen=True)
class Outlook:
    """The rows of `points`, `areas` and `ramps`; the record; and each area's transmittance now."""

    rows: dict[str, list[pa.RecordBatch]]
    record: Issued
    through: FloatArray


def outlook(
    model: SiteModel,
    targets: Targets,
    source: str,
    time: int,
    aheads: Sequence[Ahead],
    fields: Sequence[Field],
    factors: FloatArray,
    past: FloatArray,
    observed: FloatArray,
) -> Outlook:
    """`past` is the areas' transmittance at earlier steps, and `observed` the targets' values."""
    settings, names = model.site.nowcasts, list(aheads[0].weights)
    leads, areas, each = np.array(settings.leads), targets.areas, np.arange(len(targets.names))
    # Arrays of shape (leads, targets, bands).
    value = np.array([[field.means[name] for name in names] for field in fields]).swapaxes(1, 2)
    clear = np.array([[[ahead.clear[name] for name in names]] for ahead in aheads])
    beam = np.array([[[ahead.weights[name][0] for name in names]] for ahead in aheads])
    plain = np.array(
        [f.half_width * evened_out(targets.width, k) for k, f in zip(leads, fields, strict=True)]
    )
    half = (plain * np.where(targets.width > 0, factors[:, -1:], 1))[..., None] * beam
    unshaded = value + beam * np.maximum(
        1.015 * clear[..., :1] - value[..., :1], 0.015 * value[..., :1]
    )
    low = np.where(beam > 0, np.maximum(value - half, 0), np.nan)
    high = np.where(beam > 0, np.minimum(value + half, unshaded), np.nan)

    own = np.s_[:, each, [names.index(band) for band in targets.band]]
    clear_own = np.broadcast_to(clear, value.shape)[own]
    paths = courses(value[own], half[own], unshaded[own], settings.step)
    chances = drop_chances(paths, settings.drops)
    stations = len(model.sensors.station_sensor)
    probes = [
        (f.bands["dni"].ravel()[targets.probes], f.bands["ghi"].ravel()[targets.probes[:stations]])
        for f in fields
    ]
    record = Issued(
        time,
        source,
        *(np.array(part, np.float32) for part in (value[own], low[own], high[own], plain)),
        persistence=(observed * clear_own / np.maximum(clear_own[0], 1)).astype(np.float32),
        warned=chances[0] >= WARNED_FROM,
        start=observed,
        lowest=observed,
        probe_dni=np.array([dni for dni, _ in probes]),
        probe_ghi=np.array([ghi for _, ghi in probes]),
        probe_spread=np.array([field.spread for field in fields]),
    )

    def table(name: str, kept: slice, count: int, **columns: object) -> pa.RecordBatch:
        """With `count` rows for each lead."""
        lead = np.repeat(leads[kept], count)
        return rows(
            name, time=np.full(len(lead), time * MICRO), source=source, lead=lead, **columns
        )

    later = slice(0 if source == "fused" else 1, None)  # A map has given its own lead 0.
    listed, count = np.s_[later, : areas.stop], len(leads[later])
    through = value[..., 0] / np.maximum(clear[..., 0], 1)
    common = np.array([f.bands["flags"].flat[0] for f in fields])[:, None] & ~np.uint8(3)
    flags = (common | (through < SHADED_BELOW) * np.uint8(CellFlag.SHADED)) * np.isfinite(through)
    made = {
        "points": table(
            "points",
            later,
            areas.stop * len(names),
            point=pa.array(targets.names).take(
                np.tile(np.repeat(each[: areas.stop], len(names)), count)
            ),
            quantity=pa.array(names).take(np.tile(np.arange(len(names)), count * areas.stop)),
            flags=np.repeat(flags[listed], len(names)),
            **{
                k: v[listed].astype(np.float32).ravel()
                for k, v in (("value", value), ("low", low), ("high", high))
            },
        )
    }
    inside = each[areas][np.isfinite(through[0, areas])]
    if inside.size:
        shaded = np.array([field.shaded[inside] for field in fields])
        variance = np.array([field.unevenness[inside] for field in fields])
        shares = paths[..., inside] / np.maximum(clear[..., :1], 1)
        made["areas"] = table(
            "areas",
            slice(None),
            len(inside),
            area=np.tile(targets.names[inside], len(leads)),
            dni=value[:, inside, 0].ravel(),
            shaded_fraction=shaded.ravel(),
            temporal_class=temporal_classes(
                past[:, inside - areas.start], shares, settings.step
            ).ravel(),
            spatial_class=spatial_classes(through[:, inside], shaded, variance).ravel(),
        )
        made["ramps"] = table(
            "ramps",
            slice(1, None),
            len(inside) * len(settings.drops),
            area=np.tile(np.repeat(targets.names[inside], len(settings.drops)), len(leads) - 1),
            drop=np.tile(settings.drops, len(inside) * (len(leads) - 1)),
            probability=np.moveaxis(chances[:, 1:, inside], 0, -1).ravel(),
        )
    return Outlook({name: [batch] for name, batch in made.items()}, record, through[0, areas])
