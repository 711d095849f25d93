"""Sends results and commits offsets in the background, so that no tick waits for the broker."""

import contextlib
import threading
import time

from ...schemas.errors import SunfieldError, Unavailable
from .broker import REQUEST_MS, Broker
from .group import Group, Progress
from .log import Offsets


class Publisher:
    """Sends results to their topic from a thread of its own.

    It tries until it succeeds, so after a failure a result may be in the topic twice. Until then,
    `trouble` says what failed.
    """

    def __init__(self, broker: Broker, group: str) -> None:
        self._broker, self._group = broker, group
        self._changed = threading.Condition()
        self._queue: list[tuple[bytes | None, Offsets, Progress]] = []
        self._closed, self._failure, self.trouble = False, "", ""
        threading.Thread(target=self._work, daemon=True).start()

    def put(self, result: bytes | None, offsets: Offsets, progress: Progress) -> None:
        self.check()
        with self._changed:
            self._queue.append((result, offsets, progress))
            self._changed.notify_all()

    def wait(self, seconds: float) -> bool:
        """Whether the broker has everything, within so many seconds."""
        with self._changed:
            self._changed.wait_for(lambda: not self._queue or self._failure, seconds)
        self.check()
        return not self._queue

    def check(self) -> None:
        if self._failure:
            raise SunfieldError(self._failure)

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def _work(self) -> None:
        while not self._closed and not self._failure:
            try:
                self._deliver()
            except Unavailable as error:
                self.trouble = self.trouble or f"results cannot be published: {error}"
                time.sleep(0.5)
            except Exception as error:
                with self._changed:
                    self._failure = f"cannot publish results: {error}"
                    self._changed.notify_all()

    def _deliver(self) -> None:
        topic, key = self._broker.topic("results"), self._broker.site.encode()
        with contextlib.ExitStack() as stack, self._broker.answering():
            producer = stack.enter_context(self._broker.producer())
            group = stack.enter_context(contextlib.closing(Group(self._broker, self._group)))
            while True:
                with self._changed:
                    self._changed.wait_for(lambda: self._queue or self._closed)
                    if self._closed:
                        return
                    some = self._queue.copy()
                for sent in [producer.send(topic, result, key) for result, *_ in some if result]:
                    sent.get(3 * REQUEST_MS / 1000)
                group.commit(*some[-1][1:])
                with self._changed:
                    del self._queue[: len(some)]
                    self.trouble = ""
                    self._changed.notify_all()
