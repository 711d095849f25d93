"""From the numbers in a logger's column to readings, by the unit that the file states."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...schemas.arrays import BoolArray, FloatArray, IntArray
from ...schemas.clock import HOUR, MICRO
from ...schemas.errors import BadInput
from ...schemas.inputs import Cause
from ...schemas.site import Channel, Limit, Logger, Sensor, Site
from ...schemas.units import BASE_UNITS, Unit, parse_unit, unit_in_name

_ENERGIES = ("energy", "irradiation")
_CALIBRATION = 2.0
"""A scale within this factor of 1 corrects an instrument. Any two units differ by more."""
_CALIBRATION_KELVIN = 10.0
"""The same for a thermometer, at `_USUAL_TEMPERATURES` in °C."""
_USUAL_TEMPERATURES = np.array([0.0, 30.0])
_LONGEST_INSTANT = 60.0
"""Seconds. Energy over a longer period is too far from its stamp to pass for an instant's power."""
LEAST_SHARE = 0.005
"""Of its rating. A meter that never reads more by day is in another unit."""
_MOST_FALLS = 0.2
"""The share of a counter's steps that may go down, by resets, wraps and dropouts."""

_COUNTER = re.compile(
    r"(?i)today|daily|(?<![a-z])(?:e_?)?day|lifetime|cumul|kumul|acumul|counter|register|to.date"
    r"|month|year|meter.?reading|z[äa]e?hlerstand|tages|heute"
)
_TOTAL = re.compile(r"(?i)total|gesamt")
"""Of a meter, this is its count since it was new."""
_INTERVAL = re.compile(r"(?i)interval|delta|increment|hourly|\d+.?min|(?<![a-z])tot(?![a-z])")
_ENERGY = re.compile(r"(?i)energ(?:y|ie|[ií]a)|yield|ertrag")
_POWER = re.compile(r"(?i)power|leistung|poten|puissance|(?<![a-z])p_?(?:ac|dc)?(?![a-z])")


class UnclearUnit(BadInput):
    """A column whose meaning only the site file can settle."""

    def __init__(self, reason: str) -> None:
        super().__init__(Cause.UNREADABLE, reason)


@dataclass(frozen=True)
class Logged:
    """A column's `numbers` as they are written, with NaN for none.

    `name` is what the file calls it, and `labels` are its cells in the rows of units, or its
    attributes. `units` has the rows that state a unit of their own.
    """

    numbers: FloatArray
    name: str = ""
    labels: Sequence[str] = ()
    units: Mapping[Unit, BoolArray] = field(default_factory=dict)

    def take(self, rows: BoolArray) -> "Logged":
        units = {unit: own[rows] for unit, own in self.units.items()}
        return replace(self, numbers=self.numbers[rows], units=units)


@dataclass(frozen=True)
class Conversion:
    """How a channel's column is read. `rating` is the most W of a meter or a setpoint."""

    channel: Channel
    logger: Logger
    rating: float = 1

    @classmethod
    def of(cls, site: Site, logger: Logger, channel: Channel) -> "Conversion":
        if not isinstance(channel, Sensor | Limit) or "power" not in channel.unit_kinds:
            return cls(channel, logger)
        blocks = (block for block in site.blocks if channel.block in (block.id, block.plant))
        return cls(channel, logger, getattr(channel, "dc", 0) or sum(block.ac for block in blocks))

    def is_too_small(self, column: Logged) -> bool:
        """Whether a column of power stays far below its rating, as if it had lost its thousands."""
        if "power" not in self.channel.unit_kinds or column.units:
            return False
        most, unit = np.fmax.reduce(np.abs(column.numbers), initial=0), self._stated(column)
        factor = max(abs(self.channel.scale), unit.factor if unit else 1)
        return bool(most >= 1 and most * factor < LEAST_SHARE * self.rating)

    def apply(self, column: Logged, times: IntArray) -> tuple[FloatArray, bool]:
        """The values that the channel's `scale` and `offset` are yet to be applied to.

        It also tells whether they are a counter's, of which the rise in an hour is the reading.
        `times` are the rows', in microseconds. Raises UnclearUnit.
        """
        channel, span = self.channel, self.channel.span
        stated = self._stated(column)
        units: dict[Unit | None, BoolArray] = {}
        if column.units and not channel.unit:
            units = {stated: ~np.any([*column.units.values()], axis=0)}
            units |= {u: rows | units.get(u, False) for u, rows in column.units.items()}
        elif stated or getattr(channel, "energy", None) or _ENERGY.search(column.name):
            units = {stated: np.ones(len(times), bool)}
        values, counted = column.numbers, False
        for unit, rows in units.items():
            due = (times >= span.start * MICRO) & (times < span.end * MICRO)
            if (rows := rows & due & np.isfinite(column.numbers)).any():
                energy = self._energy(column, unit)
                factor, offset = self._left_to_do(column, unit, energy)
                values = np.where(rows, column.numbers * factor + offset, values)
                counted |= energy == "counter"
        if counted and not getattr(channel, "energy", None):
            self._require_rising(column, values[np.argsort(times, kind="stable")])
        return values, counted

    def _stated(self, column: Logged) -> Unit | None:
        """The column's unit: the site file's, or else that under its name, or else that in it."""
        channel, kinds = self.channel, self.channel.unit_kinds
        found = [parse_unit(text, kinds) for text in (channel.unit or "", *column.labels)]
        found += [unit_in_name(name, kinds) for name in (column.name, *self._series)]
        return next(filter(None, found), None)

    @property
    def _series(self) -> list[str]:
        """What a long table calls the channel's rows."""
        return [value for _, value in self.channel.where]

    def _energy(self, column: Logged, unit: Unit | None) -> str | None:
        """`counter` or `interval` for a column of energy. Raises UnclearUnit if it is not told."""
        channel, words = self.channel, " ".join([column.name, *column.labels, *self._series])
        if not isinstance(channel, Sensor):
            return None
        if channel.energy:
            return channel.energy
        cure = (
            'Set energy = "counter" if it adds up, or "interval" if each row has its own period\'s'
        )
        if unit is None:
            if channel.scale == 1 and _ENERGY.search(column.name) and not _POWER.search(words):
                base = BASE_UNITS[channel.unit_kinds[0]]
                cure += f', with its unit, such as unit = "kWh". If not, set unit = "{base}"'
                raise self._unclear(column, f"seems to hold energy. {cure}")
            return None
        if unit.kind not in _ENERGIES:
            return None
        per_hour = HOUR / self.logger.period
        scaled = self._nearest(1, unit.factor, unit.factor * per_hour) == unit.factor * per_hour
        if _COUNTER.search(words):
            energy = None if _INTERVAL.search(words) else "counter"
        elif _TOTAL.search(words) and unit.kind == "energy" and not _INTERVAL.search(words):
            energy = "interval" if scaled and per_hour != 1 else "counter"
        else:
            energy = "interval" if scaled or _INTERVAL.search(words) else None
        if energy is None:
            raise self._unclear(column, f"holds energy, in {unit.name}. {cure}")
        long = self.logger.label == "instant" and self.logger.period > _LONGEST_INSTANT
        if long and (energy == "counter" or not scaled):
            cure = f'Set energy = "{energy}", so that a reading is of the period before its stamp'
            raise self._unclear(column, f"holds energy, in {unit.name}. {cure}")
        return energy

    def _nearest(self, *factors: float) -> float | None:
        """The factor that the channel's scale is, but for a calibration and its sign."""
        scale = abs(self.channel.scale) or 1
        best = min(factors, key=lambda factor: abs(math.log(scale / factor)))
        return best if 1 / _CALIBRATION <= scale / best <= _CALIBRATION else None

    def _left_to_do(
        self, column: Logged, unit: Unit | None, energy: str | None
    ) -> tuple[float, float]:
        """The factor and the offset of a conversion, less what the channel's own already do."""
        channel, per_hour = self.channel, HOUR / self.logger.period if energy == "interval" else 1
        if unit is None:
            return per_hour, 0
        if energy and unit.kind not in _ENERGIES:
            cure = 'Delete energy, or set its true unit, such as unit = "kWh"'
            raise self._unclear(column, f"is in {unit.name}, which is no energy. {cure}")
        if unit.kind == "share":
            unit = replace(unit, factor=unit.factor * self.rating)
        whole = unit.factor * per_hour, unit.offset
        if channel.unit:
            return whole
        if unit.kind == "temperature":
            logged = (_USUAL_TEMPERATURES - unit.offset) / unit.factor
            for given, left in ((_USUAL_TEMPERATURES, whole), (logged, (1, 0))):
                error = given * channel.scale + channel.offset - _USUAL_TEMPERATURES
                if np.abs(error).max() <= _CALIBRATION_KELVIN:
                    return left
        elif done := self._nearest(1, unit.factor, whole[0]):
            return whole[0] / done, 0
        keys = f"scale = {channel.scale:g}" + f", offset = {channel.offset:g}" * bool(
            channel.offset
        )
        raise self._unclear(
            column,
            f"is in {unit.name}, which disagrees with {keys}. If the file is right, delete that. "
            f'To apply it to the numbers as they stand, set unit = "{BASE_UNITS[unit.kind]}"'
            if unit.kind != "share"
            else f'is in %, which disagrees with {keys}. Delete that, or set unit = "%" beside it',
        )

    def _require_rising(self, column: Logged, counts: FloatArray) -> None:
        steps = np.diff(counts[np.isfinite(counts) & (counts != 0)])
        if (steps < 0).sum() > max(_MOST_FALLS * np.count_nonzero(steps), 3):
            cure = 'Set energy = "interval" if each row has its own period\'s, or else "counter"'
            raise self._unclear(column, f"is named like a counter, but often falls. {cure}")

    def _unclear(self, column: Logged, words: str) -> UnclearUnit:
        table = type(self.channel).__name__.lower()
        return UnclearUnit(f'{table} "{self.channel.id}": column "{column.name}" {words}.')


def convert(
    conversions: Sequence[Conversion], columns: Sequence[Logged], times: IntArray
) -> tuple[FloatArray, FloatArray | None]:
    """The values, and the counters' counts if there are any. Raises UnclearUnit.

    Both have shape (rows, columns), and each has NaN in the other's columns. Counts are in double
    precision, which their small differences need.
    """
    values, counts = np.full((len(times), len(columns)), np.nan, np.float32, "F"), None
    for k, (conversion, column) in enumerate(zip(conversions, columns, strict=True)):
        own, counted = conversion.apply(column, times)
        if counted:
            counts = np.full(values.shape, np.nan) if counts is None else counts
            counts[:, k] = own
        else:
            values[:, k] = own if own is column.numbers else np.where(abs(own) < 1e30, own, np.nan)
    return np.ascontiguousarray(values), counts
