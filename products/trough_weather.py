"""Reads the maps and nowcasts under OUT at a trough field's collectors."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..physics.geometry.grid import to_ground
from ..physics.trough.field import Field
from ..physics.trough.layout import collector_ends, points_along, pyrheliometer_places
from ..physics.trough.predictive import horizon_of
from ..physics.trough.variability import variability_classes
from ..physics.trough.weather import Products, Sunshine, longest_gap
from ..schemas.arrays import Array, FloatArray, IntArray
from ..schemas.clock import MICRO, Span
from ..schemas.errors import UsageError
from ..schemas.flags import CellFlag
from ..schemas.site import Site
from ..schemas.trough import Trough
from .map_stack import Stack
from .tables import scan

_CELLS_AT_ONCE = 4_000_000


def power_block(trough: Trough, crs: str) -> FloatArray:
    """Where the field's power block stands, in metres east and north of the maps' origin."""
    if trough.latitude is None:
        return np.zeros(2)
    return to_ground(crs, trough.latitude, trough.longitude)


class FieldCells:
    """The cells of a stack's grid that a field's collectors and pyrheliometers stand on.

    Raises UsageError if any stands outside.
    """

    def __init__(self, trough: Trough, stack: Stack) -> None:
        self.stack, self._shape = stack, (trough.collectors_per_loop, trough.loops)
        (west, north), step = stack.layout.corner, stack.layout.resolution
        origin = power_block(trough, stack.crs)
        along = points_along(collector_ends(trough, origin), step).reshape(-1, 2)
        points, self._count = np.vstack([along, pyrheliometer_places(trough, origin)]), len(along)
        if not (reach := np.abs(points).max()) < north:
            what = "the field" if np.abs(along).max() >= north else "a pyrheliometer"
            raise UsageError(
                f"[trough]: {what} reaches {reach:,.0f} m from the site's origin, but the "
                f"{stack.table} reach only {north:,.0f} m. Move it, give the field fewer loops "
                f"with [[trough.section]], or raise [{stack.table}] size and replay."
            )
        cells = ((north - points[:, 1]) // step, (points[:, 0] - west) // step)
        (self._rows, row), (self._columns, column) = (
            np.unique(some.astype(int), return_inverse=True) for some in cells
        )
        self._flat = row * len(self._columns) + column

    def read(self, bands: Sequence[str], leads: IntArray) -> Iterator[list[tuple[Array, Array]]]:
        """For some times at once, each band's values along the collectors and at the sensors.

        Their shapes are (times, leads, collectors of a loop, loops, points) and (times, leads,
        pyrheliometers).
        """
        each = len(bands) * len(leads) * max(len(self._rows) * len(self._columns), self._count)
        times, count = np.arange(len(self.stack.times)), max(_CELLS_AT_ONCE // each, 1)
        for some in np.split(times, times[count::count]):
            found = self.stack.read_bands(bands, some, leads, self._rows, self._columns)
            size = len(some), len(leads)
            taken = (found[band].reshape(*size, -1).take(self._flat, axis=2) for band in bands)
            yield [
                (one[..., : self._count].reshape(*size, *self._shape, -1), one[..., self._count :])
                for one in taken
            ]


def read_sunshine(trough: Trough, maps: Stack) -> Sunshine:
    """Each collector's mean DNI in each map. A map that lacks a part of the field is left out."""
    parts = []
    for (dni, sensors), (flags, _) in FieldCells(trough, maps).read(
        ("dni", "flags"), np.zeros(1, int)
    ):
        bits = np.unpackbits(
            flags[:, 0, ..., flags.shape[-1] // 2].reshape(len(flags), -1, 1), axis=2
        )
        common = np.packbits(bits.mean(axis=1) >= 0.5, axis=1)[:, 0] & ~np.uint8(CellFlag.SHADED)
        parts.append((dni[:, 0].mean(axis=-1), sensors[:, 0], common))
    dni, sensors, flags = map(np.concatenate, zip(*parts, strict=True))
    whole = np.isfinite(dni.sum(axis=(1, 2)) + sensors.sum(axis=1))
    return Sunshine(maps.times[whole] // MICRO, dni[whole], sensors[whole], flags[whole])


def read_clear_dni(out: str, site: str, span: Span) -> tuple[IntArray, FloatArray]:
    """The seconds of the ticks in a span of one day, and the clear sky's DNI at them in W/m²."""
    parts = list(scan(out, "ticks", span, site, columns=["time", "clear_dni"]))
    times = np.concatenate([[], *(part["time"].cast("int64").to_numpy() for part in parts)])
    dni = np.concatenate([[], *(part["clear_dni"].to_numpy() for part in parts)])
    known = np.flatnonzero(np.isfinite(dni))
    order = known[times[known].argsort()]
    return times[order].astype(np.int64) // MICRO, dni[order]


def read_products(
    site: Site,
    field: Field,
    maps: Sunshine,
    clear: tuple[IntArray, FloatArray],
    nowcasts: Stack | None,
) -> Products:
    """What the controllers are given. A map's class needs the `clear` sky's DNI at its tick."""
    times, dni, classes = (
        np.zeros(0, int),
        np.zeros((0, *field.shape), np.float32),
        np.zeros(0, str),
    )
    if (known := np.isin(maps.times, clear[0])).any():
        times, dni = maps.times[known], maps.dni[known]
        brightest = np.maximum(np.interp(times, *clear), 1)
        classes = variability_classes(times, dni.reshape(len(dni), -1) / brightest[:, None])
    issued, leads, ahead = np.zeros(0, int), np.zeros(1, int), np.zeros(0)
    if nowcasts:
        needed = horizon_of(field) + site.maps.period + longest_gap(site.nowcasts.period)
        leads = nowcasts.leads[: nowcasts.leads.searchsorted(needed) + 1].astype(int)
        bands, wanted = ("dni_low", "dni", "dni_high"), np.arange(len(leads))
        ahead = np.concatenate(
            [
                np.stack([along.mean(axis=-1) for along, _ in part], axis=2).astype(np.float16)
                for part in FieldCells(field.trough, nowcasts).read(bands, wanted)
            ]
        )
        whole = np.isfinite(ahead).reshape(len(ahead), -1).all(axis=1)
        issued, ahead = nowcasts.times[whole] // MICRO, ahead[whole]
    periods = site.maps.period, site.nowcasts.period
    return Products(periods[0], times, dni, classes, periods[1], issued, leads, ahead)
