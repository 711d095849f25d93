"""Topics read as one log, in the order in which the broker appended their messages."""

import operator
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from kafka import KafkaConsumer, TopicPartition, errors

from ...schemas.errors import Unavailable
from .broker import REQUEST_MS, Broker

Offsets = dict[str, int]
"""The next offset to read, by place. A place is `topic/partition`."""

_READ_AHEAD = 8 << 20
_IN_FLIGHT = 0.05
"""Seconds that a message may have its append time before it can be read."""


@dataclass(frozen=True)
class Message:
    """A Kafka message and its position. `appended` is in seconds, by the broker's clock."""

    partition: str
    offset: int
    appended: float
    value: bytes
    key: bytes | None = None
    headers: Mapping[str, bytes] = field(default_factory=dict)


@dataclass(frozen=True)
class Gap:
    """Offsets that are no longer in a partition. If `end` is the lower, the topic is a new one."""

    partition: str
    start: int
    end: int


def to_partition(partition: str) -> TopicPartition:
    topic, _, number = partition.partition("/")
    return TopicPartition(topic, int(number))


def end_offsets(consumer: KafkaConsumer, topics: Sequence[str]) -> Offsets:
    partitions = [f"{t}/{k}" for t in topics for k in sorted(consumer.partitions_for_topic(t))]
    if len({to_partition(partition).topic for partition in partitions}) < len(topics):
        raise Unavailable(f"one of the topics {', '.join(topics)} is gone")
    found = consumer.end_offsets([*map(to_partition, partitions)])
    return {partition: found[to_partition(partition)] for partition in partitions}


class Log:
    """Reads in rounds. A round asks where every partition ends, and merges up to there.

    So an empty partition holds nothing up, and a slow one is never overtaken. Any method may
    raise Unavailable. Then close the log, and open another at the same offsets. `read_until` is the
    latest append time of the messages before the offsets, by which it knows a topic that is new.
    """

    def __init__(
        self, broker: Broker, topics: Sequence[str], offsets: Offsets, read_until: float = 0
    ) -> None:
        self._read_until = read_until
        self._broker, self._topics, self._consumer = broker, topics, broker.consumer()
        self._fetched = dict(offsets)
        self._queues: dict[str, deque[Message | Gap]] = {}
        self._grew = time.monotonic()
        self.ends: Offsets = {}
        self.quiet = 0.0
        """Seconds for which nothing was appended, at least, when `next` last gave None."""

    def close(self) -> None:
        self._consumer.close(timeout_ms=1000)

    def next(self) -> Message | Gap | None:
        """The next message or gap, or None at the log's end."""
        with self._broker.answering():
            if found := self._take():
                return found
            asked, before = time.monotonic(), self.ends
            self._start_round()
            if self.ends != before:
                self._grew = time.monotonic()
            self.quiet = max(asked - self._grew - _IN_FLIGHT, 0)
            return self._take()

    def to_end(self) -> Iterator[Message]:
        """The messages that are there now."""
        with self._broker.answering():
            self._start_round()
            while found := self._take():
                if isinstance(found, Message):
                    yield found

    def _start_round(self) -> None:
        self.ends = end_offsets(self._consumer, self._topics)
        if self.ends.keys() != self._queues.keys():
            self._consumer.assign([*map(to_partition, self.ends)])
            self._queues = {
                partition: self._queues.get(partition, deque()) for partition in self.ends
            }
            self._find_new_topics()
            for partition in self.ends:
                self._consumer.seek(to_partition(partition), self._fetched.setdefault(partition, 0))
        # A new leader may report an end that lags. Only a fetch tells whether the topic is new.
        until = time.monotonic() + 2
        while time.monotonic() < until and any(self._empty(operator.gt)):
            self._fetch()

    def _find_new_topics(self) -> None:
        """A partition is new if even its first message is later than all that were read from it."""
        begun = [to_partition(name) for name in self.ends if self._fetched.get(name)]
        if begun and self._read_until:
            later = round(self._read_until * 1000) + 1
            found = self._consumer.offsets_for_times(dict.fromkeys(begun, later))
            for parsed, first in self._consumer.beginning_offsets(begun).items():
                name = f"{parsed.topic}/{parsed.partition}"
                if found[parsed] and found[parsed].offset == first < self._fetched[name]:
                    self._queues[name].append(Gap(name, self._fetched[name], first))
                    self._fetched[name] = first
        self._read_until = 0

    def _empty(self, compare: Callable[[int, int], bool]) -> Iterator[bool]:
        for partition, queue in self._queues.items():
            yield not queue and compare(self._fetched[partition], self.ends[partition])

    def _take(self) -> Message | Gap | None:
        until = time.monotonic() + 3 * REQUEST_MS / 1000
        while any(self._empty(operator.lt)):
            if time.monotonic() > until:
                raise errors.KafkaTimeoutError("no messages come")
            self._fetch()
        heads = []
        for partition, queue in self._queues.items():
            if queue and isinstance(queue[0], Gap):
                return queue.popleft()
            if (
                queue
                and isinstance(head := queue[0], Message)
                and head.offset < self.ends[partition]
            ):
                heads.append((head.appended, partition))
        return self._queues[min(heads)[1]].popleft() if heads else None

    def _fetch(self) -> None:
        for partition, queue in self._queues.items():
            size = sum(len(item.value) for item in queue if isinstance(item, Message))
            full = len(queue) > 2000 or size > _READ_AHEAD
            (self._consumer.pause if full else self._consumer.resume)(to_partition(partition))
        try:
            found = self._consumer.poll(20)
        except errors.OffsetOutOfRangeError as error:
            for parsed, first in self._consumer.beginning_offsets([*error.args[0]]).items():
                partition = f"{parsed.topic}/{parsed.partition}"
                self._queues[partition].append(Gap(partition, error.args[0][parsed], first))
                self._fetched[partition] = first
                self._consumer.seek(parsed, first)
            return
        for partition, queue in self._queues.items():
            for r in found.get(to_partition(partition), ()):
                parts = r.timestamp / 1000, r.value or b"", r.key, dict(r.headers)
                queue.append(Message(partition, r.offset, *parts))
            # Past the last message, if a transaction's marker follows it.
            self._fetched[partition] = self._consumer.position(to_partition(partition), REQUEST_MS)


class Lookup:
    """Reads single messages again. It is quick when their offsets ascend."""

    def __init__(self, broker: Broker) -> None:
        self._broker = broker
        self._cursors: dict[str, tuple[KafkaConsumer, dict[int, bytes]]] = {}

    def close(self) -> None:
        while self._cursors:
            self._cursors.popitem()[1][0].close(timeout_ms=1000)

    def get(self, partition: str, offset: int) -> bytes | None:
        """The message at this offset, or None if it is gone. Raises Unavailable."""
        parsed = to_partition(partition)
        with self._broker.answering():
            if partition not in self._cursors:
                self._cursors[partition] = self._broker.consumer(), {}
                self._cursors[partition][0].assign([parsed])
            consumer, values = self._cursors[partition]
            if offset not in values:
                if offset - 1 not in values:
                    consumer.seek(parsed, offset)
                values.clear()
                try:
                    records = consumer.poll(REQUEST_MS).get(parsed)
                except errors.OffsetOutOfRangeError:
                    return None
                if not records:
                    if consumer.end_offsets([parsed])[parsed] <= offset:
                        return None
                    raise errors.KafkaTimeoutError("no messages come")
                values.update((record.offset, record.value) for record in records)
            return values.get(offset)
