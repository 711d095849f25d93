"""Which dates of a site's tables have been pruned, so that nothing writes them again."""

from datetime import date
from urllib.parse import unquote

from ..storage.store import Store
from .file_names import date_of
from .ledger import Ledger

FOLDER = "_pruned"


def pruned_sites(out: Store) -> list[str]:
    """The ids of the sites of which any table has been pruned."""
    return [unquote(entry.name.removeprefix("site=")) for entry in out.list(FOLDER)]


def pruned_before(out: Store, site: str) -> dict[str, date]:
    """For each table that has been pruned, the first UTC date that it keeps."""
    notes = Ledger(out, site, FOLDER)
    found = {name.removeprefix("tables/"): notes.get(name) for name in notes.names("tables")}
    return {table: date.fromisoformat(note["before"]) for table, note in found.items() if note}


def is_pruned(pruned: dict[str, date], table: str, path: str) -> bool:
    """Whether a date's folder, or a file in one, lies before the first date that is kept."""
    return (date_of(path) or date.max) < pruned.get(table, date.min)


def mark_pruned(out: Store, site: str, table: str, before: date) -> None:
    """Record that a table keeps nothing from before this date. A later date stays in force."""
    if before > pruned_before(out, site).get(table, date.min):
        Ledger(out, site, FOLDER).put(f"tables/{table}", before=before.isoformat())
