"""What the Beam graph promises beyond its rows."""

import contextlib

import apache_beam as beam
import pytest
from apache_beam.metrics import MetricsFilter

from sunfield.physics.loop.observe import observe
from sunfield.pipelines.processes.runner import stream_pipeline
from sunfield.pipelines.stream import ComputeTicks, ReadTicks, WindowTicks, build, open_stream
from sunfield.products import read_table
from sunfield.transforms import live
from sunfield.transforms.tick_writer import write_tick

from sites import assert_same_rows


def test_counters(on_prism):
    on_prism.feed()
    on_prism.send(b"not Avro")
    with stream_pipeline([]) as pipeline:
        build(pipeline, on_prism.job())
        result = pipeline.run()
        result.wait_until_finish()
        found = result.metrics().query(MetricsFilter().with_namespace("sunfield"))
    counters = {counter.key.metric.name: counter.result for counter in found["counters"]}
    assert counters == {"frames": 172, "samples": 25974, "ticks": 99, "rejects": 1}
    assert [(gauge.key.metric.name, gauge.result.value) for gauge in found["gauges"]] == [
        ("lag", 0)
    ]


def test_a_sink_of_ones_own_gets_each_ticks_products(on_prism, out, tmp_path):
    rig, file = on_prism, tmp_path / "own.txt"

    def note(key, products):
        with file.open("a") as lines:
            lines.writelines(f"{key.site} {key.time}\n" for _ in products.rows.get("ticks", ()))

    rig.feed()
    job = open_stream(rig.site, rig.out, brokers=rig.brokers, topic_prefix=rig.prefix, drain=True)
    with stream_pipeline([]) as pipeline:
        _ = pipeline | ReadTicks(job) | WindowTicks(job) | ComputeTicks(job) | beam.MapTuple(note)
        pipeline.run().wait_until_finish()
    ticks = read_table(out, "ticks").time
    assert file.read_text().splitlines() == [f"demo {time.timestamp():.0f}" for time in ticks]
    assert not (rig.out / "maps").exists()


class Cell(list):
    """Stands for the state that a runner keeps for a DoFn."""

    add = list.append

    def write(self, value):
        self[:] = [value]


@pytest.mark.parametrize("moves", [False, True])
def test_the_step_takes_any_order_retries_and_a_move_to_another_process(rig, out, moves):

    rig.feed()
    job, wholes = rig.job(), []
    with contextlib.closing(job.reader(job.checkpoint())) as reader:
        while not wholes or not wholes[-1][0].last:
            if release := reader.next(1):
                frames = release.tick.frames if release.tick else []
                wholes.append((release, [observe(job.model, frame) for frame in frames]))
    turn, early = Cell([None]), Cell()
    turn.read, early.read = lambda: turn[0], lambda: list(early)
    for k in range(0, len(wholes), 5):
        for whole in [*wholes[k : k + 5][::-1], wholes[k]]:
            for element in live._Step(job.pack()).process(("demo", whole), turn, early):
                write_tick(element)
        if moves and k % 15 == 10:
            live._sessions.pop(job.run).close()
    assert job.ended().counts["ticks"] == 99
    assert not early
    assert_same_rows(out, rig.out)


def test_a_second_job_takes_over(on_prism):
    rig = on_prism
    rig.feed()
    first = rig.start("stream")
    rig.await_tick(first)
    rig.job().take_over()
    assert "another job has taken over" in rig.finish(first, status=1)
