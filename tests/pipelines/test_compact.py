"""Compacting keeps the rows, whatever happens meanwhile or afterwards."""

import contextlib
import itertools
import json
import shutil
import time
from collections import Counter

import numpy as np
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

from sunfield.connectors.live.checkpoint import Checkpoint, save_checkpoint
from sunfield.connectors.output import compaction, tile_index
from sunfield.connectors.output.day_notes import DayNote
from sunfield.connectors.output.ledger import Ledger
from sunfield.connectors.output.parquet_sink import LiveSink, StraySink
from sunfield.connectors.site.site_file import load_site
from sunfield.connectors.storage.store import Store
from sunfield.physics.loop.step import Products
from sunfield.pipelines.compact import compact
from sunfield.pipelines.replay import replay
from sunfield.products import open_maps, open_nowcasts, read_series, read_table
from sunfield.schemas.clock import DAY, Day, Span, to_datetime
from sunfield.schemas.inputs import Reject
from sunfield.schemas.tables import TABLES, rows
from sunfield.simulation.site import START

from sites import STATION, all_rows, assert_same_rows, stamps, sunfield, write_site

MIDNIGHT = START // DAY * DAY + DAY
"""In UTC, which is in the afternoon of the station's day."""


@pytest.fixture
def own_out(loose_out, tmp_path):
    """In small files, which there is something to compact of."""
    return shutil.copytree(loose_out, tmp_path / "out")


class Station:
    """Writes maps and points as a stream does. Each value tells its tick."""

    def __init__(self, folder, extra=""):
        self.out = folder / "out"
        self.model = load_site(write_site(folder, f"{STATION}\n[maps]\nsize = 700\n{extra}"))

    def write(self, ticks, plus=0):
        day = Day.of(ticks[0], self.model.site.site.longitude)
        sink = LiveSink(Store(self.out), self.model, day)
        for tick in ticks:
            value = np.full(self.model.grid.shape, tick % 7200 // 15 + plus, np.int16)
            bands = dict.fromkeys(self.model.bands, value) | {"flags": np.uint8(value * 0)}
            own = rows(
                "points", time=[tick * 10**6] * 2, point=["b", "a"], value=float(value[0, 0])
            )
            sink.add(Products(tick, {"network": bands}, {"points": [own]}))
        sink.flush()
        return self

    def read(self):
        corner = open_maps(self.out).dni[:, -1, -1].to_numpy().tolist()
        return all_rows(self.out, "maps"), all_rows(self.out, "points"), corner


@pytest.mark.services
def test_the_same_rows_in_the_same_folders_and_replay_knows_it(site, out, own_out):
    lazy = open_maps(own_out, start="2024-04-18")
    done = sunfield("compact", own_out, "--workers", 2)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith("compacted 3 day(s)")
    folders = Counter(path.parent.relative_to(own_out) for path in own_out.rglob("*.parquet"))
    assert folders == {path.parent.relative_to(out): 1 for path in out.rglob("*.parquet")}
    assert_same_rows(out, own_out)
    assert lazy.identical(open_maps(out, start="2024-04-18"))  # Its files have gone meanwhile.
    assert open_nowcasts(own_out).identical(open_nowcasts(out))
    assert read_series(own_out, "field").equals(read_series(out, "field"))
    assert_same_rows(out, own_out, span=Span(START + 130, START + 400))

    before = stamps(own_out)
    assert replay(site, own_out, workers=1).counts["days_skipped"] == 3
    assert compact(own_out).files == 0
    assert stamps(own_out) == before


@pytest.mark.services
def test_a_window_or_other_input_replaces_a_compacted_days_rows(own_site, out, own_out):
    compact(own_out)
    frame = own_site.parent / "cam1/20240418/110300.jpg"
    whole = frame.read_bytes()
    frame.write_bytes(b"")
    replay(own_site, own_out, window=Span(START + 170, START + 200), workers=1)
    assert len(read_table(own_out, "rejects")) == 1
    assert_same_rows(out, own_out, span=Span(end=START + 170), tables=set(TABLES) - {"metrics"})
    assert_same_rows(out, own_out, span=Span(START + 200))
    compact(own_out)
    frame.write_bytes(whole)
    replay(own_site, own_out, workers=1)
    assert_same_rows(out, own_out)
    for table in ("maps", "points", "samples"):  # Nor does any other reader see a row twice.
        assert ds.dataset(own_out / table).count_rows() == ds.dataset(out / table).count_rows()


@pytest.mark.parametrize("then_a_stream", [False, True])
def test_it_may_be_killed_after_any_change(tmp_path, monkeypatch, then_a_stream):
    """The stream splits the day up again, and is killed in its turn."""
    ticks = range(MIDNIGHT - 600, MIDNIGHT + 300, 150)
    station = Station(tmp_path).write(ticks)
    expected, start = station.read(), tmp_path / "start"
    if then_a_stream:
        compact(station.out)
    shutil.copytree(station.out, start)

    def dying(change, left):
        def changed(*arguments):
            change(*arguments)
            if not next(left):
                raise KeyboardInterrupt

        return changed

    for changes in itertools.count():
        shutil.rmtree(station.out)
        shutil.copytree(start, station.out)
        left, killed = itertools.count(changes, -1), True
        with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
            for name in ("publish", "delete"):
                patch.setattr(Store, name, dying(getattr(Store, name), left))
            station.write(ticks[3:5]) if then_a_stream else compact(station.out)
            killed = False
        assert station.read() == expected
        compact(station.out)
        assert station.read() == expected
        assert len(list(station.out.rglob("*.parquet"))) == 4
        if not killed:
            break
    assert changes > 9


@pytest.mark.parametrize("moment", ["staging", "publish", "delete"])
def test_rows_that_are_written_meanwhile_are_kept(tmp_path, monkeypatch, moment):
    """Even by a writer that takes no lease, as an earlier release's does."""
    (tmp_path / "plain").mkdir()
    ticks, late = range(START, START + 900, 60), [START + 15, START + 60]
    expected = Station(tmp_path / "plain").write(ticks).write(late, plus=1).read()
    station, plain, once = Station(tmp_path).write(ticks), getattr(Store, moment), [late]
    monkeypatch.setattr("sunfield.pipelines.compact.prepare_out", lambda out: None)

    def interrupted(*arguments):
        result = plain(*arguments)
        if once:
            station.write(once.pop(), plus=1)
        return result

    monkeypatch.setattr(Store, moment, interrupted)
    compact(station.out)
    assert (once, station.read()) == ([], expected)


@pytest.mark.parametrize(
    "read", [lambda out: all_rows(out, "maps"), lambda out: open_maps(out).dni]
)
def test_a_reader_whose_files_go_after_it_has_listed_them(tmp_path, monkeypatch, read):
    station = Station(tmp_path).write(range(START, START + 900, 60))
    expected, once = read(station.out), [compact]

    def listed(*arguments):
        found = compaction.list_folder(*arguments)
        if once:
            assert once.pop()(station.out).merged == 2
        return found

    monkeypatch.setattr("sunfield.products.catalogue.list_folder", listed)
    np.testing.assert_equal(np.array(read(station.out), object), np.array(expected, object))
    assert not once


def test_a_day_that_may_still_be_written_is_left_alone(tmp_path):
    station, now = Station(tmp_path), int(time.time()) // 15 * 15
    for tick in (START - 2 * DAY, START - DAY, START, now):
        station.write([tick])
    store, late = Store(station.out), Reject((START - 2 * DAY) * 10**6, "a", "late", "too late")
    StraySink(store, station.model).write([late])
    DayNote(begun=True).save(Ledger(store, "station"), Day.of(START - DAY, -105.18))
    Ledger(store, "station", "_stream").put("owner", run="a")
    save_checkpoint(store, "station", Checkpoint(tick=START))
    done = compact(station.out)
    assert (done.days, done.merged) == (1, 2)
    assert done.unfinished == dict.fromkeys(
        ["a replay has begun it", "a stream has not passed it", "it is not over"], 1
    )
    Ledger(store, "station", "_stream").put("runs/a-end", counts={})
    assert compact(station.out).merged == 3
    StraySink(store, station.model).write([late])
    assert ds.dataset(station.out / "rejects").count_rows() == 1


@pytest.mark.services
def test_a_new_plane_within_a_day_a_foreign_file_and_a_damaged_one(tmp_path):
    Station(tmp_path).write([START])
    station = Station(tmp_path, '[[plane]]\nid = "p"\ntilt = 9\nazimuth = 0').write([START + 600])
    damaged = next(station.out.glob("points/*/*/*"))
    damaged.write_bytes(damaged.read_bytes()[:-9])
    (notes := next(station.out.glob("maps/*/*")) / "notes.txt").touch()
    done = sunfield("compact", station.out)
    assert (done.returncode, done.stderr.count(damaged.name)) == (1, 1)
    assert (len(list(damaged.parent.iterdir())), len(list(notes.parent.iterdir()))) == (2, 2)
    assert notes.exists()
    np.testing.assert_array_equal(open_maps(station.out).gti_p[:, 0, 0], [np.nan, 40])


def test_a_file_that_was_deleted_before_is_still_made_again(site, out, own_out):
    next(own_out.glob("motion/*/*04-14/*")).unlink()
    compact(own_out)
    assert replay(site, own_out, workers=1).counts["days_skipped"] == 2
    assert_same_rows(out, own_out, ["motion"])


def test_a_place_or_a_moment_needs_few_row_groups(out, own_out, monkeypatch):
    monkeypatch.setattr(compaction, "_LEAST_ROWS", 1)
    monkeypatch.setattr(compaction, "_TILE_GROUP", 1)
    compact(own_out)
    assert_same_rows(out, own_out, ["maps", "nowcasts", "points"])
    assert open_nowcasts(own_out).identical(open_nowcasts(out))
    for table, wanted, share in (
        ("points", (ds.field("point") == "field") & (ds.field("lead") == 0), 0.02),
        ("samples", ds.field("sensor") == "p1", 0.06),
        ("nowcasts", ds.field("time") == to_datetime(START + 60), 0.12),
    ):
        (file,) = ds.dataset(max((own_out / table).glob("*/*"))).get_fragments()
        needed = sum(group.num_rows for group in file.subset(wanted).row_groups)
        assert 0 < needed < share * file.count_rows()


def test_opening_reads_the_index_and_no_file(out, own_out, tmp_path, monkeypatch):
    expected = open_maps(out).time
    compact(own_out)
    copy = shutil.copytree(own_out, tmp_path / "copy", copy_function=shutil.copy)
    with monkeypatch.context() as patch:
        patch.setattr(pq, "ParquetFile", None)
        for folder in (out, own_out, copy):
            assert open_maps(folder).time.equals(expected)
    for note, text in zip(sorted(copy.glob("_index/*/maps/*")), ["", "[]", "{}"], strict=True):
        note.write_text(text)
    assert open_maps(copy).time.equals(expected)
    compact(copy)
    assert all(json.loads(note.read_text())["files"] for note in copy.glob("_index/*/maps/*"))


def test_times_survive_the_index():
    rng = np.random.default_rng(0)
    for count in (1, 2, 50, 500):
        times = START * 10**6 + np.cumsum(rng.choice([15, 15, 15, 45], count)) * 10**6
        np.testing.assert_array_equal(tile_index.from_runs(tile_index.to_runs(times)), times)
