"""Reads that fail and code that fails lose nothing in silence, and stop nothing else."""

import errno
import os
import random
import shutil
import subprocess
import sys

import pytest

from sunfield.connectors.storage import retrying, store
from sunfield.connectors.storage.store import Store
from sunfield.physics.loop import containment, step
from sunfield.pipelines.compact import compact
from sunfield.pipelines.replay import DaysUndone, replay
from sunfield.products import read_table
from sunfield.schemas.clock import Span
from sunfield.schemas.errors import Damaged, SunfieldError, Unavailable
from sunfield.schemas.tables import TABLES
from sunfield.simulation.site import START

from faults import break_the_methods
from sites import CLEAR, CLOUDY, OVERCAST, assert_same_rows, split_up, stale, stamps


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


@pytest.mark.services
def test_code_that_fails_blames_no_input_and_leaves_its_day_stale(
    site, out, tmp_path, monkeypatch, caplog
):
    with monkeypatch.context() as patch:
        break_the_methods(patch)
        with pytest.raises(
            DaysUndone, match=r"(?s)1 day.*demo 2024-04-18\n.*ZeroDivision"
        ) as caught:
            replay(site, tmp_path, workers=1)
    assert (caught.value.summary.rejects, len(read_table(tmp_path, "rejects"))) == ({}, 0)
    assert 'raise ZeroDivisionError("broken")' in caplog.text
    ticks = read_table(tmp_path, "ticks", start="2024-04-18")
    assert (len(ticks), ticks.frames.sum()) == (32, 4 * 32 - 5)
    failed = ticks[[any("ZeroDivisionError" in one for one in own) for own in ticks.findings]]
    assert [int(time.timestamp()) - START for time in failed.time] == [60, 120, 180]
    assert_same_rows(out, tmp_path, ["maps"], Span(end=START + 60))
    assert replay(site, tmp_path, workers=1).counts["days_skipped"] == 2
    assert_same_rows(out, tmp_path)


def test_an_error_in_the_nowcasts_code_costs_no_map_and_no_earlier_nowcast(
    site, out, own_out, monkeypatch
):
    monkeypatch.delattr(step, "post_process")
    shutil.rmtree(own_out / "maps/site=demo/date=2024-04-18")
    with pytest.raises(DaysUndone, match="the post-processor failed: NameError"):
        replay(site, own_out, workers=1)
    assert_same_rows(out, own_out)


def library_of(out):
    return {path.relative_to(out): path.read_bytes() for path in out.glob("library/**/*.npz")}


@pytest.mark.parametrize("error", [NameError, MemoryError])
@pytest.mark.services
def test_frames_that_all_fail_leave_the_earlier_results(site, out, own_out, monkeypatch, error):
    def observe(model, frame):
        raise error

    monkeypatch.setattr(containment, "observe", observe)
    with pytest.raises(DaysUndone, match=rf"(?s)3 day.*{error.__name__}"):
        replay(site, own_out, workers=1, again=True)
    assert_same_rows(out, own_out, set(TABLES) - {"events"})
    assert library_of(own_out) == library_of(out)
    assert stale(site, own_out) == {"an earlier replay did not finish": 3}


@pytest.mark.services
def test_a_failure_after_a_change_of_flush_neither_doubles_nor_loses_rows(
    own_site, out, own_out, monkeypatch
):
    own_site.write_text(own_site.read_text() + "\n[stream]\nflush = 210\n")
    step = containment.step
    monkeypatch.setattr(
        containment, "step", lambda *given: step(*given) if given[3].time < START + 330 else 1 / 0
    )
    with pytest.raises(DaysUndone):
        replay(own_site, own_out, window=Span(START - 3600), workers=1)
    assert_same_rows(out, own_out)


@pytest.mark.services
def test_a_folder_that_is_away_for_a_moment(own_site, out, tmp_path, monkeypatch):
    folder, away, plain = own_site.parent / "cam2" / CLOUDY, tmp_path / "away", Store.read

    def read(store, path, *more):
        if path.endswith(f"cam1/{CLOUDY}/110200.jpg"):
            folder.rename(away)
        if path.endswith(f"cam1/{CLOUDY}/110300.jpg"):
            away.rename(folder)
        return plain(store, path, *more)

    with monkeypatch.context() as patch:
        patch.setattr(Store, "read", read)
        with pytest.raises(DaysUndone, match=rf"cam2/{CLOUDY}/110200.jpg: No such file"):
            replay(own_site, tmp_path / "out", workers=1)
    assert read_table(tmp_path / "out", "rejects").empty
    assert len(read_table(tmp_path / "out", "ticks", start="2024-04-18")) == 33
    replay(own_site, tmp_path / "out", workers=1)
    assert_same_rows(out, tmp_path / "out")


@pytest.mark.parametrize("name", ["*sunny.npz", "index.npz"])
def test_a_damaged_file_of_the_library_is_made_again(site, out, own_out, name):
    file = next(own_out.glob(f"library/*/*/*04-17/{name}"))
    file.write_bytes(file.read_bytes()[:-99])
    before = stamps(own_out)
    assert replay(site, own_out, workers=1).counts["days_skipped"] == 3
    assert (library_of(own_out), stamps(own_out)) == (library_of(out), before)
    assert (own_out / "_damaged" / file.relative_to(own_out)).exists()


@pytest.mark.services
def test_a_damaged_table_is_made_again_once_it_is_found(site, out, own_out):
    small = next(split_up(own_out).glob("points/*/*04-14/*"))
    small.write_bytes(b"")
    assert len(compact(own_out, end="2024-04-18").problems) == 1
    (compacted,) = own_out.glob("samples/*/*04-17/*")
    compacted.write_bytes(compacted.read_bytes()[:-9])
    with pytest.raises(DaysUndone, match=compacted.name):
        replay(site, own_out, window=Span(START - 86400, START - 86370), again=True, workers=1)
    assert replay(site, own_out, workers=1).counts["days_skipped"] == 1
    assert_same_rows(out, own_out)


@pytest.mark.services
def test_a_reference_that_rots_unseen_spoils_no_map(site, out, own_out):
    replay(site, own_out, workers=1)  # It notes the copies' stamps.
    for file in own_out.glob("library/*/*/*04-17/*sunny.npz"):
        was = file.stat()
        file.write_bytes(bytes(was.st_size))
        os.utime(file, ns=(was.st_atime_ns, was.st_mtime_ns))
    next(own_out.glob("motion/*/*04-18/*")).unlink()
    with pytest.raises(DaysUndone, match=r"sunny.npz"):
        replay(site, own_out, workers=1)
    assert_same_rows(out, own_out, ["maps", "nowcasts"])
    replay(site, own_out, workers=1)
    assert_same_rows(out, own_out)


def test_a_failure_outside_a_tick_leaves_the_other_days_done(site, tmp_path, monkeypatch, caplog):
    def finish(model, state, time):
        return step.finish(model, state, time) if time > START - 86400 else 1 / 0

    monkeypatch.setattr("sunfield.transforms.days.finish", finish)
    with pytest.raises(DaysUndone, match=r"1 day\(s\) are not done: demo 2024-04-14"):
        replay(site, tmp_path, window=Span(end=START - 40_000), workers=1)
    assert "Traceback" in caplog.text
    assert stale(site, tmp_path, window=Span(end=START - 40_000)) == {
        "an earlier replay did not finish": 1
    }


@pytest.mark.parametrize(
    ("where", "error", "name"),
    [
        ("run", "MemoryError", "any"),
        ("_bootstrap_inner", "MemoryError", "any"),  # Its `start` would never return.
        ("run", "RuntimeError", "run_worker"),
    ],
)
def test_a_lost_thread_ends_the_command(where, error, name):
    script = f"""
import threading
from sunfield.pipelines.processes.process import run_and_leave

class Lost(threading.Thread):
    def {where}(self):
        raise {error}

run_and_leave(lambda: (Lost(name="{name}").start(), threading.Event().wait()))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=60
    )
    assert (done.returncode, error in done.stderr) == (1, True)


def test_work_goes_on_after_any_error_but_a_stores_or_a_services():
    errors = Unavailable(), SunfieldError(), Damaged(), MemoryError(), OSError(), IndexError()
    assert [containment.is_contained(error) for error in errors] == [False] * 2 + [True] * 4
