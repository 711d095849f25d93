"""Text files as people and spreadsheets save them."""

import re
from collections.abc import Iterator
from pathlib import Path

from ..schemas.errors import UsageError
from ..schemas.text import decode_text
from .loggers.cells import join_quoted

MAX_TEXT_BYTES = 16 << 20


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None


def read_text(path: Path) -> str:
    if path.is_file() and path.stat().st_size > MAX_TEXT_BYTES:
        raise UsageError(f"{path} is over {MAX_TEXT_BYTES >> 20} MB, which no such file needs")
    return decode_text(read_bytes(path))


def filled_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Each line of a table that holds anything, with its number."""
    for number, line in enumerate(join_quoted(read_text(path).split("\n")), 1):
        if line.strip(' \t,;|"\xa0'):
            yield number, line


def is_comment(line: str) -> bool:
    """A spreadsheet's error value, such as #N/A, is none."""
    return bool(re.match(r'[ \t"]*(```|#(?![A-Z/0]+[!?]|N/A))', line))
