"""A bucket on S3 or Google Cloud Storage, as a file system for Arrow.

The requests are those of the clouds' own clients. Arrow's clients need rights to the bucket itself,
have no conditional requests, and can give a file cut off if it is replaced while they read it.
"""

import io
import os
from functools import lru_cache
from typing import Any, NoReturn

import pyarrow as pa
from pyarrow import fs

from ...schemas.errors import SunfieldError, Unavailable, UsageError
from .objects import Bucket, Listed

_SETTINGS = ("AWS_", "GOOGLE_", "STORAGE_EMULATOR_HOST")
_TAIL = 256 << 10
"""Bytes that opening a file reads. They hold a Parquet footer, and most small files whole."""


def connect(url: str) -> tuple[Bucket, str]:
    """A bucket that exists, and the URL's path, which begins with the bucket's name."""
    scheme, _, path = url.partition("://")
    if scheme not in ("s3", "gs") or not path.partition("/")[0] or "//" in path:
        raise UsageError(f"{url}: give a folder, s3://BUCKET/PATH or gs://BUCKET/PATH")
    settings = frozenset(item for item in os.environ.items() if item[0].startswith(_SETTINGS))
    return _checked(scheme, path, settings), path


@lru_cache(32)
def _checked(scheme: str, path: str, settings: frozenset[tuple[str, str]]) -> Bucket:
    name = path.partition("/")[0]
    try:
        bucket = _client(scheme, name, settings)
        next(bucket.list(key_of(f"{path}/"), 1), None)
    except FileNotFoundError:
        raise SunfieldError(
            f"the bucket {scheme}://{name} does not exist. Create it first."
        ) from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise Unavailable(f"cannot open the bucket {scheme}://{name}: {cause}") from None
    return bucket


@lru_cache(8)
def _client(scheme: str, name: str, _settings: frozenset[tuple[str, str]]) -> Bucket:
    if scheme == "s3":
        from .s3 import S3Bucket

        return S3Bucket(name)
    from .gcs import GcsBucket

    return GcsBucket(name)


def key_of(path: str) -> str:
    """A path without the bucket's name."""
    return path.partition("/")[2]


class _ObjectFile(io.RawIOBase):
    """One version of an object. Reading raises FileNotFoundError once that has been replaced."""

    def __init__(self, bucket: Bucket, key: str) -> None:
        self._bucket, self._key, self._at = bucket, key, 0
        self._tail = bucket.tail(key, _TAIL)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = (0, self._at, self._tail.size)[whence] + offset
        return self._at

    def read(self, size: int | None = -1) -> bytes:
        data, tag, total = self._tail
        end = total if size is None or size < 0 else min(self._at + size, total)
        if self._at >= (held := total - len(data)):
            data = data[self._at - held : end - held]
        else:
            data = self._bucket.get(self._key, self._at, end - self._at, tag) if size != 0 else b""
        self._at += len(data)
        return data


class BucketFiles(fs.FileSystemHandler):
    """Lists, reads and deletes a bucket's objects as files. Paths begin with the bucket's name."""

    def __init__(self, bucket: Bucket) -> None:
        self._bucket = bucket

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BucketFiles) and self._bucket is other._bucket

    def __hash__(self) -> int:
        return id(self._bucket)

    def get_type_name(self) -> str:
        return "sunfield"

    def normalize_path(self, path: str) -> str:
        return path

    def get_file_info(self, paths: list[str]) -> list[fs.FileInfo]:
        return [*map(self._info, paths)]

    def _info(self, path: str) -> fs.FileInfo:
        """By a listing, since a request for the object itself gives its time less exactly."""
        key = key_of(path)
        for one in () if path.endswith("/") or not key else self._bucket.list(key, 1):
            if one.key == key:
                return _file_info(path, one)
        if not key or any(self._bucket.list(f"{key.removesuffix('/')}/", 1)):
            return fs.FileInfo(path, fs.FileType.Directory)
        return fs.FileInfo(path, fs.FileType.NotFound)

    def get_file_info_selector(self, selector: fs.FileSelector) -> list[fs.FileInfo]:
        name, _, folder = f"{selector.base_dir}/".partition("/")
        listed = (one for one in self._bucket.list(folder) if one.key != folder)
        found = [_file_info(f"{name}/{one.key.removesuffix('/')}", one) for one in listed]
        for info in found if selector.recursive else ():
            if not info.is_file:
                found += self.get_file_info_selector(fs.FileSelector(info.path))
        return found

    def open_input_file(self, path: str) -> pa.NativeFile:
        return pa.PythonFile(_ObjectFile(self._bucket, key_of(path)), "r")

    open_input_stream = open_input_file

    def delete_file(self, path: str) -> None:
        self._bucket.delete(key_of(path))

    def delete_dir(self, path: str) -> None:
        for one in list(self._bucket.list(key_of(f"{path}/"))):
            if one.modified:
                self._bucket.delete(one.key)
            else:
                self.delete_dir(f"{path.partition('/')[0]}/{one.key.removesuffix('/')}")

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError("a Store writes whole files, with `write` or `publish`")

    create_dir = delete_dir_contents = delete_root_dir_contents = _refuse
    move = copy_file = open_output_stream = open_append_stream = _refuse


def _file_info(path: str, one: Listed) -> fs.FileInfo:
    if one.modified is None:
        return fs.FileInfo(path, fs.FileType.Directory)
    return fs.FileInfo(path, fs.FileType.File, mtime=one.modified, size=one.size)
