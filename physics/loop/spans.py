"""Divides a day's ticks into the spans that a replay steps at once."""

import itertools
from collections.abc import Iterable, Iterator

from ...schemas.clock import DAY, hour_of
from ..model import SiteModel
from ..nowcast.targets import targets_of
from .tick import Tick

_MOST_BYTES = 16 << 20
"""About what a span may hold. Work on large arrays gains nothing from being done at once."""
_CELL, _LEAD, _FRAME = 32, 2000, 2 << 20
"""About the bytes of a cell in all sources' maps, of a target's rows at a lead, and of a frame."""


def spans(model: SiteModel, ticks: Iterable[Tick]) -> Iterator[list[Tick]]:
    """Consecutive ticks of one hour of `metrics` and one UTC day, and few where each is large."""
    most = max(_MOST_BYTES // _bytes_of_a_tick(model), 1)
    for _, own in itertools.groupby(ticks, lambda tick: (hour_of(tick.time), tick.time // DAY)):
        while span := [*itertools.islice(own, most)]:
            yield span


def _bytes_of_a_tick(model: SiteModel) -> int:
    site, found = model.site, _CELL * model.grid.cells**2 + _FRAME * len(model.cameras)
    if (settings := site.nowcasts).horizon:
        maps = _CELL * len(settings.leads) * model.nowcast_terrain.grid.cells**2
        rows = _LEAD * len(settings.all_leads) * len(targets_of(model).names)
        found += (maps + rows) * site.maps.period // max(settings.period, site.maps.period)
    return found
