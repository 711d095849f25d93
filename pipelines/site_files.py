"""Loads the site files of a replay or a stream, and holds them against each other and OUT."""

import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..connectors.site.site_file import load_site
from ..connectors.storage.store import Store
from ..physics.geometry.grid import ground_crs, to_ground
from ..physics.model import SiteModel
from ..physics.sources import Source
from ..products.catalogue import stored_place
from ..schemas.errors import UsageError
from ..schemas.site import Method, Place

SiteFiles = str | Path | Sequence[str | Path]
_SAME_SITE = 50_000
"""Metres by which a site's origin may move. Any further, and it is taken for another site."""


def load_sites(
    site: SiteFiles, method: Method, sources: Sequence[Source[Any]]
) -> list[tuple[Path, SiteModel]]:
    """Each site file with its model. Raises UsageError if there is none, or two have one id."""
    paths = [Path(site)] if isinstance(site, str | Path) else [*map(Path, site)]
    sites = [(path, load_site(path, method, sources=sources)) for path in paths]
    require_one_each([model.site.site.id for _, model in sites])
    return sites


def require_one_each(names: list[str]) -> None:
    """Raise UsageError unless there are names of sites, and they all differ."""
    if not names or len(set(names)) < len(names):
        twice = "".join(f': "{name}" has {n}' for name, n in Counter(names).most_common(1))
        raise UsageError(f"give one site file for each site{twice}")


def check_place(out: Store, place: Place) -> None:
    """Refuse to write over the tables of another site that has the same id."""
    if (stored := stored_place(out, place.id)) is None:
        return
    crs = ground_crs(stored.latitude, stored.longitude)
    if (apart := math.hypot(*to_ground(crs, place.latitude, place.longitude))) > _SAME_SITE:
        raise UsageError(
            f'{out} holds a site "{place.id}" at latitude {stored.latitude}, longitude '
            f"{stored.longitude}, which is {apart / 1000:,.0f} km from this one. Give it another "
            "id or --out. If those results are wrong, delete them first."
        )
