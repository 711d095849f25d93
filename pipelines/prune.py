"""`sunfield prune`: deletes a table's early dates, so that no replay or stream makes them again."""

import errno
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

from ..connectors.output.day_leases import await_writers
from ..connectors.output.file_names import date_of, midnight
from ..connectors.output.retention import mark_pruned
from ..connectors.output.tile_index import TileIndex
from ..connectors.storage.store import Store
from ..products.catalogue import list_dates, list_sites
from ..schemas.clock import Span
from ..schemas.errors import SunfieldError, UsageError
from ..schemas.tables import TILED

_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
"""With these errors, dates are deleted until there is room for the note."""


@dataclass(frozen=True)
class Pruned:
    """The `dates` and `files` of a site's table `before` a UTC date, and their `size` in bytes."""

    site: str
    table: str
    before: date
    dates: int
    files: int
    size: int


def prune(
    out: str | Path,
    tables: Sequence[str] | str,
    before: date | str,
    *,
    site: str | None = None,
    dry_run: bool = False,
) -> list[Pruned]:
    """Delete the tables' rows from before a UTC date, for good. Today's rows always stay.

    Parameters
    ----------
    out : str or Path
        The results: a folder, or an `s3://` or `gs://` URL.
    tables : str or list of str
        Their names.
    before : date or str
        The first date that stays.
    site : str, optional
        The id of one site. By default it takes all.
    dry_run : bool
        Only tell what would be deleted.

    Returns
    -------
    list of Pruned
        The dates, files and bytes, for each site and table.

    Examples
    --------
    >>> prune("demo/out", "maps", "2024-04-18", dry_run=True)[0].dates
    2
    """
    store, names = Store(out), [tables] if isinstance(tables, str) else dict.fromkeys(tables)
    try:
        first = min(date.fromisoformat(str(before)), datetime.now(UTC).date())
    except ValueError:
        raise UsageError(f'"{before}" is not a date such as 2015-09-19') from None
    chosen = [(s, t) for t in names for s in list_sites(store, t) if site in (None, s)]
    if not chosen:
        of = f' of the site "{site}"' * bool(site)
        raise SunfieldError(f"{store} holds no {' or '.join(names)}{of}")
    return [_prune(store, name, table, first, dry_run) for name, table in chosen]


def _prune(out: Store, site: str, table: str, first: date, dry_run: bool) -> Pruned:
    """The note comes first, so that nothing is written there afterwards, nor after a kill."""
    sizes: dict[str, list[int]] = {}

    def folders() -> list[str]:
        dates = list_dates(out, table, Span(end=midnight(first) - 1), site)
        return [folder for _, folder in dates if date_of(folder)]

    def delete(folder: str) -> None:
        sizes.setdefault(folder, []).extend(entry.size for entry in out.list(folder))
        if not dry_run:
            out.delete_folder(folder)
            if table in TILED:
                TileIndex(out, table, site).update(folder)

    while not dry_run:
        try:
            mark_pruned(out, site, table, first)
            # A day that begins on that date may hold readings with stamps of the date before.
            await_writers(out, site, first + timedelta(days=1))
            break
        except OSError as error:
            if error.errno not in _NO_ROOM or not (left := folders()):
                cause = f"cannot write to {out}: {error.strerror or error}"
                raise SunfieldError(f"{cause}. {len(sizes):,} date(s) were deleted.") from None
            delete(left[0])
    for folder in folders():
        delete(folder)
    files = [size for own in sizes.values() for size in own]
    return Pruned(site, table, first, len(sizes), len(files), sum(files))
