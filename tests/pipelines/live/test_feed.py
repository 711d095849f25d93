"""The feeder, against a real broker."""

import contextlib
import shutil
import threading
from collections import Counter

import pytest

from sunfield.connectors.feeding.sender import Sender
from sunfield.schemas import messages
from sunfield.schemas.clock import Span
from sunfield.schemas.errors import SunfieldError
from sunfield.schemas.inputs import Frame, Readings
from sunfield.simulation.site import START

from rig import wait_until
from sites import CLOUDY, assert_same_rows


def sent(rig):
    return [messages.decode(message.value)[1] for message in rig.messages("frames", "samples")]


def rows_sent(rig):
    return sum(len(item.times) for item in sent(rig) if isinstance(item, Readings))


@contextlib.contextmanager
def following(rig):
    stop = threading.Event()
    rig.broker.prepare()
    feeder = threading.Thread(target=rig.feed, kwargs={"follow": True, "stop": stop})
    feeder.start()
    try:
        yield
    finally:
        stop.set()
        feeder.join()


def test_it_sends_in_time_order_and_only_once(rig):
    rig.feed(window=Span(end=START + 100))
    rig.feed()
    assert "nothing new" in rig.run("feed")
    frames = [item for item in sent(rig) if isinstance(item, Frame)]
    assert [frame.time for frame in frames] == sorted(frame.time for frame in frames)
    assert len({frame.origin for frame in frames}) == len(frames) == 172
    assert rig.feed(again=True).counts["frames"] == 172
    with pytest.raises(SunfieldError, match="found no frame"):
        rig.feed(window=Span(0, 1e9))


def test_a_crash_amid_a_tick_loses_and_doubles_nothing(rig, out, monkeypatch):
    rig.configure(patience=0)
    whole = Sender.send

    def half(sender, tick, items):
        if tick == START + 60:
            send, calls = sender._producer.send, Counter()

            def failing(*arguments):
                calls["send"] += 1
                if calls["send"] > 3:
                    sender._producer.flush()
                    raise KeyboardInterrupt
                return send(*arguments)

            sender._producer.send = failing
        whole(sender, tick, items)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Sender, "send", half)
        rig.feed()
    rig.feed()
    rig.drain_without_beam()
    assert_same_rows(out, rig.out)


def test_it_follows_uploads_and_waits_for_their_second_halves(rig, out, tmp_path):
    rig.configure(patience=600)
    archive, later = rig.site.parent, tmp_path / "later"
    later.mkdir()
    for camera in archive.glob("cam*"):
        shutil.move(camera / CLOUDY, later / camera.name)
    logs = {path: path.read_bytes() for path in archive.glob(f"loggers/*{CLOUDY}*")}
    for path, data in logs.items():
        path.write_bytes(data[:30])  # Half a header.
    with following(rig):
        wait_until(lambda: rows_sent(rig) == 4 * 481)
        for path, data in logs.items():
            with path.open("ab") as file:
                file.write(data[30 : data.index(b"11:01:40") + 14])  # Half a number.
        slow = (later / "cam2/110100.jpg").read_bytes()
        (later / "cam2/110100.jpg").write_bytes(slow[:2000])
        for camera in later.iterdir():
            camera.rename(archive / camera.name / CLOUDY)
        wait_until(lambda: len(rig.messages("frames")) == 172 - 29)
        wait_until(lambda: rows_sent(rig) == 4 * 481 + 2 * 100)

        with (archive / "cam2" / CLOUDY / "110100.jpg").open("ab") as file:
            file.write(slow[2000:])
        for path, data in logs.items():
            path.write_bytes(data[:500])  # Uploaded again from its start.
        wait_until(lambda: len(rig.messages("frames")) == 172)
        for path, data in logs.items():
            path.write_bytes(data)
        wait_until(lambda: rows_sent(rig) == 6 * 481)
    with following(rig):
        shutil.copy(
            archive / "cam1" / CLOUDY / "110100.jpg", archive / "cam1" / CLOUDY / "230000.jpg"
        )
        wait_until(lambda: len(rig.messages("frames")) == 173)
    rig.drain_without_beam()
    assert_same_rows(out, rig.out, span=Span(end=START + 3600))
    assert not len(rig.table("rejects"))


def test_a_frame_that_stays_cut_off_does_not_stop_its_camera(rig):
    rig.configure(patience=1)
    (rig.site.parent / "cam2" / CLOUDY / "110100.jpg").write_bytes(b"\xff\xd8 and no more")
    with following(rig):
        wait_until(lambda: len(rig.messages("frames")) == 172)
    assert sum(item.data.endswith(b"no more") for item in sent(rig) if isinstance(item, Frame)) == 1
