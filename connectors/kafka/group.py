"""The consumer group: offsets for lag monitors, and in their metadata how far the job is."""

import json
from dataclasses import dataclass

from kafka import errors
from kafka.structs import OffsetAndMetadata

from ...schemas.errors import SunfieldError
from .broker import REQUEST_MS, Broker
from .log import Offsets, end_offsets, to_partition


@dataclass(frozen=True)
class Progress:
    """How far a stream is.

    `releases` counts all that the step has taken in. `tick` is the last one, in seconds.
    """

    run: str
    releases: int
    tick: int | None = None
    ticks: int = 0
    rejects: int = 0


class Group:
    """A stream's consumer group.

    A job never resumes from these offsets, so nobody can harm it by moving them.
    """

    def __init__(self, broker: Broker, name: str) -> None:
        self._broker, self._name, self._consumer = broker, name, broker.consumer(name)
        self._first = f"{broker.inputs[0]}/0"

    def close(self) -> None:
        self._consumer.close(timeout_ms=1000)

    def commit(self, offsets: Offsets, progress: Progress) -> None:
        note = json.dumps(vars(progress))
        wanted = {
            to_partition(partition): OffsetAndMetadata(offset, note, -1)
            for partition, offset in ({self._first: 0} | offsets).items()
        }
        with self._broker.answering():
            try:
                self._consumer.commit(wanted, REQUEST_MS)
            except errors.CommitFailedError:
                raise SunfieldError(
                    f'the consumer group "{self._name}" has other members. Name another --group.'
                ) from None

    def progress(self, run: str) -> Progress | None:
        """How far this run is, or None until it has committed."""
        with self._broker.answering():
            found = self._consumer.committed(to_partition(self._first), True, REQUEST_MS)
        return Progress(**json.loads(found.metadata)) if found and run in found.metadata else None

    def ends(self) -> Offsets:
        with self._broker.answering():
            return end_offsets(self._consumer, self._broker.inputs)

    def lag(self) -> int:
        """How many messages the job has yet to take in."""
        with self._broker.answering():
            ends = self.ends()
            done = {p: self._consumer.committed(to_partition(p), False, REQUEST_MS) for p in ends}
        return sum(max(end - (done[partition] or 0), 0) for partition, end in ends.items())
