"""The least that a job of the stream's shape can do: Kafka, a window for each tick, Kafka.

It looks into no message, and takes the feeder's word for when a tick is complete.
"""

import time
from collections import Counter
from collections.abc import Iterator
from functools import cache
from typing import Any

import apache_beam as beam
from apache_beam.io.restriction_trackers import OffsetRange, OffsetRestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.transforms import userstate, window
from apache_beam.utils.timestamp import Duration, Timestamp
from kafka import KafkaConsumer, KafkaProducer, TopicPartition

_BY_HAND = ManualWatermarkEstimator.default_provider()


@cache
def _consumer(brokers: str, topics: tuple[str, ...]) -> tuple[KafkaConsumer, Counter[int]]:
    consumer = KafkaConsumer(bootstrap_servers=brokers, auto_offset_reset="earliest")
    consumer.assign([TopicPartition(topic, 0) for topic in topics])
    return consumer, Counter()


@cache
def _producer(brokers: str) -> KafkaProducer:
    return KafkaProducer(bootstrap_servers=brokers)


class _Whole(OffsetRestrictionTracker):
    def try_split(self, fraction_of_remainder: float) -> Any:
        return None if fraction_of_remainder else super().try_split(0)


class _Endless(beam.RestrictionProvider):
    def initial_restriction(self, element: Any) -> OffsetRange:
        return OffsetRange(0, 2**62)

    def create_tracker(self, restriction: OffsetRange) -> _Whole:
        return _Whole(restriction)

    def restriction_size(self, element: Any, restriction: OffsetRange) -> float:
        return 1.0


class _Read(beam.DoFn):
    @beam.DoFn.unbounded_per_element()
    def process(
        self,
        source: Any,
        tracker: Any = beam.DoFn.RestrictionParam(_Endless()),  # noqa: B008
        watermark: Any = beam.DoFn.WatermarkEstimatorParam(_BY_HAND),  # noqa: B008
    ) -> Iterator[Any]:
        (consumer, counts), until = _consumer(*source), time.monotonic() + 1
        if not tracker.try_claim(tracker.current_restriction().start):
            return
        watermark.set_watermark(watermark.current_watermark() or Timestamp(0))
        while time.monotonic() < until:
            for record in (r for records in consumer.poll(20).values() for r in records):
                tick, size = map(int, dict(record.headers)["sunfield-batch"].split()[2:])
                counts[tick] += 1
                yield window.TimestampedValue(("site", tick), tick)
                if counts[tick] == size:
                    watermark.set_watermark(Timestamp(tick + 1))
                    until = 0
        tracker.defer_remainder(Duration(0))


class _Publish(beam.DoFn):
    LAST = userstate.ReadModifyWriteStateSpec("last", beam.coders.VarIntCoder())

    def process(
        self,
        element: Any,
        brokers: str,
        topic: str,
        last: Any = beam.DoFn.StateParam(LAST),  # noqa: B008
    ) -> None:
        last.write(tick := next(iter(element[1])))
        _producer(brokers).send(topic, str(tick).encode()).get(30)


def build(pipeline: beam.Pipeline, brokers: str, inputs: tuple[str, ...], results: str) -> None:
    """Each result is its tick, as text."""
    _ = (
        pipeline
        | beam.Impulse()
        | beam.Map(lambda _: (brokers, inputs))
        | beam.ParDo(_Read()).with_output_types(tuple[str, int])
        | beam.WindowInto(window.FixedWindows(1))
        | beam.GroupByKey()
        | beam.ParDo(_Publish(), brokers, results)
    )
