"""Frames in a zip or a tar. They are read in place, so no member's name is ever written to."""

import bz2
import gzip
import lzma
import re
import tarfile
import tempfile
import threading
import zipfile
import zlib
from dataclasses import dataclass, field
from functools import lru_cache
from typing import IO, Any

from ...schemas.errors import BadInput, Unavailable
from ...schemas.inputs import Cause
from ..storage.retrying import is_failed_read
from ..storage.store import Entry, Store

MAX_MEMBERS = 200_000
MAX_SWELLING = 20
"""How many times its size a compressed tar may unpack to. Raw pictures reach 3."""
_SUFFIX = r"\.(?:zip|tar|tgz|tar\.(?:gz|bz2|xz))"
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open, b"\xfd7": lzma.open}
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, OSError)
_OPENING = threading.Lock()


def pack_stem(name: str) -> str | None:
    """A pack's name without its suffix, or None for any other file."""
    found = re.fullmatch(f"(.+?){_SUFFIX}", name, re.IGNORECASE)
    return found[1] if found else None


@dataclass
class _Pack:
    """`sizes` and `places` go by the members' names. A tar's places are offsets in `file`."""

    file: IO[bytes]
    zipped: zipfile.ZipFile | None
    sizes: dict[str, int] = field(default_factory=dict)
    members: dict[str, Any] = field(default_factory=dict)
    lock: threading.Lock = field(default_factory=threading.Lock)


class Packs:
    """Reads an archive's files, in packs or not. A member's path goes on from its pack's."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def members(self, entry: Entry) -> list[Entry]:
        """The files in a zip or a tar. Raises BadInput."""
        return [
            Entry(f"{entry.path}/{name}", False, size, entry.stamp, entry.modified)
            for name, size in sorted(self._store.patiently(lambda: self._open(entry)).sizes.items())
        ]

    def read(self, path: str, size: int | None = None) -> bytes:
        """Read up to `size` bytes of a file, in a pack or not. Raises BadInput or OSError."""
        inside = re.fullmatch(f"(.+?{_SUFFIX})/(.+)", path, re.IGNORECASE | re.DOTALL)
        entry = self._store.entry(inside[1]) if inside else None
        if not inside or not entry or entry.is_folder:
            return self._store.read(path, 0, size)
        return self._store.patiently(lambda: self._read_member(entry, inside[2], size))

    def _read_member(self, entry: Entry, name: str, size: int | None) -> bytes:
        pack = self._open(entry)
        if name not in pack.sizes:
            raise FileNotFoundError(f"{entry.path}/{name}")
        size = pack.sizes[name] if size is None else min(size, pack.sizes[name])
        try:
            with pack.lock:
                if pack.zipped:
                    with pack.zipped.open(pack.members[name]) as member:
                        return member.read(size)
                pack.file.seek(pack.members[name])
                return pack.file.read(size)
        except (*_DAMAGE, RuntimeError) as error:  # Also for a password, or an unknown method.
            raise self._failure(error) from None

    def _open(self, entry: Entry) -> _Pack:
        try:
            with _OPENING:
                return _open(self._store.location, entry)
        except (*_DAMAGE, ValueError, NotImplementedError) as error:
            raise self._failure(error) from None

    def _failure(self, error: Exception) -> Exception:
        if is_failed_read(error) or isinstance(error, FileNotFoundError):
            return Unavailable(f"{self._store}: {error}")
        return BadInput(Cause.UNREADABLE, f"the pack is damaged or cut off: {error}")


@lru_cache(16)
def _open(location: str, entry: Entry) -> _Pack:
    store = Store(location)
    file = store.filesystem.open_input_file(store.locate(entry.path))
    mark = file.read(2)
    file.seek(0)
    members: Any
    if mark == b"PK":
        pack = _Pack(file, zipped := zipfile.ZipFile(file))
        members = ((m.filename, m.file_size, m) for m in zipped.infolist() if not m.is_dir())
    else:
        pack = _Pack(_unpacked(_UNPACKERS[mark](file), entry) if mark in _UNPACKERS else file, None)
        members = (
            (m.name, m.size, m.offset_data) for m in tarfile.TarFile(fileobj=pack.file) if m.isreg()
        )
    for count, (name, size, member_at) in enumerate(members):
        if count == MAX_MEMBERS:
            raise BadInput(Cause.UNREADABLE, f"the pack holds over {MAX_MEMBERS:,} files")
        name = name.replace("\\", "/")
        pack.sizes[name], pack.members[name] = size, member_at
    return pack


def _unpacked(stream: IO[bytes], entry: Entry) -> IO[bytes]:
    """A compressed tar can be read only from its start, so it goes into a nameless file."""
    plain = tempfile.TemporaryFile()  # noqa: SIM115  It is closed with its pack.
    while part := stream.read(1 << 20):
        if plain.write(part) and plain.tell() > MAX_SWELLING * entry.size + (64 << 20):
            plain.close()
            raise BadInput(
                Cause.UNREADABLE, f"the pack unpacks to over {MAX_SWELLING} times its size"
            )
    plain.seek(0)
    return plain
