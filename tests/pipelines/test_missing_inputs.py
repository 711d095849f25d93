"""Inputs that have left the archive take no results with them."""

import shutil

import pytest

from sunfield.pipelines.compact import compact
from sunfield.pipelines.prune import prune
from sunfield.pipelines.replay import NothingToProcess, replay
from sunfield.products import read_table
from sunfield.schemas.clock import DAY, Span
from sunfield.schemas.summary import KEPT
from sunfield.schemas.tables import TABLES
from sunfield.simulation.site import START

from sites import CLEAR, CLOUDY, STATION, all_rows, assert_same_rows, stale, stamps, write_site

CLEAR_DAY = Span(START - 1.5 * DAY, START - 0.4 * DAY)


def delete(site, pattern):
    for path in list(site.parent.glob(pattern)):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def files(out):
    return stamps(out) | {path: path.stat().st_mtime_ns for path in out.glob("library/**/*.npz")}


@pytest.mark.parametrize("history", ["replayed", "streamed or older", "ticks pruned"])
def test_old_frames_are_deleted_and_the_logger_files_stay(own_site, own_out, history):
    if history == "streamed or older":
        shutil.rmtree(own_out / "_replay/site=demo/inputs")
        compact(own_out)
    elif history == "ticks pruned":
        prune(own_out, "ticks", "2025-01-01")
    before = files(own_out)
    delete(own_site, f"cam*/{CLEAR}")
    assert stale(own_site, own_out) == {}
    for _ in range(2):
        summary = replay(own_site, own_out, workers=1)
        assert (summary.days(KEPT), summary.counts["days_skipped"]) == (["demo 2024-04-17"], 2)
        assert 'lacks camera "cam1" in 5 of 5 tick(s) of 2024-04-17' in summary.findings[-1]
        assert files(own_out) == before


@pytest.mark.services
def test_they_are_made_anew_when_the_user_asks(own_site, own_out, tmp_path):
    delete(own_site, f"cam*/{CLEAR}")
    assert replay(own_site, own_out, window=CLEAR_DAY, again=True, workers=1).days(KEPT) == []
    assert set(read_table(own_out, "maps", start="2024-04-17", end="2024-04-18").source) == {
        "network"
    }
    assert not list(own_out.glob("library/*/*/*04-17/*sunny.npz"))


@pytest.mark.services
def test_all_of_a_days_inputs_are_gone(own_site, out, own_out):
    delete(own_site, f"**/*{CLEAR}*")
    before = files(own_out)
    assert replay(own_site, own_out, workers=1).days(KEPT) == ["demo 2024-04-17"]
    assert files(own_out) == before
    with pytest.raises(NothingToProcess):
        replay(own_site, own_out, window=CLEAR_DAY, again=True, workers=1)
    assert read_table(own_out, "samples", start="2024-04-17", end="2024-04-18").empty
    assert_same_rows(out, own_out, ["samples"], Span(START - 60))


def test_an_archive_that_is_not_mounted_deletes_nothing_even_with_again(own_site, own_out):
    delete(own_site, "**/*2024*")
    before = files(own_out)
    with pytest.raises(NothingToProcess) as caught:
        replay(own_site, own_out, again=True, workers=1)
    assert (len(caught.value.summary.days(KEPT)), files(own_out)) == (3, before)


@pytest.mark.services
def test_frames_that_come_back_find_their_day_current(own_site, own_out, tmp_path):
    (folder := own_site.parent / "cam2" / CLOUDY).rename(tmp_path / "away")
    assert replay(own_site, own_out, workers=1).days(KEPT) == ["demo 2024-04-18"]
    (tmp_path / "away").rename(folder)
    assert replay(own_site, own_out, workers=1).counts["days_skipped"] == 3


class Logged:
    """A station whose one file holds a reading for each of these minutes after 18:00."""

    def __init__(self, folder):
        self.folder, self.out = folder, folder / "out"
        self.site = write_site(folder, f"{STATION}\n[maps]\nsize = 40\n[nowcasts]\nhorizon = 0\n")

    def replay(self, minutes=(), **options):
        if minutes:
            rows = (f"2024-06-15 {18 + k // 60}:{k % 60:02}:00,{800 + k}" for k in minutes)
            (self.folder / "log.csv").write_text("\n".join(["time,GHI", *rows, ""]))
        return replay(self.site, self.out, workers=1, **options)

    def edit(self, old, new):
        self.site.write_text(self.site.read_text().replace(old, new))

    @property
    def values(self):
        return list(read_table(self.out, "samples").value - 800)


@pytest.mark.parametrize("first", [{}, {"samples_only": True}])
def test_a_file_that_drops_its_oldest_rows_as_it_grows(tmp_path, first):
    station = Logged(tmp_path)
    station.replay(range(12), **first)
    for minutes in (range(7, 23), range(20, 31)):
        assert station.replay(minutes).days(KEPT) == ["station 2024-06-15"]
        assert station.values == list(range(minutes.stop))


def test_a_corrected_zone_or_an_end_is_no_missing_input(tmp_path):
    station = Logged(tmp_path)
    station.replay(range(12))
    station.edit('timezone = "UTC"', 'timezone = "+12:00"')  # They move to the day before.
    assert station.replay().days(KEPT) == []
    assert list(read_table(station.out, "samples").time.dt.hour) == [6] * 12
    station.edit('quantity = "ghi"', 'quantity = "ghi"\nend = 2024-06-15T06:05:00Z')
    assert station.replay(range(5)).days(KEPT) == []


@pytest.mark.parametrize("flush", [60, 420, 3600])
def test_screening_after_a_change_of_flush_gives_each_reading_once(tmp_path, flush):
    station = Logged(tmp_path)
    station.replay(range(70))
    others = {table: all_rows(station.out, table) for table in set(TABLES) - {"samples"}}
    station.edit("[maps]", f"[stream]\nflush = {flush}\n[maps]")
    station.replay(samples_only=True)
    assert station.values == list(range(70))
    assert others == {table: all_rows(station.out, table) for table in others}
