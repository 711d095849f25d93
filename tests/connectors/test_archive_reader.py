"""The reader of `sunfield live`, without the step: which inputs each tick gets."""

import os
import shutil
import time
from collections import Counter

import pandas as pd
import pytest

from sunfield.connectors.archive.opening import open_archive
from sunfield.connectors.live import reader as readers
from sunfield.connectors.live.archive_reader import ArchiveReader
from sunfield.connectors.live.gate import GateState, Held, OpenTick
from sunfield.connectors.live.reader import Position
from sunfield.connectors.site.site_file import load_site
from sunfield.physics.intraday.night import morning_issues_due, night_issues
from sunfield.schemas.clock import Day
from sunfield.simulation.site import START

import trained_site
from sites import CLEAR, CLOUDY

LAST = START + 480


@pytest.fixture
def open_reader(own_site):
    def opened(position=b"", start=START, patience=0):
        text = own_site.read_text().partition("\n[stream]")[0]
        own_site.write_text(f"{text}\n[stream]\npatience = {patience}\n")
        model = load_site(own_site)
        archive = open_archive(own_site, model.site, None)
        return ArchiveReader(model, archive, Position.from_bytes(position, 15), start)

    return opened


def read(reader, until):
    """The releases up to the tick `until`. The limit only ends a test that hangs."""
    releases, limit = [], time.monotonic() + 120
    while not (releases and releases[-1].tick and releases[-1].tick.time >= until):
        assert time.monotonic() < limit
        releases += filter(None, [reader.next(0.1)])
    return releases


def frames_of(releases):
    return {f.origin: f.data for one in releases if one.tick for f in one.tick.frames}


def strays_of(releases):
    return [(stray.origin, stray.cause) for one in releases for stray in one.strays]


def on_disk(site, pattern=f"cam*/{CLOUDY}/*.jpg"):
    return {
        p.relative_to(site.parent).as_posix(): p.read_bytes() for p in site.parent.glob(pattern)
    }


def test_an_open_tick_gets_what_came_while_nothing_ran(open_reader, own_site, tmp_path):
    missing = own_site.parent / "cam2" / CLOUDY / "110800.jpg"
    missing.rename(tmp_path / "frame")
    reader = open_reader(patience=600)
    before = read(reader, LAST - 15)
    assert reader.next(0.1) is None
    assert reader.lag
    (tmp_path / "frame").rename(missing)

    after = read(open_reader(reader.stop().position), LAST)
    assert [one.tick.time for one in after if one.tick] == [LAST]
    assert frames_of(before) | frames_of(after) == on_disk(own_site)
    assert not strays_of(before + after)


def test_a_slow_step_makes_nothing_late(open_reader, own_site, tmp_path):
    missing = own_site.parent / "cam2" / CLOUDY / "110800.jpg"
    missing.rename(tmp_path / "frame")
    reader = open_reader(patience=0.2)
    read(reader, LAST - 15)
    while not reader.position.gate.ticks:
        reader._read()
    (tmp_path / "frame").rename(missing)
    time.sleep(0.5)
    assert len(read(reader, LAST)[-1].tick.frames) == 4


def test_a_file_for_a_closed_tick_is_named_once(open_reader, own_site, tmp_path):
    (late := own_site.parent / "cam2" / CLOUDY / "110100.jpg").rename(tmp_path / "frame")
    read(reader := open_reader(), LAST)
    position = reader.stop().position
    (tmp_path / "frame").rename(late)
    for expected in ([(f"cam2/{CLOUDY}/110100.jpg", "late")], []):
        reader = open_reader(position)
        releases = [*filter(None, [reader.next(0.3)]), reader.stop()]
        assert strays_of(releases) == expected
        position = releases[-1].position


def test_frames_that_wait_for_a_dead_camera_are_read_again(open_reader, own_site, monkeypatch):
    monkeypatch.setattr(readers, "_KEPT_BYTES", 0)
    shutil.rmtree(own_site.parent / "cam2")
    reader = open_reader()
    while reader._read():
        pass
    (own_site.parent / "cam1" / CLOUDY / "110100.jpg").unlink()
    releases = read(reader, LAST)
    assert frames_of(releases) == on_disk(own_site)
    assert strays_of(releases) == [(f"cam1/{CLOUDY}/110100.jpg", "gap")]


def test_it_takes_turns_with_a_stream_from_kafka(open_reader):
    gate = GateState(LAST - 30, ticks=[OpenTick(LAST - 15, 1, 1, held=[Held("frames/0", 7, 0)])])
    kafka = readers.snapshot.dumps(Position(15, 40, {"frames/0": 9}, 1, gate), 2)
    releases = read(reader := open_reader(kafka, start=0), LAST)
    assert [(one.number, one.tick.time) for one in releases] == [(40, LAST - 15), (41, LAST)]
    assert not strays_of(releases)
    left = Position.from_bytes(reader.stop().position, 15)
    assert (left.offsets, left.gate) == ({"frames/0": 7}, GateState(LAST))


def test_an_old_file_gives_its_last_line_though_that_has_no_end(open_reader, own_site):
    for path in own_site.parent.glob(f"loggers/*{CLEAR}*"):
        path.write_bytes(path.read_bytes().rstrip())
        os.utime(path, (START, START))
    releases, rows = read(open_reader(start=0), LAST), Counter()
    for readings in (r for one in releases if one.tick for r in one.tick.readings):
        rows[readings.logger] += len(readings.times)
    assert set(rows.values()) == {3 * 481}


def test_a_forecast_that_waits_for_its_tick_outlives_a_restart(open_reader, own_site, tmp_path):
    own_site.write_text(f'{own_site.read_text()}\n[[forecast]]\nid = "nwp"\nfiles = "nwp.csv"\n')
    lines = (f"2024-04-18 10:0{issue}:00,{lead},700\n" for issue in (1, 8) for lead in (0, 3600))
    (own_site.parent / "nwp.csv").write_text("time,lead,ghi\n" + "".join(lines))
    (missing := own_site.parent / "cam2" / CLOUDY / "110800.jpg").rename(tmp_path / "frame")
    releases = read(reader := open_reader(patience=600), LAST - 15)
    assert (reader.next(0.1), len(reader.position.runs)) == (None, 1)
    (tmp_path / "frame").rename(missing)
    releases += read(open_reader(reader.stop().position), LAST)
    runs = [(r.tick.time, run.time, run.late) for r in releases for run in r.tick.forecasts]
    assert runs == [(tick, tick * 10**6, 0) for tick in (START + 60, LAST)]


def test_the_mornings_ticks_come_before_each_days_first_input(tmp_path):
    text = trained_site.SITE.replace("horizon = 120", "horizon = 21600")
    text = text.replace("[stream]", "[stream]\npatience = 0")
    model = load_site(path := trained_site.write(tmp_path, text))
    reader = ArchiveReader(model, open_archive(path, model.site, None), Position(60))
    days = [Day.of(int(pd.Timestamp(f"{d} 18:00Z").timestamp()), -105) for d in trained_site.DAYS]
    night = {tick for day in days[:2] for tick in night_issues(model.site, day)}
    morning = {tick for tick in night if (tick - days[0].start) % 86400 < 43200}
    assert len(morning) > 30 and night > morning
    assert (
        night & {one.tick.time for one in read(reader, days[2].start + 40000) if one.tick}
        == morning
    )


@pytest.mark.parametrize(
    ("latest", "now", "due"),
    [
        ("06-01 02:10", "06-01 09:05", ["06-01 09:00"]),
        ("05-31 21:00", "06-01 09:05", []),  # Its link went down in the afternoon.
        ("06-01 07:00", "06-01 09:05", []),  # It logs by night, and uploads now and then.
        ("05-30 02:10", "06-01 09:05", []),
        ("06-01 02:10", "06-01 06:35", []),
    ],
)
def test_only_a_site_that_rests_by_night_gets_ticks_by_the_clock(tmp_path, latest, now, due):
    site = load_site(
        trained_site.write(tmp_path, trained_site.SITE.replace("= 120\n", "= 21600\n"))
    ).site
    latest, now, *due = (pd.Timestamp(f"2024-{text}Z").timestamp() for text in (latest, now, *due))
    assert morning_issues_due(site, latest, now) == due
