"""Inputs that are dead, late, wrong or gone."""

import dataclasses
import re
import shutil
import time
from types import SimpleNamespace

import pytest
from kafka import KafkaAdminClient, KafkaProducer, TopicPartition

from sunfield.connectors.live import reader
from sunfield.connectors.output.ledger import Ledger
from sunfield.connectors.storage.store import Store
from sunfield.pipelines.monitor import check_health
from sunfield.pipelines.replay import DaysUndone, replay
from sunfield.products import read_table
from sunfield.schemas import messages
from sunfield.schemas.clock import DAY, Span, to_datetime
from sunfield.schemas.inputs import Frame, Readings
from sunfield.schemas.summary import KEPT, UNDONE
from sunfield.simulation.site import START

from faults import break_the_methods
from rig import PRODUCTS, wait_until
from sites import CLEAR, CLOUDY, ROOT, add_bad_files, all_rows, assert_same_rows, keep_tables


@pytest.fixture
def admin(rig):
    admin = KafkaAdminClient(bootstrap_servers=rig.brokers)
    yield admin
    admin.close()


def frame_of(rig, camera="cam1", name="110100"):
    path = f"{camera}/{CLOUDY}/{name}.jpg"
    seconds = START + 60 * int(name[2:4]) + int(name[4:])
    return Frame(camera, seconds * 10**6, (rig.site.parent / path).read_bytes(), path)


def test_dead_inputs_wrong_clocks_and_bad_messages_hold_nothing_up(on_each, tmp_path, admin):
    rig, archive = on_each, on_each.site.parent
    rig.configure(patience=1)
    good = frame_of(rig)
    ahead, behind = (frame_of(rig, camera) for camera in ("cam2", "cam3"))
    for camera in ("cam2", "cam3", "cam4"):
        shutil.rmtree(archive / camera / CLOUDY)
    (archive / f"loggers/network_{CLOUDY}.csv").unlink()
    shutil.copy(archive / f"cam1/{CLOUDY}/110100.jpg", archive / f"cam1/{CLOUDY}/230000.jpg")
    replay(rig.site, tmp_path / "replayed", workers=1)
    roomy = {"message.timestamp.type": "LogAppendTime", "max.message.bytes": str(20 << 20)}
    admin.create_topics({rig.broker.topic("frames"): {"configs": roomy}})

    job = rig.start("stream")
    rig.feed(window=Span(end=START + 75))
    rig.await_tick(job, START + 60)
    whole = messages.encode("demo", good)
    huge = KafkaProducer(bootstrap_servers=rig.brokers, max_request_size=20 << 20)
    huge.send(rig.broker.topic("frames"), whole + bytes(17 << 20)).get(60)
    huge.close()
    rig.send(
        good,
        dataclasses.replace(good, time=good.time + 1),
        b"not Avro",
        None,
        whole[:500],
        whole[:2] + bytes(8) + whole[10:],
        dataclasses.replace(good, camera="<b>cam9</b>"),
        messages.encode("elsewhere", good),
        dataclasses.replace(good, time=round(time.time() + 30 * DAY) * 10**6),
        dataclasses.replace(good, time=-(2**63)),
    )
    for k in range(5, 33, 7):
        shifts = (ahead, 30 * DAY + 15 * k), (behind, 15 * k - 30 * DAY)
        rig.send(*(dataclasses.replace(f, time=f.time + by * 10**6) for f, by in shifts))
        rig.feed(window=Span(end=START + 15 * (k + 7)))
        rig.await_tick(job, START + 15 * (k + 6) if k < 26 else START + 480)
    rig.feed()
    wait_until(lambda: all_rows(rig.out, "ticks") == all_rows(tmp_path / "replayed", "ticks"))
    job.terminate()
    assert "unknown camera" in rig.finish(job)
    assert_same_rows(tmp_path / "replayed", rig.out, PRODUCTS)

    rig.drain_without_beam()  # What leapt ahead may still be waiting to be borne out.
    rejects = rig.table("rejects")
    assert rejects.cause.value_counts().to_dict() == {
        "oversized": 1,
        "repeated": 1,
        "late": 1 + 4,
        "unreadable": 1,
        "empty": 1,
        "garbled": 1,
        "unknown-schema": 1,
        "unknown-source": 2,
        "clock": 2 + 4,
    }
    assert rejects.origin.str.fullmatch(r"\w+\.demo\.frames/0@\d+").all()
    assert_same_rows(tmp_path / "replayed", rig.out, PRODUCTS)


def test_an_archive_with_bad_files_gives_the_rejects_of_its_replay(rig, tmp_path):
    add_bad_files(rig.site)
    replay(rig.site, tmp_path / "replayed", workers=1)
    rig.feed()
    assert not rig.feed().counts
    assert sum(rig.drain_without_beam().rejects.values()) == 16
    assert_same_rows(tmp_path / "replayed", rig.out)


def test_a_frame_of_16_mb_goes_through_and_a_larger_one_is_rejected(rig, out):
    for camera, size in (("cam1", 16 << 20), ("cam2", (16 << 20) + 1)):
        path = rig.site.parent / camera / CLOUDY / "110800.jpg"
        path.write_bytes(path.read_bytes().ljust(size, b"\0"))
    rig.feed()
    rig.drain_without_beam()
    assert list(rig.table("ticks").cameras.iloc[-1]) == ["cam1", "cam3", "cam4"]
    (reject,) = rig.table("rejects").itertuples()
    assert (reject.origin, reject.cause) == (f"cam2/{CLOUDY}/110800.jpg", "oversized")


def test_what_retention_deleted_is_a_gap(rig, admin):
    rig.feed(window=Span(START, START + 60))
    rig.drain_without_beam()
    rig.feed(window=Span(START, START + 240))
    admin.delete_records({TopicPartition(rig.broker.topic("frames"), 0): 24})
    assert rig.drain_without_beam().rejects == {"gap": 1}
    assert "offsets 16 to 23" in rig.table("rejects").reason.item()
    assert list(rig.table("ticks").frames) == [4] * 4 + [0] * 2 + [4] * 10


def test_code_that_fails_gives_the_rows_of_its_replay_and_is_unwell(rig, tmp_path, monkeypatch):
    break_the_methods(monkeypatch)
    with pytest.raises(DaysUndone):
        replay(rig.site, tmp_path / "replayed", workers=1)
    rig.feed()
    summary = rig.drain_without_beam()
    assert (summary.rejects, summary.days(UNDONE)) == ({}, ["demo 2024-04-18"])
    assert_same_rows(tmp_path / "replayed", rig.out)
    running = dataclasses.replace(check_health(rig.out)[0], ended=False)
    assert running.problem == "the step failed: ZeroDivisionError: broken"


def test_a_damaged_library_stops_no_stream(rig, out):
    shutil.copytree(out / "library", rig.out / "library")
    next(rig.out.glob("library/*/*/*04-17/*sunny.npz")).write_bytes(b"PK")
    next(rig.out.glob("library/*/*/*04-14/index.npz")).write_bytes(b"")
    rig.feed(window=Span(START - 60))
    assert rig.drain_without_beam().days(UNDONE) == ["demo 2024-04-18"]
    assert list(rig.table("ticks").frames) == [4] * 33
    assert "shadow" in set(read_table(rig.out, "points", start=to_datetime(START + 60)).source)


def test_a_replay_leaves_a_live_day_to_its_stream_and_keeps_what_that_alone_had(
    rig, out, monkeypatch
):
    rig.feed()
    rig.drain_without_beam()
    shutil.rmtree(rig.site.parent / "cam3" / CLEAR)
    assert replay(rig.site, rig.out, workers=1).days(KEPT) == ["demo 2024-04-17"]
    assert_same_rows(out, rig.out)
    Ledger(Store(rig.out), "demo", "_stream").drop(f"runs/{check_health(rig.out)[0].run}-end")
    monkeypatch.setattr("sunfield.transforms.day_writer.time", SimpleNamespace(time=lambda: START))
    with pytest.raises(DaysUndone, match="a stream is writing 2024-04-18"):
        replay(rig.site, rig.out, window=Span(START), again=True, workers=1)


def test_waiting_ticks_are_read_again_when_they_do_not_fit_in_memory(rig, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_KEPT_BYTES", 50_000)
    shutil.rmtree(rig.site.parent / "cam4")
    replay(rig.site, tmp_path / "replayed", workers=1)
    rig.feed()
    rig.drain_without_beam()
    assert_same_rows(tmp_path / "replayed", rig.out)


@pytest.mark.parametrize("change", ["patience", "sensors", "period"])
def test_a_job_goes_on_after_the_site_file_has_changed(rig, out, change):
    rig.feed(window=Span(end=START + 135))
    rig.drain_without_beam()
    if change == "patience":
        rig.configure(patience=3, flush=120)
    elif change == "sensors":
        keep_tables(rig.site, lambda table: '"p3"' not in table)
    else:
        rig.site.write_text(rig.site.read_text().replace("period = 15", "period = 5", 1))
    rig.feed()
    summary = rig.drain_without_beam()
    assert summary.counts["frames"] == 4 * 24
    if change == "patience":
        assert_same_rows(out, rig.out)


def test_a_producer_written_from_the_docs_is_accepted(rig, out, monkeypatch):
    page = (ROOT / "docs/messages.md").read_text()
    code = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    assert "import avro" in code
    assert "import sunfield" not in code
    code = code.replace("localhost:9092", rig.brokers).replace(
        '"sunfield.demo', f'"{rig.prefix}.demo'
    )
    rig.broker.prepare()
    (rig.folder / "schemas").symlink_to(ROOT / "schemas")
    (rig.folder / "demo").mkdir()
    (rig.folder / "demo/archive").symlink_to(rig.site.parent)
    monkeypatch.chdir(rig.folder)
    exec(code, {})
    assert not rig.drain_without_beam().rejects
    assert list(rig.table("ticks").cameras.item()) == ["cam1"]
    assert list(rig.table("samples").value.fillna(-1)) == [912.5, -1]


def test_readings_in_any_batches_and_in_transactions(rig, out):
    rig.feed()
    inputs = [messages.decode(message.value)[1] for message in rig.messages("frames", "samples")]
    rig.prefix += "-own"
    rig.broker.prepare()
    producer = KafkaProducer(bootstrap_servers=rig.brokers, transactional_id=rig.prefix)
    producer.init_transactions()
    for commit in (False, True):
        producer.begin_transaction()
        for item in inputs:
            if isinstance(item, Readings):
                for part in (slice(4), slice(4, None)):
                    if item.times[part].size:
                        value = messages.encode("demo", item.rows(part))
                        producer.send(rig.broker.topic("samples"), value)
            else:
                producer.send(rig.broker.topic("frames"), messages.encode("demo", item))
        producer.flush()
        producer.commit_transaction() if commit else producer.abort_transaction()
    producer.close()
    rig.drain_without_beam()
    assert_same_rows(out, rig.out)
    assert rig.status()[1] == 0
