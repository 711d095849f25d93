"""Decodes text as people, loggers and spreadsheets save it, in any of several encodings."""

import codecs
import re
import unicodedata

_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
CODE_PAGES = (
    "cp1252", "cp932", "gb18030", "cp949", "cp950", "euc_jp", "cp1251", "cp1250", "cp1253",
    "cp1254", "cp1255", "cp1256", "cp1257", "cp874", "cp850", "cp866", "mac_roman",
)  # fmt: skip
"""What Windows, DOS and old Macs save text in."""


def detect_encoding(head: bytes) -> tuple[str, int]:
    """The encoding of a file that starts with `head`, and the length of its byte-order mark."""
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name, len(mark)
    even, odd = head[0:200:2], head[1:200:2]
    for zeros, letters, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 > letters.count(0):
            return name, 0
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return _code_page(head), 0
    return "utf-8", 0


def _code_page(head: bytes) -> str:
    """Western text has too few letters beyond ASCII to be told by them, and they stand alone."""
    lines = [line for line in head[: 1 << 16].splitlines() if not line.isascii()][:50]
    if not any(re.search(rb"[\x80-\xff]{3}", line) for line in lines):
        return "cp1252"
    import charset_normalizer

    best = charset_normalizer.from_bytes(b"\n".join(lines), cp_isolation=list(CODE_PAGES)).best()
    return best.encoding if best else "cp1252"


def decode_text(data: bytes) -> str:
    """A text file's content in whatever encoding it has, with every line ended by a line feed."""
    encoding, mark = detect_encoding(data)
    text = data[mark:].decode(encoding, "replace").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def folded(name: str) -> str:
    """A name without what saving it again may change: case, spacing, and forms such as ² for 2."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def printable(text: str) -> str:
    """Text from a user's file as one line, which a terminal shows and does not obey."""
    return "".join(c if c.isprintable() else " " for c in text)
