"""Replays of many days and sites: the listing, the plan and the progress."""

import shutil
from collections import Counter

import pytest

from sunfield.connectors.archive import Archive
from sunfield.connectors.output.listings import Listings
from sunfield.connectors.site.site_file import read_site
from sunfield.connectors.storage.store import Store
from sunfield.pipelines.cli.terminal import describe_replay
from sunfield.pipelines.processes.progress import status_of
from sunfield.pipelines.replay import replay
from sunfield.schemas.clock import Day, Span
from sunfield.schemas.errors import UsageError
from sunfield.simulation.site import PLACE, START
from sunfield.transforms.plan import Task, make_plan

from sites import CLOUDY, all_rows, sunfield

DAY = Day.of(START, PLACE.longitude)


@pytest.mark.services
def test_two_sites_on_two_workers_get_the_rows_of_each_alone(own_site, tmp_path, out):
    archives, other = tmp_path / "archives", own_site.with_name("other.toml")
    other.write_text(own_site.read_text().replace('id = "demo"', 'id = "other"'))
    shutil.copytree(own_site.parent, archives / "demo")
    last_day = shutil.ignore_patterns(f"*{CLOUDY}*")
    shutil.copytree(own_site.parent, archives / "other", ignore=last_day)
    where = "--archive", archives / "{site}", "--out", tmp_path / "out"
    done = sunfield("replay", own_site, other, *where, "--workers", 2)
    assert (done.returncode, done.stderr) == (0, "")
    for table in ("maps", "motion", "samples"):
        both = all_rows(tmp_path / "out", table)
        own, others = ([r[:-1] for r in both if name in r[-1]] for name in ("demo", "other"))
        assert own == [row[:-1] for row in all_rows(out, table)]
        assert others == [row[:-1] for row in all_rows(out, table, Span(end=DAY.start))] != []


def test_a_site_may_be_given_once(site, tmp_path):
    with pytest.raises(UsageError, match='"demo" has 2'):
        replay([site, site], tmp_path)


def test_a_replay_lists_each_folder_of_frames_once_and_tells_how_far_it_is(
    own_site, tmp_path, monkeypatch
):
    listed, told, plain = Counter(), [], Store.list

    def counting(store, path=""):
        listed[store.locate(path)] += 1
        return plain(store, path)

    monkeypatch.setattr(Store, "list", counting)
    replay(own_site, tmp_path / "out", workers=1, status=told.append)
    assert {listed[str(folder)] for folder in own_site.parent.glob("cam*/2024*")} == {1}
    assert (told[-1].done, told[-1].days, told[-1].share) == (3, 3, pytest.approx(1))
    assert [status.share for status in told] == sorted(status.share for status in told)
    assert not list((tmp_path / "out/_replay").glob("*/runs/*"))


@pytest.mark.parametrize("left", [None, b"", b"not gzip"])
def test_a_lost_list_of_frames_is_made_again(site, tmp_path, left):
    archive = Archive(Store(site.parent), read_site(site))
    listings, frames = Listings(Store(tmp_path), "demo", archive), archive.frames_of(DAY)
    ((day, listing),) = listings.save(frames)
    assert listings.load(day, [listing]) == frames != []
    path = next(tmp_path.rglob(listing.name))
    path.unlink() if left is None else path.write_bytes(left)
    assert listings.load(day, [listing]) == frames


def test_days_are_shared_out_by_their_work():
    works = [900, 100, 400, 400, 1]
    plan = make_plan([Task("a", k, work, True) for k, work in enumerate(works)], 2)
    loads = Counter()
    for (_, k), (_, lane) in plan.lanes.items():
        loads[lane] += works[k]
    assert sorted(loads.values()) == [900, 901]
    assert plan.last == {"a": 4}


def test_the_time_left_leaves_out_the_days_that_were_skipped():
    plan, skipped = {"planned": 1000, "planned_days": 10}, {"skipped": 500, "days": 5}
    assert status_of([skipped], 5) is None
    assert describe_replay(status_of([plan, skipped], 5)) == "5 of 10 days"
    status = status_of([plan, skipped, {"worked": 100, "days": 1}, {"worked": 100}], 1800)
    assert status.share == 0.7
    assert describe_replay(status) == "6 of 10 days, 4.0 days an hour, 0:45:00 left"
