"""What the Beam graph promises beyond its rows."""

import contextlib

import pytest
from apache_beam.metrics import MetricsFilter

from sunfield.physics.loop.observe import observe
from sunfield.pipelines.runner import stream_pipeline
from sunfield.pipelines.stream import build
from sunfield.transforms import live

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
            live._Step(job.pack()).process(("demo", whole), turn, early)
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
