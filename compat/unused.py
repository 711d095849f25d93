"""Small functions of the connectors that the product no longer calls."""

from collections.abc import Iterable

from ..connectors.drafting.loggers import Found, draft_logger
from ..connectors.output.library import LibraryStore
from ..connectors.storage.store import Store
from ..schemas.clock import Day
from ..schemas.errors import BadInput

Field = tuple[int, int, int | bytes]
"""A Thrift field's number, type and value."""


def holds_all(self: Store, paths: Iterable[str]) -> bool:
    """Whether all these files exist, with a request for each folder and not for each file."""
    wanted = set(paths)
    folders = {path.rpartition("/")[0] for path in wanted}
    return wanted <= {entry.path for folder in folders for entry in self.list(folder)}


def holds(self: LibraryStore, day: Day, fingerprint: str) -> bool:
    """Whether the day is there, whole, and was made from input with this `fingerprint`."""
    index = self.index(day.date)
    if index is None or index.fingerprint != fingerprint:
        return False
    return all(map(self.sound_reference, index.references))


def inspect_logger(store: Store, path: str, name: str, files: str, timezone: str) -> Found | None:
    """Draft a logger's table from one of its files, or give None if that is no table with times."""
    try:
        return draft_logger(store, path, name, files, timezone)
    except (BadInput, OSError):
        return None
