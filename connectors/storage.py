"""A folder of files that appear whole or not at all."""

from __future__ import annotations

import contextlib
import os
import time
import uuid
from dataclasses import dataclass
from pathlib import Path

from pyarrow import fs

from ..schemas.errors import UsageError

_STAGING = ".staging"
_ABANDONED_AFTER = 3600


@dataclass(frozen=True)
class Entry:
    """A file or folder. `path` is relative to its store, and `stamp` changes with its content."""

    path: str
    is_folder: bool
    size: int
    stamp: str

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]


class Store:
    """OUT, or an archive. Paths are relative to it, with `/` between names."""

    def __init__(self, location: str | Path) -> None:
        if "://" in str(location):
            raise UsageError(f"{location}: only folders are supported. Mount the bucket as one.")
        self.root = Path(location).expanduser().absolute().as_posix()
        self.filesystem = fs.LocalFileSystem()

    def __str__(self) -> str:
        return self.root

    def locate(self, path: str) -> str:
        """The path as `filesystem` knows it."""
        return f"{self.root}/{path}" if path else self.root

    def is_folder(self) -> bool:
        return self.filesystem.get_file_info(self.root).type == fs.FileType.Directory

    def exists(self, path: str) -> bool:
        return self.filesystem.get_file_info(self.locate(path)).type != fs.FileType.NotFound

    def list(self, folder: str = "") -> list[Entry]:
        """What a folder holds, by name. Nothing if it does not exist."""
        found = self.filesystem.get_file_info(fs.FileSelector(self.locate(folder), True))
        return [
            Entry(
                f"{folder}/{info.base_name}" if folder else info.base_name,
                info.type == fs.FileType.Directory,
                info.size or 0,
                f"{info.size}-{info.mtime_ns}",
            )
            for info in sorted(found, key=lambda info: info.base_name)
        ]

    def read(self, path: str, offset: int = 0, size: int | None = None) -> bytes:
        with self.filesystem.open_input_file(self.locate(path)) as file:
            file.seek(offset)
            return file.read(size)

    def read_if_there(self, path: str) -> bytes | None:
        try:
            return self.read(path)
        except FileNotFoundError:
            return None

    def write(self, path: str, data: bytes | memoryview) -> None:
        """Replace a file in one step, so that no reader and no crash meets half of it."""
        target, staged = Path(self.locate(path)), Path(self.root, _STAGING, uuid.uuid4().hex)
        for folder in (target.parent, staged.parent):
            folder.mkdir(parents=True, exist_ok=True)
        with staged.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        staged.replace(target)

    def delete(self, path: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self.filesystem.delete_file(self.locate(path))

    def sweep(self) -> None:
        """Remove what killed writers left behind."""
        for staged in Path(self.root, _STAGING).glob("*"):
            with contextlib.suppress(FileNotFoundError):
                if time.time() - staged.stat().st_mtime > _ABANDONED_AFTER:
                    staged.unlink()
