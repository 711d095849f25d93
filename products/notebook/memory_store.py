"""A stand-in for OUT that keeps the library in memory."""

from ...connectors.storage.store import Entry, Store


class MemoryStore:
    """What `LibraryStore` needs of a Store. It also reads from `below`, but never writes there."""

    def __init__(self, below: Store | None = None) -> None:
        self._files, self._below = dict[str, bytes](), below

    def __str__(self) -> str:
        return str(self._below or "memory")

    def read_if_there(self, path: str) -> bytes | None:
        return self._files.get(path) or (self._below.read_if_there(path) if self._below else None)

    def read(self, path: str) -> bytes:
        return self._below.read(path) if self._below else self._files[path]

    def write(self, path: str, data: bytes) -> None:
        self._files[path] = data

    def delete(self, path: str) -> None:
        self._files.pop(path, None)

    def list(self, folder: str) -> list[Entry]:
        if self._below:
            return self._below.list(folder)
        inside = (path[len(folder) + 1 :] for path in self._files if path.startswith(f"{folder}/"))
        names = sorted({path.partition("/")[:2] for path in inside})
        return [Entry(f"{folder}/{name}", bool(slash), 0, "", 0) for name, slash in names]
