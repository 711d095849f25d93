"""Sends a tick's inputs as one batch, and keeps in the feed topic what it has sent."""

import contextlib
import time
import uuid
from collections.abc import Iterator, Sequence

from kafka import KafkaProducer

from ...schemas import messages
from ...schemas.errors import BadInput
from ...schemas.inputs import Frame
from ...schemas.messages import Input
from ...schemas.site import Site
from ..kafka.batches import BatchHeader
from ..kafka.broker import REQUEST_MS, Broker
from ..kafka.log import Log, end_offsets
from .sent import NO_TICK, Sent

_KEYS = ("camera", "logger", "forecast")
"""The fields of an input that may be its message's key."""
_SAVE_EVERY = 2.0
_DELIVERY = 3 * REQUEST_MS / 1000


class Sender:
    """Sends one archive's inputs to a site's topics.

    `name` stands for the archive. Any method may raise Unavailable: then open another.
    """

    def __init__(
        self, broker: Broker, producer: KafkaProducer, site: Site, name: str, sent: Sent
    ) -> None:
        self._broker, self._producer, self._site, self._name = broker, producer, site, name
        self.sent, self._saved = sent, 0.0

    def send(self, tick: int, items: Sequence[Input]) -> None:
        frames, samples = self._broker.inputs
        header = BatchHeader(self._name, uuid.uuid4().hex[:12], tick, len(items)).to_headers()
        header, futures = [] if tick == NO_TICK else header, []
        with self._broker.answering():
            for item in items:
                topic = frames if isinstance(item, Frame) else samples
                key = next(
                    (getattr(item, name) for name in _KEYS if hasattr(item, name)), "rejects"
                )
                value = messages.encode(self._broker.site, item)
                futures.append(self._producer.send(topic, value, key.encode(), header))
            stored = [future.get(_DELIVERY) for future in futures]
        for item, where in zip(items, stored, strict=True):
            self.sent.add(self._site, item)
            partition = f"{where.topic}/{where.partition}"
            self.sent.offsets[partition] = max(
                self.sent.offsets.get(partition, 0), where.offset + 1
            )
        if time.monotonic() - self._saved > _SAVE_EVERY:
            self.save(running=True)

    def save(self, running: bool) -> None:
        self.sent.running, self._saved = running, time.monotonic()
        with self._broker.answering():
            topic = self._broker.topic("feed")
            self._producer.send(topic, self.sent.to_bytes(), self._name.encode()).get(_DELIVERY)


@contextlib.contextmanager
def open_sender(broker: Broker, site: Site, name: str, afresh: bool) -> Iterator[Sender]:
    sent = Sent() if afresh else _recall(broker, name)
    with contextlib.closing(broker.consumer()) as consumer, broker.answering():
        ends = end_offsets(consumer, broker.inputs)
    if any(offset > ends.get(partition, 0) for partition, offset in sent.offsets.items()):
        sent = Sent()  # The topics are new ones.
    if sent.running:  # It was killed, and may have sent more than it noted.
        with contextlib.closing(Log(broker, broker.inputs, sent.offsets)) as log:
            for message in log.to_end():
                if (batch := BatchHeader.of(message.headers)) and batch.producer == name:
                    with contextlib.suppress(BadInput):
                        sent.add(site, messages.decode(message.value)[1])
            ends = log.ends
    sent.offsets = ends
    with broker.producer() as producer:
        sender = Sender(broker, producer, site, name, sent)
        sender.save(running=True)
        yield sender
        sender.save(running=False)


def _recall(broker: Broker, name: str) -> Sent:
    latest = b""
    with contextlib.closing(Log(broker, [broker.topic("feed")], {})) as log:
        for message in log.to_end():
            if message.key == name.encode():
                latest = message.value
    return Sent.from_bytes(latest) if latest else Sent()
