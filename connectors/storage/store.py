"""A folder, or a part of a bucket, whose files appear whole or not at all."""

from __future__ import annotations

import contextlib
import copy
import io
import mmap
import os
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from pyarrow import fs

from ...schemas.errors import UsageError
from .buckets import BucketFiles, connect, key_of
from .objects import Bucket
from .retrying import Result, retry

STAGING = ".staging"
_ABANDONED_AFTER = 3600
PATIENCE = 600.0
"""Seconds for which work that nobody waits for, such as a replay, rides out a bucket's outage."""
_DISK_PATIENCE = 5.0
"""Seconds at the most that a disk is waited for. Its faults pass at once, or need a person."""


@dataclass(frozen=True)
class Entry:
    """A file or folder. `path` is relative to its store, and `stamp` changes with its content."""

    path: str
    is_folder: bool
    size: int
    stamp: str
    modified: float

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]


class Store:
    """OUT, or an archive. Paths are relative to it, with `/` between names.

    A request that fails is tried again a few times, and in a bucket for `patience` seconds. Then
    it raises Unavailable, which must not pass for a bad file. An OSError is about the path, or
    about a disk that cannot be written.
    """

    def __init__(self, location: str | Path, patience: float = 0) -> None:
        self.in_bucket = "://" in str(location)
        self._patience = patience if self.in_bucket else min(patience, _DISK_PATIENCE)
        self._guard: Callable[[], None] = lambda: None
        self.bucket: Bucket | None = None
        if self.in_bucket:
            self.location = str(location).rstrip("/")
            self.bucket, self.root = self.patiently(lambda: connect(self.location))
            self.filesystem = fs.PyFileSystem(BucketFiles(self.bucket))
        else:
            self.location = self.root = Path(location).expanduser().absolute().as_posix()
            self.filesystem = fs.LocalFileSystem()

    def __str__(self) -> str:
        return self.location

    def patiently(self, request: Callable[[], Result], path: str = "") -> Result:
        """Make a request of this store about a path, and again for as long as it is patient."""
        return retry(request, self.location, path, self._patience)

    def guarded(self, guard: Callable[[], None]) -> Store:
        """The same store, which calls `guard` before each try of a change. That may raise."""
        twin = copy.copy(self)
        twin._guard = guard
        return twin

    def _change(self, request: Callable[[], object], path: str) -> None:
        """Without patience, a disk's refusal is the caller's to explain."""

        def guarded() -> None:
            self._guard()
            request()

        self.patiently(guarded, path) if self.in_bucket or self._patience else guarded()

    def locate(self, path: str) -> str:
        """The path as `filesystem` knows it."""
        return f"{self.root}/{path}" if path else self.root

    def entry(self, path: str) -> Entry | None:
        where = f"{self.root}/{path}"  # A bucket may show nothing beside the folder itself.
        info = self.patiently(lambda: self.filesystem.get_file_info(where), path)
        return None if info.type == fs.FileType.NotFound else _entry(path, info)

    def is_folder(self) -> bool:
        return (found := self.entry("")) is not None and found.is_folder

    def exists(self, path: str) -> bool:
        return self.entry(path) is not None

    def names(self, folder: str) -> set[str]:
        """The names in a folder. On a disk this is much quicker than `list`."""
        if self.in_bucket:
            return {entry.name for entry in self.list(folder)}
        try:
            return set(self.patiently(lambda: os.listdir(self.locate(folder)), folder))  # noqa: PTH208
        except (FileNotFoundError, NotADirectoryError):
            return set()

    def list(self, folder: str = "") -> list[Entry]:
        """What a folder holds, by name. Nothing if it does not exist."""
        selector = fs.FileSelector(self.locate(folder), allow_not_found=True)
        found = self.patiently(lambda: self.filesystem.get_file_info(selector), folder)
        return [
            _entry(f"{folder}/{info.base_name}" if folder else info.base_name, info)
            for info in sorted(found, key=lambda info: info.base_name)
        ]

    def read(self, path: str, offset: int = 0, size: int | None = None) -> bytes:
        return self.patiently(lambda: self._read(path, offset, size), path)

    def _read(self, path: str, offset: int, size: int | None) -> bytes:
        if self.bucket:
            return self.bucket.get(key_of(self.locate(path)), offset, size)
        if not offset and size is None:
            with io.FileIO(self.locate(path)) as local:  # In half of Arrow's time.
                return local.readall()
        with self.filesystem.open_input_file(self.locate(path)) as file:
            left = file.size() - offset
            return (
                file.read_at(min(left, left if size is None else size), offset) if left > 0 else b""
            )

    def read_if_there(self, path: str) -> bytes | None:
        try:
            return self.read(path)
        except FileNotFoundError:
            return None

    def write(self, path: str, data: bytes | memoryview) -> None:
        """Replace a file in one step, so that no reader and no crash meets half of it."""

        def written() -> None:
            if self.bucket:
                self.bucket.put(key_of(self.locate(path)), data)
                return
            with self.staging() as staged:
                staged.write_bytes(data)
                self.publish(path, staged)

        self._change(written, path)

    @contextlib.contextmanager
    def staging(self) -> Iterator[Path]:
        """A local path for a file that is to be published. It is deleted when the block ends."""
        folder = Path(tempfile.gettempdir()) if self.in_bucket else Path(self.root, STAGING)
        if not folder.is_dir():
            folder.mkdir(parents=True, exist_ok=True)
        staged = folder / uuid.uuid4().hex
        try:
            yield staged
        finally:
            staged.unlink(missing_ok=True)

    def publish(self, path: str, staged: Path) -> None:
        """Replace a file in one step with one from `staging`, which may be larger than memory."""
        with staged.open("r+b") as file:
            if self.in_bucket:
                data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
                self.write(path, memoryview(data))
                return
            os.fsync(file.fileno())
        target = Path(self.locate(path))
        if not target.parent.is_dir():
            target.parent.mkdir(parents=True, exist_ok=True)
        staged.replace(target)

    def put_staged(self, path: str, staged: Path) -> None:
        """As `publish`, with the guard and the patience of any other change."""
        if self.in_bucket:
            self.publish(path, staged)
        else:
            self._change(lambda: self.publish(path, staged), path)

    def delete(self, path: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._change(lambda: self.filesystem.delete_file(self.locate(path)), path)

    def delete_folder(self, folder: str) -> None:
        """Delete a folder with all that it holds."""
        with contextlib.suppress(FileNotFoundError):
            self._change(lambda: self.filesystem.delete_dir(self.locate(folder)), folder)

    def sweep(self) -> None:
        """Remove what killed writers left behind."""
        for staged in () if self.in_bucket else Path(self.root, STAGING).glob("*"):
            with contextlib.suppress(FileNotFoundError):
                if time.time() - staged.stat().st_mtime > _ABANDONED_AFTER:
                    staged.unlink()


def _entry(path: str, info: fs.FileInfo) -> Entry:
    is_folder, stamp = info.type == fs.FileType.Directory, f"{info.size}-{info.mtime_ns}"
    return Entry(path, is_folder, info.size or 0, stamp, (info.mtime_ns or 0) / 1e9)


def prepare_out(out: Store) -> None:
    """Find out before any work is done whether OUT can be written to."""
    trial = f"{STAGING}/{uuid.uuid4().hex}"
    try:
        out.sweep()
        out.write(trial, b"")
        out.delete(trial)
    except OSError as error:
        raise UsageError(f"--out: cannot write to {out}: {error.strerror or error}") from None
