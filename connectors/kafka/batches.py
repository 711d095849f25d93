"""The header by which a producer keeps a tick open until all that it has for it has come."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

HEADER = "sunfield-batch"


@dataclass(frozen=True)
class BatchHeader:
    """Announces `size` messages for the tick at `time`, in seconds. Each bears this same header."""

    producer: str
    name: str
    time: int
    size: int

    def to_headers(self) -> list[tuple[str, bytes]]:
        return [(HEADER, f"{self.producer} {self.name} {self.time} {self.size}".encode())]

    @classmethod
    def of(cls, headers: Mapping[str, bytes]) -> BatchHeader | None:
        pattern = rb"([\w.-]{1,64}) ([\w.-]{1,64}) (\d{1,10}) (\d{1,9})"
        found = re.fullmatch(pattern, headers.get(HEADER) or b"")
        return found and cls(found[1].decode(), found[2].decode(), int(found[3]), int(found[4]))
