"""A site's sources, and the order in which they are updated."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

from ...schemas.errors import UsageError
from ...schemas.tables import FUSED, UNTRAINED
from ..model import SiteModel
from ..numerics.caching import site_cache
from ..validation.baselines import BASELINES
from .blends import BlendedCameras
from .css import SpeedSensors
from .interface import Source
from .network import Network
from .outside import OutsideForecast
from .persistence import Persistence
from .shadow import ShadowCameras
from .sky_cameras import SkyCameras

BUILT_IN: dict[str, Source[Any]] = {
    source.name: source
    for source in (
        ShadowCameras("shadow"),
        SkyCameras("sky"),
        Network("network"),
        SpeedSensors("css"),
        BlendedCameras("blend"),
        Persistence("persistence"),
    )
}
"""Every site has them all, and one whose instruments it lacks gives nothing."""


@site_cache(2)
def sources_of(model: SiteModel) -> tuple[Source[Any], ...]:
    """The built-in sources, then the site's plug-ins, and then its outside forecasts."""
    outside = (OutsideForecast(table.id) for table in model.site.forecasts)
    return *BUILT_IN.values(), *(plug_in.source for plug_in in model.plug_ins), *outside


@site_cache(2)
def idle_sources(model: SiteModel) -> frozenset[str]:
    """The names of the built-in sources whose instruments the site lacks."""
    return frozenset(name for name, source in BUILT_IN.items() if source.is_idle(model))


@site_cache(2)
def update_order(model: SiteModel) -> tuple[Source[Any], ...]:
    """The sources, each after those that it needs. Raises UsageError if there is no such order."""
    _check_names([source.name for source in sources_of(model)[len(BUILT_IN) :]])
    sources = {source.name: source for source in sources_of(model)}
    for name, source in sources.items():
        if isinstance(source.needs, str):
            raise UsageError(f'source "{name}": needs must be a tuple, as in ("{source.needs}",)')
        if lacking := [other for other in source.needs if other not in sources]:
            raise UsageError(
                f'source "{name}": it needs "{lacking[0]}", but there are only {", ".join(sources)}'
            )
    try:
        order = TopologicalSorter({name: source.needs for name, source in sources.items()})
        return tuple(sources[name] for name in order.static_order())
    except CycleError as error:
        circle = " needs ".join(f'"{name}"' for name in reversed(error.args[1]))
        raise UsageError(f"the sources need each other: {circle}. Drop one of the needs.") from None


def _check_names(names: Sequence[str]) -> None:
    for name in names:
        if name in (*BUILT_IN, FUSED, UNTRAINED, *BASELINES):
            raise UsageError(f'source "{name}": sunfield uses that name itself. Choose another.')
        if (count := names.count(name)) > 1:
            raise UsageError(f'source "{name}": id is used {count} times. Give each its own.')
