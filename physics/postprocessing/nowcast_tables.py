"""Makes a nowcast's rows of the flat tables, and the record that is verified."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa

from ...schemas.arrays import Array, FloatArray, IntArray
from ...schemas.clock import MICRO
from ...schemas.columns import Columns
from ...schemas.flags import SHADED_BELOW, CellFlag
from ...schemas.plants import POWER
from ...schemas.site import Nowcasts, Output
from ...schemas.tables import FUSED, SCORES
from ..nowcast.intervals import area_error_share
from ..nowcast.irradiance import LeadForecast, LeadSky, read_cells
from ..nowcast.levels import at_levels, interval_around
from ..nowcast.market_intervals import interval_weights
from ..nowcast.ramps import ramp_probability
from ..nowcast.scenarios import draw_members, draw_scores, evenly
from ..nowcast.target_values import DHI, DNI, TargetValues
from ..nowcast.targets import Targets
from ..nowcast.variability import spatial_classes, temporal_classes
from ..numerics.caching import site_cache
from ..validation.forecasts import IssuedNowcast, first_drops
from ..validation.probabilistic import MIDDLES
from .quantiles import Distribution

WARNED_FROM = 0.4
"""The probability from which `metrics` counts a ramp as warned of."""


@site_cache(32)
def _labels(names: tuple[str, ...], leads: int, each: int) -> pa.Array:
    """A column that has `each` name so many times in a row, for each of so many leads."""
    return pa.array(names, pa.string()).take(np.tile(np.arange(len(names)).repeat(each), leads))


class TargetForecast:
    """One source's nowcast at its targets, with its intervals and an ensemble around it.

    Its arrays have shape (leads, targets), or (leads, targets, bands). Without a `distribution`,
    errors are taken as normal. A nowcast that is `blind` had no usable input. The distribution may
    have more leads than there are `forecasts`, and those have no areas' classes and no ramps.
    `flags` are those, by lead, that the forecasts lack but `fused` has from its other members.
    `output` tells which tables are wanted.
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
        distribution: Distribution | None = None,
        blind: bool = False,
        flags: Sequence[int] = (0,),
        output: Output | None = None,
    ) -> None:
        self._wanted = (output or Output()).has
        self._more_flags = np.array(flags, np.uint8)
        self._settings, self._targets, self._forecasts = settings, targets, forecasts
        self._source, self._time, self._mapped = source, time, slice(len(forecasts))
        if distribution is None:
            values = TargetValues.of(targets, skies, forecasts, factors)
            distribution = Distribution.normal(values, settings.step)
        self._blind, self._quantiles = blind, distribution.quantiles
        self._leads = np.array(settings.all_leads[: len(self._quantiles)])
        self._later_flags = distribution.later_flags
        values, self._irradiances = distribution.values, len(skies[0].weights)
        self._bands, self._value, self._clear = values.bands, values.value, values.clear
        self._band = np.array([*map(values.bands.index, targets.band.tolist())], int)
        self._own_places = np.arange(len(self._band)) * len(self._bands) + self._band
        half_widths = np.reshape([f.half_width for f in forecasts], (-1, len(targets.names)))
        self._plain = area_error_share(targets.width, self._leads[self._mapped]) * half_widths
        self._low, self._high = interval_around(self._value, self._quantiles)
        self._correlation = distribution.correlation
        self._own_value, self._own_quantiles = self._own(self._value), self._own(self._quantiles)
        self.transmittance = self._value[..., DNI] / self._clear[..., DNI]

    @cached_property
    def _scores(self) -> FloatArray:
        return draw_scores(self._targets, self._correlation)

    @cached_property
    def _members(self) -> FloatArray:
        return draw_members(self._own_value, self._own_quantiles, self._scores).swapaxes(1, 2)

    def _own(self, values: FloatArray) -> FloatArray:
        """From values for all bands, those of the band that each target measures."""
        flat = values.reshape(len(values), -1, *values.shape[3:])
        return flat.take(self._own_places, axis=1).astype(np.float32, copy=False)

    def columns(self, past: FloatArray) -> dict[str, Columns]:
        """The rows by table. `past` is the areas' transmittance at earlier steps.

        A blind nowcast gives no classes and no ramps.
        """
        found = {"points": self.point_columns()}
        if self._seen and self._wanted("areas", "ramps"):
            found |= self.area_columns(past)
        if POWER in self._bands:
            found |= self._power()
        if self._source == FUSED:
            found |= self._quantiles_and_scenarios()
        return found

    @property
    def _seen(self) -> bool:
        return bool(self._forecasts) and not self._blind

    def record(self, observed: FloatArray) -> IssuedNowcast:
        """What is kept to verify this nowcast.

        `observed` is each target's value at the time of issue.
        """
        clear, probes = self._own(self._clear), self._targets.probes
        drops, levels = first_drops(self._settings, self._targets), self._settings.levels
        stations = probes[: len(probes) - len(self._targets.lattice)]
        warned, quantiles = np.zeros(clear.shape, bool), None
        if self._wanted(*SCORES):
            warned = ramp_probability(self._members, [drops])[0] >= WARNED_FROM
            quantiles = at_levels(self._own_quantiles, (*MIDDLES.tolist(), *levels))
        return IssuedNowcast(
            self._time,
            self._source,
            self._own_value,
            self._own(self._low),
            self._own(self._high),
            self._plain.astype(np.float32),
            persistence=(observed * clear / clear[0]).astype(np.float32),
            warned=warned,
            start=observed,
            lowest=observed,
            probe_dni=read_cells(self._forecasts, "dni", probes),
            probe_ghi=read_cells(self._forecasts, "ghi", stations),
            probe_spread=np.array([forecast.spread for forecast in self._forecasts]),
            quantiles=quantiles,
            levels=levels,
            clear=clear,
        )

    def _rows(self, table: str, leads: slice, *each: int, **columns: object) -> Columns:
        """Rows in an array of shape (leads, *each)."""
        lead = self._leads[leads].astype(np.int32).reshape(-1, *(1,) * len(each))
        time, source = self._time * MICRO, self._source
        return Columns(table, (len(lead), *each), time=time, source=source, lead=lead, **columns)

    @cached_property
    def _flags(self) -> Array:
        common = np.array([one.bands["flags"].flat[0] for one in self._forecasts], np.uint8)
        common |= self._more_flags
        common &= ~np.uint8(CellFlag.SHADED | CellFlag.INTERPOLATED * (not self._blind))
        # The later leads start from the last map, and so share any doubt in it.
        weak = common[-1:].sum(dtype=np.uint8) & np.uint8(CellFlag.WEAK_REFERENCE)
        later = np.asarray(self._later_flags, np.uint8) | weak
        common = np.append(common[: len(self._leads) - len(later)], later)[:, None]
        flags = common | (self.transmittance < SHADED_BELOW) * np.uint8(CellFlag.SHADED)
        return flags * np.isfinite(self.transmittance)

    @property
    def _listed(self) -> slice:
        """The leads that have rows. Only `fused` has lead 0, which the others' maps have given."""
        return slice(0 if self._source == FUSED else 1, None)

    def _series(
        self, table: str, leads: slice, at: IntArray, bands: IntArray | None, **columns: Array
    ) -> Columns:
        """Rows for these targets and bands, from columns of shape (leads, series, rows of each)."""
        own = {name: of[leads] if of.ndim == 3 else of for name, of in columns.items()}
        count, series, each = own["value"].shape
        own["point"] = _labels(tuple(self._targets.names[at].tolist()), count, each)
        if bands is not None:
            own["quantity"] = _labels(tuple(self._bands[k] for k in bands.tolist()), count, each)
        return self._rows(table, leads, series, each, flags=self._flags[leads, at, None], **own)

    def _with_interval(self, at: IntArray, bands: IntArray | int) -> dict[str, Array]:
        values = {"value": self._value, "low": self._low, "high": self._high}
        return {name: of[:, at, bands, None].astype(np.float32) for name, of in values.items()}

    def point_columns(self) -> Columns:
        """The rows of `points`."""
        at, bands = np.indices((self._targets.areas.stop, self._irradiances)).reshape(2, -1)
        return self._series("points", self._listed, at, bands, **self._with_interval(at, bands))

    def _power(self) -> dict[str, Columns]:
        targets, shares = self._targets, np.array(self._settings.power_drops)
        at = np.arange(targets.blocks.start, targets.blocks.stop)
        found = {
            "power": self._series("power", self._listed, at, None, **self._with_interval(at, -1))
        }
        if self._seen and self._wanted("power_ramps"):
            drops = shares[:, None] * targets.most_power[at]
            chances = ramp_probability(self._members[self._mapped][..., at], list(drops))[:, 1:]
            found["power_ramps"] = self._rows(
                "power_ramps",
                slice(1, len(self._forecasts)),
                len(at),
                len(shares),
                point=_labels(tuple(targets.names[at].tolist()), chances.shape[1], len(shares)),
                drop=drops.T,
                probability=np.moveaxis(chances, 0, -1),
                flags=self._flags[1 : 1 + chances.shape[1], at, None],
            )
        return found

    def _quantiles_and_scenarios(self) -> dict[str, Columns]:
        """Both have every band but DHI, and power. A sensor has scenarios of its own band alone."""
        targets, levels, count = self._targets, self._settings.levels, self._settings.scenarios
        wanted = np.zeros(self._value.shape[1:], bool)
        wanted[: targets.areas.stop, : self._irradiances] = True
        wanted[:, DHI], wanted[targets.blocks, -1] = False, True
        found, everything = {}, slice(None)
        if levels and self._wanted("quantiles"):
            at, bands = np.nonzero(wanted)
            value = at_levels(self._quantiles[:, at, bands], levels)
            found["quantiles"] = self._series(
                "quantiles", everything, at, bands, level=np.array(levels), value=value
            )
        sensors = targets.areas.start
        wanted[:sensors] &= self._band[:sensors, None] == np.arange(len(self._bands))
        if self._settings.market_seconds and wanted.any() and self._wanted("intervals"):
            found |= self._intervals(*np.nonzero(wanted))
        if count and wanted.any() and self._wanted("scenarios"):
            at, bands = np.nonzero(wanted)
            given = self._value[:, at, bands], self._quantiles[:, at, bands]
            value = draw_members(*given, evenly(self._scores[:, at, :count])).round()
            found["scenarios"] = self._series(
                "scenarios",
                everything,
                at,
                bands,
                member=np.arange(count, dtype=np.int32),
                value=value,
            )
        return found

    def _intervals(self, at: IntArray, bands: IntArray) -> dict[str, Columns]:
        """The means over market intervals. Their quantiles are those of the members' own means."""
        length, levels = self._settings.market_seconds, self._settings.levels or (0.5,)
        starts, weights = interval_weights((*self._leads.tolist(),), self._time % length, length)
        if not starts.size:
            return {}
        value = self._value[:, at, bands]
        members = draw_members(value, self._quantiles[:, at, bands], evenly(self._scores[:, at]))

        def mean(values: FloatArray) -> FloatArray:
            lacking = np.tensordot(weights > 1e-9, np.isnan(values), 1)
            return np.where(lacking, np.nan, np.tensordot(weights, np.nan_to_num(values), 1))

        quantiles = np.moveaxis(np.quantile(mean(members), levels, axis=2), 0, -1)
        flags = np.where((weights > 1e-9)[..., None], self._flags[:, at], np.uint8(0))
        lead, counts = starts[:, None, None], (len(starts), len(levels))
        columns = Columns(
            "intervals",
            quantiles.shape,
            time=self._time * MICRO,
            source=self._source,
            lead=lead.astype(np.int32),
            point=_labels(tuple(self._targets.names[at].tolist()), *counts),
            quantity=_labels(tuple(self._bands[k] for k in bands.tolist()), *counts),
            start=(self._time + lead) * MICRO,
            end=(self._time + lead + length) * MICRO,
            mean=mean(value)[..., None],
            level=np.array(levels),
            value=quantiles,
            flags=np.bitwise_or.reduce(flags, axis=1)[..., None],
        )
        return {"intervals": columns}

    def area_columns(self, past: FloatArray) -> dict[str, Columns]:
        """The rows of `areas` and `ramps`. `past` is the areas' transmittance at earlier steps."""
        areas, drops, count = self._targets.areas, self._settings.drops, len(self._forecasts)
        known = np.flatnonzero(np.isfinite(self.transmittance[0, areas]))
        if not known.size:
            return {}
        at = known + areas.start
        names = tuple(self._targets.names[at].tolist())
        in_dni = self._members[:count, :, at]
        members = in_dni / self._clear[:count, None, at, 0]
        shaded = np.array([forecast.shaded[at] for forecast in self._forecasts])
        variance = np.array([forecast.variance[at] for forecast in self._forecasts])
        described = self._rows(
            "areas",
            slice(count),
            len(at),
            area=_labels(names, count, 1),
            dni=self._value[:count, at, 0],
            shaded_fraction=shaded,
            temporal_class=temporal_classes(past[:, known], members, self._settings.step),
            spatial_class=spatial_classes(self.transmittance[:count, at], shaded, variance),
            flags=self._flags[:count, at],
        )
        ramps = self._rows(
            "ramps",
            slice(1, count),
            len(at),
            len(drops),
            area=_labels(names, count - 1, len(drops)),
            drop=np.array(drops),
            probability=np.moveaxis(ramp_probability(in_dni, drops)[:, 1:], 0, -1),
            flags=self._flags[1:count, at, None],
        )
        return {"areas": described, "ramps": ramps}
