"""Makes a nowcast's rows of `points`, `areas` and `ramps`, and the record that is verified."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ...schemas.arrays import FloatArray
from ...schemas.clock import MICRO
from ...schemas.flags import SHADED_BELOW, CellFlag
from ...schemas.site import Nowcasts
from ...schemas.tables import rows
from ..nowcast.intervals import RADIOMETER_ERROR, area_error_share, diffuse_error
from ..nowcast.irradiance import LeadForecast, LeadSky
from ..nowcast.ramps import ensemble, ramp_probability
from ..nowcast.targets import Targets
from ..nowcast.variability import spatial_classes, temporal_classes
from ..validation.forecasts import IssuedNowcast

WARNED_FROM = 0.4
"""The probability from which `metrics` counts a ramp as warned of."""


class TargetForecast:
    """One source's nowcast at its targets, with its intervals and an ensemble around it.

    Its arrays have shape (leads, targets), or (leads, targets, bands). Each band takes its share of
    the beam's interval, and of a fixed one for DHI.
    """

    def __init__(
        self,
        settings: Nowcasts,
        targets: Targets,
        source: str,
        time: int,
        skies: Sequence[LeadSky],
        forecasts: Sequence[LeadForecast],
        factors: FloatArray,
    ) -> None:
        self._settings, self._targets, self._forecasts = settings, targets, forecasts
        self._source, self._time, self._leads = source, time, np.array([sky.lead for sky in skies])
        self._bands = bands = list(skies[0].weights)
        value = np.array(
            [[forecast.means[name] for name in bands] for forecast in forecasts]
        ).swapaxes(1, 2)
        clear = np.array([[[sky.clear[name] for name in bands]] for sky in skies])
        beam, rest = np.moveaxis(np.array([[[*a.weights.values()]] for a in skies]), -1, 0)
        self._plain = area_error_share(targets.width, self._leads) * [
            f.half_width for f in forecasts
        ]
        half = (self._plain * np.where(targets.width > 0, factors[:, -1:], 1))[..., None] * beam
        brightest = (1 + 2 * RADIOMETER_ERROR) * np.maximum(clear[..., :1], value[..., :1])
        unshaded = value + beam * (brightest - value[..., :1])
        diffuse = (
            value[..., [bands.index("dhi")]] * rest * diffuse_error(self._leads)[:, None, None]
        )
        half, unshaded = np.hypot(half, diffuse), unshaded + diffuse
        self._value, self._clear = value, np.maximum(np.broadcast_to(clear, value.shape), 1)
        self._low, self._high = np.maximum(value - half, 0), np.minimum(value + half, unshaded)
        self._members = ensemble(
            self._own(value), self._own(half), self._own(unshaded), settings.step
        )
        self._probability = ramp_probability(self._members, settings.drops)
        self.transmittance = value[..., 0] / self._clear[..., 0]

    def _own(self, values: FloatArray) -> FloatArray:
        """From values for all bands, those of the band that each target measures."""
        bands = [self._bands.index(band) for band in self._targets.band]
        return values[:, np.arange(len(bands)), np.array(bands, int)].astype(np.float32)

    def record(self, observed: FloatArray) -> IssuedNowcast:
        """What is kept to verify this nowcast.

        `observed` is each target's value at the time of issue.
        """
        clear, probes = self._own(self._clear), self._targets.probes
        dni, ghi = (
            np.array([forecast.bands[name].ravel()[probes] for forecast in self._forecasts])
            for name in ("dni", "ghi")
        )
        return IssuedNowcast(
            self._time,
            self._source,
            self._own(self._value),
            self._own(self._low),
            self._own(self._high),
            self._plain.astype(np.float32),
            persistence=(observed * clear / clear[0]).astype(np.float32),
            warned=self._probability[0] >= WARNED_FROM,
            start=observed,
            lowest=observed,
            probe_dni=dni,
            probe_ghi=ghi[:, : len(probes) - len(self._targets.lattice)].copy(),
            probe_spread=np.array([forecast.spread for forecast in self._forecasts]),
        )

    def _rows(self, table: str, leads: slice, each: int, **columns: object) -> pa.RecordBatch:
        lead = np.repeat(self._leads[leads], each)
        time = np.full(len(lead), self._time * MICRO)
        return rows(table, time=time, source=self._source, lead=lead, **columns)

    def points(self) -> pa.RecordBatch:
        """The rows of `points`.

        Only `fused` has lead 0, which the other sources' maps have given.
        """
        leads = slice(0 if self._source == "fused" else 1, None)
        listed = np.s_[leads, : self._targets.areas.stop]
        _, point, band = np.indices(self._value[listed].shape).reshape(3, -1)
        common = np.array([[forecast.bands["flags"].flat[0]] for forecast in self._forecasts])
        common &= ~np.uint8(CellFlag.SHADED | CellFlag.INTERPOLATED)
        flags = common | (self.transmittance < SHADED_BELOW) * np.uint8(CellFlag.SHADED)
        values = {"value": self._value, "low": self._low, "high": self._high}
        return self._rows(
            "points",
            leads,
            self._targets.areas.stop * len(self._bands),
            point=pa.array(self._targets.names, pa.string()).take(point),
            quantity=pa.array(self._bands).take(band),
            flags=np.repeat((flags * np.isfinite(self.transmittance))[listed], len(self._bands)),
            **{name: column[listed].astype(np.float32).ravel() for name, column in values.items()},
        )

    def areas_and_ramps(self, past: FloatArray) -> dict[str, pa.RecordBatch]:
        """The rows of `areas` and `ramps`. `past` is the areas' transmittance at earlier steps."""
        areas, drops, count = self._targets.areas, self._settings.drops, len(self._leads)
        known = np.flatnonzero(np.isfinite(self.transmittance[0, areas]))
        if not known.size:
            return {}
        at = known + areas.start
        names = self._targets.names[at]
        members = self._members[..., at] / self._clear[:, None, at, 0]
        shaded = np.array([forecast.shaded[at] for forecast in self._forecasts])
        variance = np.array([forecast.variance[at] for forecast in self._forecasts])
        described = self._rows(
            "areas",
            slice(None),
            len(at),
            area=np.tile(names, count),
            dni=self._value[:, at, 0].ravel(),
            shaded_fraction=shaded.ravel(),
            temporal_class=temporal_classes(past[:, known], members, self._settings.step).ravel(),
            spatial_class=spatial_classes(self.transmittance[:, at], shaded, variance).ravel(),
        )
        ramps = self._rows(
            "ramps",
            slice(1, None),
            len(at) * len(drops),
            area=np.tile(np.repeat(names, len(drops)), count - 1),
            drop=np.tile(drops, len(at) * (count - 1)),
            probability=np.moveaxis(self._probability[:, 1:, at], 0, -1).ravel(),
        )
        return {"areas": described, "ramps": ramps}
