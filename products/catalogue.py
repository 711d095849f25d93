"""Which sites, dates and files the tables under OUT have."""

import contextlib
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar
from urllib.parse import unquote

from ..connectors.output.compaction import list_folder
from ..connectors.output.file_names import is_compacted, start_of
from ..connectors.output.parquet_files import FileGone, opened
from ..connectors.storage.store import Entry, Store
from ..physics.geometry.grid import to_degrees
from ..schemas.clock import DAY, HOUR, Span, to_datetime
from ..schemas.errors import SunfieldError, UsageError
from ..schemas.site import Place
from ..schemas.tables import TABLES, site_folder

ALWAYS_WRITTEN = ("ticks", "samples", "rejects")
"""Every run writes at least one of these."""
_TRIES = 20
Result = TypeVar("Result")


def check_table(table: str) -> None:
    if table not in TABLES:
        raise UsageError(f'no table is called "{table}". There are: {", ".join(TABLES)}')


def list_sites(store: Store, table: str) -> list[str]:
    check_table(table)
    if not store.is_folder():
        raise UsageError(f"{store} is not a folder")
    folders = (entry.name for entry in store.list(table) if entry.is_folder)
    return [unquote(name.removeprefix("site=")) for name in folders if name.startswith("site=")]


def only_site(store: Store, table: str, site: str | None) -> str:
    """The id of the site to read: `site`, which may be left out if the table has no other."""
    sites = list_sites(store, table)
    if site is None and len(sites) > 1:
        raise UsageError(f"{store} holds the sites {', '.join(sites)}. Name one with --site.")
    if not sites or site not in (None, *sites):
        raise SunfieldError(f"{store} holds no {table}" + f' of the site "{site}"' * bool(site))
    return site or sites[0]


def list_dates(store: Store, table: str, span: Span, site: str | None) -> Iterator[tuple[str, str]]:
    """Each site's id with each of its date folders that `span` touches, in order."""
    first, last = (
        f"date={to_datetime(moment):%Y-%m-%d}" if math.isfinite(moment) else otherwise
        for moment, otherwise in ((span.start, "date="), (span.end, "date=~"))
    )
    for name in list_sites(store, table):
        for date in store.list(site_folder(table, name)) if site in (None, name) else ():
            if date.is_folder and first <= date.name <= last:
                yield name, date.path


def files_in(store: Store, table: str, folder: str, span: Span) -> list[Entry]:
    """A date folder's files that may have rows in `span`."""
    return [entry for entry in list_folder(store, folder) if _may_hold(table, entry.name, span)]


def list_files(
    store: Store, table: str, span: Span, site: str | None
) -> Iterator[tuple[str, list[str]]]:
    """For each site and date, the site's id and the files that may have rows in `span`."""
    for name, folder in list_dates(store, table, span, site):
        if files := files_in(store, table, folder, span):
            yield name, [entry.path for entry in files]


def _may_hold(table: str, name: str, span: Span) -> bool:
    """A file is named after its span's start. Only some tables' rows are sure to lie within it."""
    reach = {"nowcasts": 1, "maps": HOUR, "points": HOUR, "previews": HOUR}.get(table)
    if not reach or (start := start_of(name)) is None:
        return True
    return span.overlaps(Span(start, start + (DAY if is_compacted(name) else reach)))


def until_settled(read: Callable[[], Result]) -> Result:
    """Call a function that lists and reads files, and again if one of them goes meanwhile."""
    for _ in range(_TRIES):
        with contextlib.suppress(FileGone):
            return read()
    return read()


def _latest_footer(store: Store, table: str, site: str) -> dict[bytes, bytes] | None:
    for date in store.list(site_folder(table, site))[::-1]:
        for entry in list_folder(store, date.path)[::-1] if date.is_folder else ():
            with opened(store, entry.path) as file:
                return file.schema_arrow.metadata or {}
    return None


def describe(out: str | Path, table: str, site: str | None) -> tuple[Place, str]:
    """A site's place and its ground CRS, from its latest file. One of several must be named."""
    store = Store(out)
    name = only_site(store, table, site)
    if (footer := until_settled(lambda: _latest_footer(store, table, name))) is None:
        raise SunfieldError(f'{out} holds no {table} of the site "{name}"')
    return place_in(footer, name), footer[b"sunfield.crs"].decode()


def stored_place(store: Store, site: str) -> Place | None:
    """Where the site with this id is, going by its results, or None if none can be read."""
    for table in ALWAYS_WRITTEN:
        with contextlib.suppress(SunfieldError):
            return describe(store.location, table, site)[0]
    return None


def place_in(footer: dict[bytes, bytes] | None, site: str) -> Place:
    """The site's id and origin, from a Parquet file's footer.

    The key `sunfield.site` is optional. Without it the CRS tells all but the altitude, which is 0.
    """
    footer = footer or {}
    if b"sunfield.site" in footer:
        return Place.model_validate_json(footer[b"sunfield.site"])
    if not (crs := footer.get(b"sunfield.crs")):
        raise SunfieldError(f'a file of the site "{site}" has no CRS, so sunfield did not write it')
    latitude, longitude = to_degrees(crs.decode(), 0, 0)
    return Place(id=site, latitude=latitude, longitude=longitude, altitude=0)
