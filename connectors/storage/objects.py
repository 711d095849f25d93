"""What sunfield needs of a bucket, whichever cloud it is in."""

import errno
from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple, Protocol

ABSENT = ""
"""The tag of an object that does not exist."""
TIMEOUT = 20
"""Seconds that a request waits for an answer."""


class Replaced(FileNotFoundError):
    """The object no longer has the tag that a request was conditional on."""


class Unconditional(Exception):
    """The server refuses conditional writes."""


def failed(url: str, error: Exception) -> OSError:
    """The error for a request that has failed, and that says nothing of the object."""
    return OSError(errno.EIO, f"the request to {url} failed: {' '.join(str(error).split())}")


class Listed(NamedTuple):
    """An object, or without `modified` a prefix that stands for a folder and ends in `/`."""

    key: str
    size: int = 0
    modified: datetime | None = None


class Part(NamedTuple):
    """The last bytes of an object of this `size`. Its `tag` changes whenever it is written."""

    data: bytes
    tag: str
    size: int


class Bucket(Protocol):
    """Each method needs only rights to the objects that it names, and raises OSError.

    FileNotFoundError is for a missing object, or with `list` for a missing bucket.
    """

    def list(self, prefix: str, most: int | None = None) -> Iterator[Listed]:
        """What begins with `prefix`, up to the next `/`."""

    def get(self, key: str, offset: int = 0, size: int | None = None, tag: str = "") -> bytes:
        """Bytes of one version of an object, from one request. With a `tag` it may be Replaced."""

    def tail(self, key: str, size: int) -> Part:
        """Up to so many of an object's last bytes."""

    def put(self, key: str, data: bytes | memoryview, tag: str | None = None) -> str:
        """Write an object whole or not at all, and if it is small, return its new tag.

        With a `tag` it raises Replaced unless the object has that one, or Unconditional.
        """

    def delete(self, key: str) -> None: ...
