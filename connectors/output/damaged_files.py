"""Takes a damaged file of sunfield's own out of the way, so that it can be made again."""

import logging

from ...schemas.text import printable
from ..storage.store import Store

FOLDER = "_damaged"
_log = logging.getLogger("sunfield.storage")


def set_aside(out: Store, path: str) -> None:
    """Move a file under OUT to the same path under `_damaged`, where no reader meets it."""
    if (data := out.read_if_there(path)) is not None:
        out.write(f"{FOLDER}/{path}", data)
        out.delete(path)
        _log.warning("%s is damaged, and is moved to %s.", printable(f"{out}/{path}"), FOLDER)
