"""Remembers answers, so that many clients with one question cause one read."""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

Value = TypeVar("Value")


@dataclass
class _Slot:
    lock: threading.Lock = field(default_factory=threading.Lock)
    stamp: object = field(default_factory=object)
    value: Any = None


class Memo:
    """The values of the `size` keys that were last asked for. Any thread may ask."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._slots: OrderedDict[Hashable, _Slot] = OrderedDict()

    def get(self, key: Hashable, stamp: object, make: Callable[[], Value]) -> Value:
        """The key's value, made anew if the `stamp` of what it rests on has changed."""
        with (slot := self._slot(key)).lock:
            if slot.stamp != stamp:
                slot.value, slot.stamp = make(), stamp
            return slot.value

    def recent(self, key: Hashable, seconds: float, make: Callable[[], Value]) -> Value:
        """The key's value, made anew if it is so many seconds old."""
        with (slot := self._slot(key)).lock:
            if not isinstance(slot.stamp, float) or time.monotonic() - slot.stamp >= seconds:
                slot.value, slot.stamp = make(), time.monotonic()
            return slot.value

    def _slot(self, key: Hashable) -> _Slot:
        with self._lock:
            slot = self._slots.setdefault(key, _Slot())
            self._slots.move_to_end(key)
            if len(self._slots) > self._size:
                self._slots.popitem(last=False)
            return slot
