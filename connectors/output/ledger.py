"""Notes under OUT: what replay has finished, and how running jobs are doing.

All of it can be deleted: between runs, the only cost is doing finished work again.
"""

import hashlib
import json
from functools import cache
from pathlib import Path
from typing import Any

from ... import connectors, physics, schemas
from ...schemas.tables import site_folder
from ..storage.store import Store

LEDGER_VERSION = 1


@cache
def _code() -> str:
    """Stands for the method: any change to the code that makes products makes them anew."""
    code = hashlib.sha256()
    for package in (schemas, physics, connectors):
        for path in sorted(Path(package.__path__[0]).rglob("*.py")):
            code.update(path.read_bytes())
    return code.hexdigest()


def digest(*parts: object) -> str:
    """A name for some work, from everything that it depends on."""
    return hashlib.sha256(repr((_code(), parts)).encode()).hexdigest()[:32]


class Ledger:
    """Small JSON notes by name."""

    def __init__(self, out: Store, site: str, folder: str = "_replay") -> None:
        self._out, self._root = out, site_folder(folder, site)

    def get(self, name: str) -> dict[str, Any]:
        """Read a note, which is empty if it is missing, damaged or of another version."""
        try:
            note = json.loads(self._out.read_if_there(f"{self._root}/{name}.json") or "{}")
        except ValueError:
            return {}
        return note if note.pop("version", None) == LEDGER_VERSION else {}

    def put(self, name: str, **note: Any) -> None:
        text = json.dumps({"version": LEDGER_VERSION, **note})
        self._out.write(f"{self._root}/{name}.json", text.encode())

    def drop(self, name: str) -> None:
        self._out.delete(f"{self._root}/{name}.json")

    def names(self, folder: str) -> list[str]:
        entries = self._out.list(f"{self._root}/{folder}")
        return [f"{folder}/{entry.name.removesuffix('.json')}" for entry in entries]
