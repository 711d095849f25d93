"""Decodes text as people, loggers and spreadsheets save it, in any of several encodings."""

import codecs

_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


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
        return "cp1252", 0
    return "utf-8", 0


def decode_text(data: bytes) -> str:
    """A text file's content in whatever encoding it has, with every line ended by a line feed."""
    encoding, mark = detect_encoding(data)
    text = data[mark:].decode(encoding, "replace").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")
