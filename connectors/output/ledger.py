"""Small notes under OUT, such as what replay has finished and how running jobs are doing."""

import hashlib
import json
from typing import Any

from ...schemas.tables import site_folder
from ..storage.store import Store

LEDGER_VERSION = 1


def digest(*parts: object) -> str:
    """A name for some work, from everything that it depends on."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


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
        return note if isinstance(note, dict) and note.pop("version", 0) == LEDGER_VERSION else {}

    def put(self, name: str, **note: Any) -> None:
        text = json.dumps({"version": LEDGER_VERSION, **note})
        self._out.write(f"{self._root}/{name}.json", text.encode())

    def drop(self, name: str) -> None:
        self._out.delete(f"{self._root}/{name}.json")

    def names(self, folder: str) -> list[str]:
        entries = self._out.list(f"{self._root}/{folder}")
        return [f"{folder}/{entry.name.removesuffix('.json')}" for entry in entries]
