"""Tries a store's failed request again, and tells a failed request from a fact about the file."""

import errno
import logging
import re
import time
from collections.abc import Callable
from typing import TypeVar

from ...schemas.errors import Unavailable
from ...schemas.text import printable

Result = TypeVar("Result")
_ABOUT_THE_PATH = {errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.ELOOP, errno.ENAMETOOLONG}
_OF_A_BUCKET = re.compile(r"the request to (s3|gs)://")
"""A library that reads through a file object may keep no more of an error than its text."""
_FIRST_PAUSE, _LONGEST_PAUSE, _LEAST_TRIES = 0.02, 2.0, 4
_SAY_AFTER = 5.0
"""Seconds of failures after which the log names their cause."""
_log = logging.getLogger("sunfield.storage")
_given_up: set[str] = set()
"""Stores that have used up the patience and not answered since, so that it is spent only once."""


def is_passing(error: OSError) -> bool:
    """Whether an error says nothing of the file or of its path, so that another try may work."""
    if isinstance(error, FileNotFoundError) or str(error).endswith("is a directory"):  # Arrow's.
        return False
    return error.errno not in _ABOUT_THE_PATH


def is_failed_read(error: BaseException) -> bool:
    """Whether a library's error is the disk's or the bucket's. Damaged files give OSErrors too."""
    if not isinstance(error, OSError) or not is_passing(error):
        return False
    return error.errno not in (None, errno.EINVAL) or bool(_OF_A_BUCKET.search(str(error)))


def retry(request: Callable[[], Result], store: str, path: str, patience: float) -> Result:
    """Make a request until it works, a few times and for `patience` seconds. Raises Unavailable.

    An error that is not passing is raised as it is.
    """
    began, tries, said = time.monotonic(), 0, False
    while True:
        try:
            result = request()
            break
        except Unavailable as error:
            cause = str(error)
        except OSError as error:
            if not is_passing(error):
                raise
            cause = f"{store}{'/' * bool(path)}{path}: {error.strerror or error}"
        waited, tries = time.monotonic() - began, tries + 1
        enough = tries >= _LEAST_TRIES or waited > _SAY_AFTER
        if enough and (waited >= patience or store in _given_up):
            _given_up.update([store] * bool(patience))
            raise Unavailable(cause)
        if waited > _SAY_AFTER and not said:
            _log.warning("%s. Waiting for it.", printable(cause))
            said = True
        time.sleep(min(_FIRST_PAUSE * 2 ** min(tries, 10), _LONGEST_PAUSE))
    if said:
        _log.warning("%s answers again.", store)
    _given_up.discard(store)
    return result
