"""Loads the sources that a site file names from installed packages, and checks all plug-ins."""

import inspect
from collections.abc import Iterable
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from ...physics.plug_in import PlugIn
from ...physics.sources.interface import Source
from ...schemas.errors import UsageError
from ...schemas.site import Site, SourceTable

GROUP = "sunfield.sources"
"""The group of entry points in which packages offer sources."""


def load_plug_ins(site: Site, folder: Path, passed: Iterable[Source[Any]]) -> tuple[PlugIn, ...]:
    """The sources of the site's `[[source]]` tables, and then those that a program has `passed`.

    `folder` is that of the site file. Raises UsageError.
    """
    installed = [_load(table, folder) for table in site.sources]
    return *installed, *(PlugIn.of(_checked(source, "sources")) for source in passed)


def _load(table: SourceTable, folder: Path) -> PlugIn:
    where, offered = f'source "{table.id}"', entry_points(group=GROUP)
    if not (found := {one.value: one for one in offered.select(name=table.use)}):
        names = ", ".join(f'"{name}"' for name in sorted(offered.names)) or "none"
        raise UsageError(
            f'{where}: use: no installed package offers "{table.use}" in the entry points '
            f"{GROUP}, which hold {names}. Install the package that has it."
        )
    if len(found) > 1:
        raise UsageError(
            f'{where}: use: "{table.use}" is both {" and ".join(sorted(found))}. Uninstall one.'
        )
    (entry,), keys = found.values(), dict(table.model_extra or {})
    try:
        factory = entry.load()
        if "site_folder" in inspect.signature(factory).parameters:
            keys["site_folder"] = folder
        source = factory(name=table.id, **keys)
    except Exception as error:
        raise UsageError(
            f"{where}: {entry.value} failed with {type(error).__name__}: {error}. "
            "Check the table's keys against that package's docs."
        ) from error
    if _checked(source, f"{where}: {entry.value}").name != table.id:
        raise UsageError(f"{where}: {entry.value} must keep the name that it is given")
    return PlugIn.of(source, f"{entry.dist.name} {entry.dist.version}" if entry.dist else "")


def _checked(source: Any, where: str) -> Source[Any]:
    if not isinstance(source, Source):
        raise UsageError(f"{where}: {source!r} is not an instance of a class derived from Source")
    if not isinstance(name := getattr(source, "name", None), str) or not name.strip():
        raise UsageError(f"{where}: a {type(source).__name__} has no name. Give it one, as text.")
    if not isinstance(source.period, int | float) or not isinstance(source.maps, bool):
        raise UsageError(f'source "{name}": its period must be seconds, and its maps True or False')
    return source
