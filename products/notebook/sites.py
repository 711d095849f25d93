"""A site from a dict."""

from collections.abc import Iterable, Mapping
from typing import Any

from ...connectors.site.site_file import load_tables
from ...physics.model import SiteModel
from ...physics.sources.interface import Source
from ...schemas.site import Method

_FILES = {"files": "%Y%m%d_%H%M%S", "timezone": "UTC"}
"""Stand-ins for the keys that only tell how an archive is read."""
_LOGGER = {**_FILES, "format": "csv", "label": "instant"}


def site_from_dict(
    tables: Mapping[str, Any], method: Method = "default", *, sources: Iterable[Source[Any]] = ()
) -> SiteModel:
    """Make a site from the tables of a site file.

    The keys that only tell how files are read may be left out: `files`, `timezone`, `format` and
    `column`. A logger's `label` is "instant" by default. A sensor needs no `logger` if there is
    only one, and a sensor or a camera without a position stands at the site's origin.

    Parameters
    ----------
    tables : mapping
        The site file as `tomllib` reads it, so that `[[sensor]]` is a list under "sensor". Any path
        in it starts at the current folder.
    method : {"default", "paper"}
        Our methods, or the published ones.
    sources : iterable of Source
        Sources of your own.

    Returns
    -------
    SiteModel
        The site, for `Nowcaster` and `analyse_image`.

    Examples
    --------
    >>> site = site_from_dict({
    ...     "site": {"id": "roof", "latitude": 38.2, "longitude": -3.1, "altitude": 600},
    ...     "logger": [{"id": "log", "period": 60}],
    ...     "sensor": [{"id": "pyranometer", "quantity": "ghi"}],
    ... })
    >>> site.sensors.ids.tolist()
    ['pyranometer']
    """
    tables = dict(tables)
    place, loggers = tables.get("site"), _entries(tables, "logger")
    place = place if isinstance(place, Mapping) else {}
    origin = {key: place[key] for key in ("latitude", "longitude") if key in place}
    wiring = {"logger": loggers[0].get("id")} if len(loggers) == 1 else {}
    defaults: dict[str, dict[str, Any]] = {
        "logger": _LOGGER,
        "camera": _FILES | origin | {"altitude": place.get("altitude")},
        "sensor": wiring | origin | {"column": ""},
        "ceilometer": wiring,
        "thermometer": wiring | {"column": ""},
    }
    for table, usual in defaults.items():
        if entries := _entries(tables, table):
            tables[table] = [{**usual, **entry} for entry in entries]
    return load_tables(tables, method, sources)


def _entries(tables: Mapping[str, Any], table: str) -> list[Mapping[str, Any]]:
    """A table's entries. If they are not a list of dicts there are none, and validation says so."""
    entries = tables.get(table)
    fits = isinstance(entries, list | tuple) and all(isinstance(one, Mapping) for one in entries)
    return list(entries or ()) if fits else []
