"""Reads that fail and code that fails lose nothing in silence, and stop nothing else."""

import errno
import random

import pytest

from sunfield.connectors.storage import retrying, store
from sunfield.connectors.storage.store import Store
from sunfield.physics.loop import containment, step
from sunfield.pipelines.replay import DaysUndone, replay
from sunfield.products import read_table
from sunfield.schemas.clock import Span
from sunfield.schemas.errors import SunfieldError
from sunfield.simulation.site import START

from faults import break_the_methods
from sites import CLEAR, OVERCAST, assert_same_rows


def fail(monkeypatch, when, *methods):
    """Let a store's methods fail as a disk does, for the paths that `when` picks."""
    monkeypatch.setattr(store, "_DISK_PATIENCE", 0.01)
    monkeypatch.setattr(retrying, "_FIRST_PAUSE", 0)
    failed = []

    def failing(plain):
        def method(self, path, *arguments):
            if when(path):
                failed.append(path)
                raise OSError(errno.EIO, "Input/output error")
            return plain(self, path, *arguments)

        return method

    for name in methods:
        monkeypatch.setattr(Store, name, failing(getattr(Store, name)))
    return failed


@pytest.mark.services
def test_reads_and_writes_that_fail_now_and_then(site, out, tmp_path, monkeypatch):
    rng = random.Random(0)
    failed = fail(
        monkeypatch, lambda path: path[0] != "." and rng.random() < 0.03, "_read", "publish"
    )
    replay(site, tmp_path, workers=1)
    assert len(failed) > 15
    assert_same_rows(out, tmp_path)


@pytest.mark.services
def test_a_file_that_cannot_be_read_leaves_its_day_undone(site, out, tmp_path, monkeypatch):
    names = f"network_{OVERCAST}.csv", f"cam2/{CLEAR}/110200.jpg"
    with monkeypatch.context() as patch:
        fail(patch, lambda path: path.endswith(names), "_read")
        with pytest.raises(DaysUndone, match=r"(?s)demo 2024-04-14, demo 2024-04-17\n.*Input/out"):
            replay(site, tmp_path, workers=1)
    assert read_table(tmp_path, "ticks").time.max().timestamp() == START + 480
    assert read_table(tmp_path, "rejects").empty
    replay(site, tmp_path, workers=1)
    assert_same_rows(out, tmp_path)


def test_a_file_of_unknown_days_that_cannot_be_read_stops_the_replay(
    own_site, tmp_path, monkeypatch
):
    own_site.write_text(own_site.read_text().replace("network_%Y%m%d", "network_*"))
    fail(monkeypatch, lambda path: path.endswith(f"network_{CLEAR}.csv"), "_read")
    with pytest.raises(
        SunfieldError, match=rf"stopped: \S+network_{CLEAR}.csv: Input/output error$"
    ):
        replay(own_site, tmp_path / "out", workers=1)


def test_code_that_fails_costs_only_its_source_and_tick(site, out, tmp_path, monkeypatch):
    break_the_methods(monkeypatch)
    summary = replay(site, tmp_path, workers=1)
    rejects, ticks = (
        read_table(tmp_path, "rejects"),
        read_table(tmp_path, "ticks", start="2024-04-18"),
    )
    assert summary.rejects == {"failed": len(rejects)}
    assert [(int(r.time.timestamp()) - START, r.origin[:13]) for r in rejects.itertuples()] == [
        (60, "cam1/20240418"),
        (120, "cam2/20240418"),
        (180, "logger networ"),
        (240, "the tick"),
        *((405, f"cam{k}/20240418") for k in range(1, 5)),
        (405, "logger networ"),
        (405, "logger statio"),
        (405, "the tick"),
    ]
    assert rejects.reason.str.contains("ZeroDivisionError: broken").all()
    assert "of the shadow cameras was dropped" in rejects.reason[3]
    assert (len(ticks), ticks.frames.sum()) == (32, 4 * 32 - 2)
    assert_same_rows(out, tmp_path, ["maps"], Span(end=START + 60))


def test_a_failure_outside_a_tick_leaves_the_other_days_done(site, tmp_path, monkeypatch, caplog):
    def finish(model, state, time):
        return step.finish(model, state, time) if time > START - 86400 else 1 / 0

    monkeypatch.setattr("sunfield.transforms.days.finish", finish)
    with pytest.raises(DaysUndone, match=r"1 day\(s\) are not done: demo 2024-04-14") as caught:
        replay(site, tmp_path, window=Span(end=START - 40_000), workers=1)
    assert (caught.value.summary.counts["days"], "Traceback" in caplog.text) == (1, True)


def test_the_machines_own_faults_are_not_taken_for_bad_input():
    errors = MemoryError(), OSError(), SunfieldError(), ValueError(), IndexError()
    assert [containment.is_contained(error) for error in errors] == [False] * 3 + [True] * 2
