"""Decodes a whole JPEG whatever its header is like, and refuses a damaged one.

The strict decoder stops at its first warning, and the lenient one pads a cut file with grey. So an
odd header is rewritten as a plain one, and the picture is then decoded strictly.
"""

import re
import struct
from collections.abc import Iterator

import simplejpeg

from ..schemas.arrays import Array

_START, _END = b"\xff\xd8", b"\xff\xd9"
_SEQUENTIAL, _FRAMES = (0xC0, 0xC1, 0xC9), (0xC0, 0xC1, 0xC2, 0xC9, 0xCA)
_SCAN, _JFIF, _ADOBE = 0xDA, 0xE0, 0xEE
_SEGMENT = re.compile(rb"\xff([\xc0-\xcf\xda-\xfe])(..)", re.DOTALL)


def _segments(data: bytes) -> Iterator[tuple[int, bytes, int]]:
    """The marker, content and end of each segment up to the first scan. Raises ValueError."""
    at = len(_START)
    while found := _SEGMENT.search(data, at):
        at = found.start(2) + max(int.from_bytes(found[2]), 2)
        yield found[1][0], data[found.end() : at], at
        if found[1][0] == _SCAN:
            return
    raise ValueError("it ends within its header")


def jpeg_size(data: bytes) -> tuple[int, int]:
    """The width and the height. Raises ValueError or struct.error."""
    for marker, content, _ in _segments(data):
        if marker in _FRAMES:
            return struct.unpack(">HH", content[1:5])[::-1]
    raise ValueError("it has no picture of a usual kind")


def _plain(data: bytes) -> bytes:
    """The same picture under the header that the standard asks for, and with an end mark."""
    parts, sequential, end = [_START], False, 0
    for marker, content, end in _segments(data):  # noqa: B007
        sequential |= marker in _SEQUENTIAL
        if marker == _JFIF and content.startswith(b"JFIF"):
            content = b"JFIF\0\1\1\0\0\1\0\1\0\0"
        elif marker == _SCAN and sequential:
            content = content[:-3] + b"\0\x3f\0"
        elif marker >= _JFIF and not (marker == _ADOBE and content[11:12] in b"\0\1"):
            continue
        parts.append(struct.pack(">BBH", 0xFF, marker, len(content) + 2) + content)
    # A progressive picture that is cut off between two scans would pass for whole.
    return b"".join([*parts, data[end:], _END * sequential])


def decode_jpeg(data: bytes, colour: bool, width: int, height: int) -> Array:
    """Decode at the smallest scale that has this size. Raises ValueError or KeyError."""

    def decode(data: bytes, strict: bool = True) -> Array:
        space = "RGB" if colour else "GRAY"
        return simplejpeg.decode_jpeg(
            data, space, min_height=height, min_width=width, strict=strict
        )

    try:
        return decode(data)
    except ValueError:
        plain = _plain(data)
    try:
        return decode(plain)
    except ValueError as error:
        if not _only_padded(data, str(error)):
            raise
    return decode(plain, strict=False)


def _only_padded(data: bytes, warning: str) -> bool:
    """Whether the spare bytes that the decoder warns of are padding, as some cameras write it."""
    found = re.search(r"(\d+) extraneous bytes before marker 0x(..)", warning)
    end = data.rfind(_END)
    if not found or end < len(data) / 2:  # The first warning hides a later "premature end".
        return False
    spare = int(found[1])
    return found[2] != "d9" or spare <= 8 or len(set(data[end - spare : end])) == 1
