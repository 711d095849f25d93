"""One source's fields become its rows, and the record by which it is later scored."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ...schemas.arrays import FloatArray
from ...schemas.clock import MICRO
from ...schemas.flags import SHADED_BELOW, CellFlag
from ...schemas.site import Nowcasts
from ...schemas.tables import rows
from ..validation.forecasts import Issued
from .controls import courses, drop_chances, spatial_classes, temporal_classes
from .fields import Ahead, Field
from .intervals import INSTRUMENTS, diffuse_error, evened_out
from .targets import Targets

WARNED_FROM = 0.4
"""The chance at which `metrics` counts a ramp as warned of."""


class Outlook:
    """A nowcast at its targets. Arrays have shape (leads, targets), or (leads, targets, bands).

    Each band takes its share of the beam's interval, and of a fixed one of DHI.
    """

    def __init__(
        self,
        settings: Nowcasts,
        targets: Targets,
        source: str,
        time: int,
        aheads: Sequence[Ahead],
        fields: Sequence[Field],
        factors: FloatArray,
    ) -> None:
        self._settings, self._targets, self._fields = settings, targets, fields
        self._source, self._time, self._leads = source, time, np.array(settings.leads)
        self._bands = bands = list(aheads[0].weights)
        value = np.array([[field.means[name] for name in bands] for field in fields]).swapaxes(1, 2)
        clear = np.array([[[ahead.clear[name] for name in bands]] for ahead in aheads])
        beam, rest = np.moveaxis(np.array([[[*a.weights.values()]] for a in aheads]), -1, 0)
        self._plain = evened_out(targets.width, self._leads) * [f.half_width for f in fields]
        half = (self._plain * np.where(targets.width > 0, factors[:, -1:], 1))[..., None] * beam
        brightest = (1 + 2 * INSTRUMENTS) * np.maximum(clear[..., :1], value[..., :1])
        unshaded = value + beam * (brightest - value[..., :1])
        diffuse = (
            value[..., [bands.index("dhi")]] * rest * diffuse_error(self._leads)[:, None, None]
        )
        half, unshaded = np.hypot(half, diffuse), unshaded + diffuse
        self._value, self._clear = value, np.maximum(np.broadcast_to(clear, value.shape), 1)
        self._low, self._high = np.maximum(value - half, 0), np.minimum(value + half, unshaded)
        self._paths = courses(self._own(value), self._own(half), self._own(unshaded), settings.step)
        self._chances = drop_chances(self._paths, settings.drops)
        self.through = value[..., 0] / self._clear[..., 0]

    def _own(self, values: FloatArray) -> FloatArray:
        """Of the band that each target measures."""
        bands = [self._bands.index(band) for band in self._targets.band]
        return values[:, np.arange(len(bands)), np.array(bands, int)].astype(np.float32)

    def record(self, observed: FloatArray) -> Issued:
        """`observed` is each target's value now."""
        clear, probes = self._own(self._clear), self._targets.probes
        dni, ghi = (
            np.array([field.bands[name].ravel()[probes] for field in self._fields])
            for name in ("dni", "ghi")
        )
        return Issued(
            self._time,
            self._source,
            self._own(self._value),
            self._own(self._low),
            self._own(self._high),
            self._plain.astype(np.float32),
            persistence=(observed * clear / clear[0]).astype(np.float32),
            warned=self._chances[0] >= WARNED_FROM,
            start=observed,
            lowest=observed,
            probe_dni=dni,
            probe_ghi=ghi[:, : len(probes) - len(self._targets.lattice)].copy(),
            probe_spread=np.array([field.spread for field in self._fields]),
        )

    def _rows(self, table: str, leads: slice, each: int, **columns: object) -> pa.RecordBatch:
        lead = np.repeat(self._leads[leads], each)
        time = np.full(len(lead), self._time * MICRO)
        return rows(table, time=time, source=self._source, lead=lead, **columns)

    def points(self) -> pa.RecordBatch:
        """From the first step on, for a source whose map has given lead 0."""
        leads = slice(0 if self._source == "fused" else 1, None)
        listed = np.s_[leads, : self._targets.areas.stop]
        _, point, band = np.indices(self._value[listed].shape).reshape(3, -1)
        common = np.array([[field.bands["flags"].flat[0]] for field in self._fields])
        common &= ~np.uint8(CellFlag.SHADED | CellFlag.INTERPOLATED)
        flags = common | (self.through < SHADED_BELOW) * np.uint8(CellFlag.SHADED)
        values = {"value": self._value, "low": self._low, "high": self._high}
        return self._rows(
            "points",
            leads,
            self._targets.areas.stop * len(self._bands),
            point=pa.array(self._targets.names, pa.string()).take(point),
            quantity=pa.array(self._bands).take(band),
            flags=np.repeat((flags * np.isfinite(self.through))[listed], len(self._bands)),
            **{name: column[listed].astype(np.float32).ravel() for name, column in values.items()},
        )

    def for_controllers(self, past: FloatArray) -> dict[str, pa.RecordBatch]:
        """Rows of `areas` and `ramps`. `past` is the areas' transmittance at earlier steps."""
        areas, drops, count = self._targets.areas, self._settings.drops, len(self._leads)
        known = np.flatnonzero(np.isfinite(self.through[0, areas]))
        if not known.size:
            return {}
        at = known + areas.start
        names, paths = self._targets.names[at], self._paths[..., at] / self._clear[:, None, at, 0]
        shaded = np.array([field.shaded[at] for field in self._fields])
        variance = np.array([field.unevenness[at] for field in self._fields])
        described = self._rows(
            "areas",
            slice(None),
            len(at),
            area=np.tile(names, count),
            dni=self._value[:, at, 0].ravel(),
            shaded_fraction=shaded.ravel(),
            temporal_class=temporal_classes(past[:, known], paths, self._settings.step).ravel(),
            spatial_class=spatial_classes(self.through[:, at], shaded, variance).ravel(),
        )
        ramps = self._rows(
            "ramps",
            slice(1, None),
            len(at) * len(drops),
            area=np.tile(np.repeat(names, len(drops)), count - 1),
            drop=np.tile(drops, len(at) * (count - 1)),
            probability=np.moveaxis(self._chances[:, 1:, at], 0, -1).ravel(),
        )
        return {"areas": described, "ramps": ramps}
