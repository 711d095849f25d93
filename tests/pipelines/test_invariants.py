"""The promises of docs/architecture.md: causal, idempotent, and nothing vanishes."""

import shutil
import signal
import subprocess
import time

import cv2
import pandas as pd
import pyarrow.parquet as pq
import pytest

from sunfield.pipelines.replay import replay
from sunfield.products.tables import read_table
from sunfield.schemas.clock import Span
from sunfield.schemas.tables import TABLES
from sunfield.simulation.scoring import score
from sunfield.simulation.site import START

from sites import CLEAR, CLOUDY, COMMAND, SMALL, all_rows, assert_same_rows, keep_tables, sunfield


def test_later_input_changes_no_earlier_product(own_site, tmp_path, out):
    for frame in own_site.parent.glob(f"cam*/{CLOUDY}/*"):
        if frame.stem > "110400":
            frame.unlink()
    for log in own_site.parent.glob(f"loggers/*{CLOUDY}*"):
        data = log.read_bytes()
        log.write_bytes(data[: data.rindex(b"\n", 0, data.index(b"11:04:08")) + 1])
    replay(own_site, tmp_path / "out", workers=1)
    assert_same_rows(out, tmp_path / "out", set(TABLES) - {"metrics"}, Span(end=START + 241))


def test_validation_sensors_change_no_product(own_site, tmp_path, out):
    keep_tables(own_site, lambda table: '"validation"' not in table)
    replay(own_site, tmp_path / "out", workers=1)
    assert_same_rows(out, tmp_path / "out", ["maps", "motion"])


@pytest.mark.services
def test_a_rerun_redoes_only_what_changed(own_site, tmp_path, out):
    def skipped():
        return replay(own_site, tmp_path / "out", workers=1).counts.get("days_skipped", 0)

    frame = own_site.parent / "cam1" / CLOUDY / "110100.jpg"
    whole = frame.read_bytes()
    frame.write_bytes(whole[:999])
    assert skipped() == 0
    assert len(read_table(tmp_path / "out", "rejects")) == 1
    assert skipped() == 3
    frame.write_bytes(whole)
    assert skipped() == 2
    assert_same_rows(out, tmp_path / "out")  # The reject has gone, too.
    next((tmp_path / "out/motion").glob("*/*04-14/*")).unlink()
    assert skipped() == 2
    shutil.rmtree(own_site.parent / "cam1" / CLEAR)
    assert skipped() == 2  # The clear day is kept, and so is what it gives the cloudy one.
    assert_same_rows(out, tmp_path / "out")


@pytest.mark.services
def test_another_span_of_files_leaves_no_duplicates(own_site, tmp_path, out):
    shutil.copytree(out, tmp_path / "out")
    own_site.write_text(own_site.read_text() + "\n[stream]\nflush = 210\n")
    assert "days_skipped" not in replay(own_site, tmp_path / "out", workers=1).counts
    assert_same_rows(out, tmp_path / "out")


@pytest.mark.services
def test_a_window_gets_the_rows_of_the_whole_day_and_keeps_the_others(site, tmp_path, out):
    window = Span(START + 130, START + 400)
    replay(site, tmp_path / "out", window=window, workers=1)
    for table in set(TABLES) - {"metrics"}:
        same = all_rows(tmp_path / "out", table) == all_rows(out, table, window)
        assert same, table
    for rest in (Span(START + 300), Span(end=START + 130)):
        replay(site, tmp_path / "out", window=rest, workers=1)
    assert_same_rows(out, tmp_path / "out")


@pytest.mark.services
def test_days_replayed_one_by_one_share_the_library(own_site, tmp_path, out):
    for date in ("14", "17", "18"):
        for path in own_site.parent.glob(f"*/*202404{date}*"):
            target = tmp_path / date / path.relative_to(own_site.parent)
            target.parent.mkdir(parents=True, exist_ok=True)
            path.rename(target)
        replay(own_site, tmp_path / "out", archive=tmp_path / date)
    assert_same_rows(out, tmp_path / "out")


@pytest.mark.services
@pytest.mark.parametrize(
    ("workers", "until"),
    [(1, "library/*/*/*/*"), (2, "maps/*/*04-14/*")],
)
def test_a_killed_replay_run_again_gives_the_same_rows(site, tmp_path, out, workers, until):
    target = tmp_path / "out"
    arguments = ["replay", str(site), "--out", str(target), "--workers", str(workers)]
    with subprocess.Popen([*COMMAND, *arguments], stdout=subprocess.PIPE) as process:
        while not any(target.glob(until)):
            assert process.poll() is None
            time.sleep(0.005)
        process.kill()
        process.communicate(timeout=30)  # Returns once the workers have let go of the pipe, too.
    assert process.returncode == -signal.SIGKILL
    assert len(list(target.rglob("*.parquet"))) < len(list(out.rglob("*.parquet")))
    for path in target.rglob("*.parquet"):
        assert pq.read_table(path).num_rows
    again = sunfield(*arguments)
    assert (again.returncode, again.stderr) == (0, "")
    assert_same_rows(out, target)


def test_bad_input_is_rejected_with_a_reason_and_the_run_goes_on(own_site, tmp_path):
    frames = own_site.parent / "cam1" / CLOUDY
    (frames / "110100.jpg").write_bytes((frames / "110100.jpg").read_bytes()[:3000])
    (frames / "110130.jpg").write_bytes(b"")
    cv2.imwrite(frames / "110200.jpg", cv2.imread(frames / "110200.jpg")[::2, ::2])
    cv2.imwrite(frames / "110230.jpg", cv2.imread(frames / "110230.jpg")[:200])
    shutil.copy(frames / "110300.jpg", frames / "110301.jpg")
    shutil.copy(frames / "110330.jpg", frames / "110345.jpg")
    shutil.copy(frames / "110400.jpg", frames / "116100.jpg")
    shutil.copy(frames / "110400.jpg", frames / "230000.jpg")
    shutil.copytree(
        frames,
        frames.with_name("19700101"),
        ignore=shutil.ignore_patterns("110[1-9]*", "1100[1-9]*", "116*", "23*"),
    )
    log = own_site.parent / "loggers" / f"stations_{CLOUDY}.dat"
    data = log.read_bytes().replace(b'"2024-04-18 11:01:07"', b"\xff\xfe#")
    log.write_bytes(data.replace(b"2024-04-18 11:02:1", b"2024-04-18 14:02:1"))

    done = sunfield("replay", own_site, "--out", tmp_path / "out", "--workers", "1")
    assert done.returncode == 0
    assert "rejected 19 input(s)" in done.stderr
    rejects = read_table(tmp_path / "out", "rejects")
    assert dict(zip(rejects.origin.str.split("/").str[-1], rejects.cause, strict=True)) == {
        "110100.jpg": "truncated",
        "110130.jpg": "empty",
        "110200.jpg": "wrong-size",
        "110230.jpg": "wrong-size",
        "110301.jpg": "repeated",
        "110345.jpg": "repeated",
        "116100.jpg": "clock",
        "110000.jpg": "clock",
        f"{log.name}:72": "garbled",
        **{f"{log.name}:{line}": "clock" for line in range(135, 145)},
    }
    assert (rejects.reason.str.len() > 10).all()
    ticks = read_table(tmp_path / "out", "ticks")[["frames", "frames_night", "samples"]].sum()
    files = len(list(own_site.parent.rglob("*.jpg")))
    assert list(ticks) == [files - 9, 1, 3 * 481 * 18 - 11 * 9]
    assert score(SMALL, tmp_path / "out", "shadow")["dni"] < 12
    assert read_table(tmp_path / "out", "samples").time.max() < pd.Timestamp("2024-04-18 11:00Z")
