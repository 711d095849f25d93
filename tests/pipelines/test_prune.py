"""What was pruned stays away."""

import errno
import shutil
from datetime import UTC, date, datetime
from pathlib import Path

import pytest

from sunfield.connectors.output.retention import pruned_before
from sunfield.connectors.storage.store import Store
from sunfield.pipelines.compact import compact
from sunfield.pipelines.prune import prune
from sunfield.pipelines.replay import replay
from sunfield.products import open_maps, read_series
from sunfield.schemas.clock import DAY, Span
from sunfield.schemas.errors import SunfieldError
from sunfield.schemas.tables import TABLES
from sunfield.simulation.site import START

from sites import all_rows, assert_same_rows, split_up, stale, stamps, sunfield


@pytest.mark.services
def test_no_replay_makes_pruned_dates_again(own_site, out, own_out):
    compact(split_up(own_out), end="2024-04-15")
    before, options = stamps(own_out), ["--table", "maps", "--table", "nowcasts"]
    assert prune(own_out, "maps", "2024-04-18", dry_run=True)[0].dates == 2
    assert stamps(own_out) == before
    done = sunfield("prune", own_out, *options, "--before", "2024-04-18")
    assert done.stdout.startswith("demo: deleted 2 date(s) of maps before 2024-04-18: 3 file(s)")
    prune(own_out, "maps", "2024-04-15")  # It does not bring the later dates back.
    assert replay(own_site, own_out, workers=1).counts["days_skipped"] == 3

    own_site.write_text(own_site.read_text() + "\n[stream]\nflush = 600\n")
    again = sunfield("replay", own_site, "--out", own_out, "--workers", 1)
    assert "3 day(s): the site file has changed" in again.stdout
    assert "demo: maps before 2024-04-18 were pruned" in again.stdout
    for table in ("maps", "nowcasts"):
        assert all_rows(own_out, table) == all_rows(out, table, Span(START))
        assert [path.name for path in own_out.glob(f"{table}/*/*")] == ["date=2024-04-18"]
    assert_same_rows(out, own_out, set(TABLES) - {"maps", "nowcasts"})
    assert open_maps(own_out).sizes["time"] == 33


@pytest.mark.services
def test_a_prune_is_undone_for_a_day_that_was_computed_meanwhile(site, out, own_out):
    prune(own_out, "motion", "2024-04-18")
    replay(site, own_out, window=Span(START - 5 * DAY, START - 3 * DAY), again=True, workers=1)
    assert stale(site, own_out) == {}
    shutil.rmtree(own_out / "_pruned")
    assert replay(site, own_out, workers=1).counts["days_skipped"] == 1
    assert_same_rows(out, own_out)


def test_it_frees_a_full_disk(own_out, monkeypatch):
    def used():
        return sum(path.stat().st_size for path in own_out.rglob("*") if path.is_file())

    def write_bytes(path, data):
        if used() + len(data) > size:
            raise OSError(errno.ENOSPC, "No space left on device")
        return plain(path, data)

    size, plain = used(), Path.write_bytes
    monkeypatch.setattr(Path, "write_bytes", write_bytes)
    assert prune(own_out, "maps", "2024-04-18")[0].dates == 2
    assert [path.name for path in own_out.glob("maps/*/*")] == ["date=2024-04-18"]
    assert pruned_before(Store(own_out), "demo") == {"maps": date(2024, 4, 18)}


def test_a_series_outlives_its_maps_and_today_is_never_pruned(out, own_out):
    (pruned,) = prune(own_out, "maps", "2999-01-01")
    assert (pruned.dates, pruned.before) == (3, datetime.now(UTC).date())
    assert read_series(own_out, "field").equals(read_series(out, "field"))


@pytest.mark.parametrize(
    ("table", "before", "name", "words"),
    [
        ("library", "2024-04-18", None, 'no table is called "library"'),
        ("maps", "18.04.2024", None, "is not a date such as"),
        ("maps", "2024-04-18", "dmeo", 'no maps of the site "dmeo"'),
    ],
)
def test_a_mistake_deletes_nothing(own_out, table, before, name, words):
    files = stamps(own_out)
    with pytest.raises(SunfieldError, match=words):
        prune(own_out, ["maps", table], before, site=name)
    assert stamps(own_out) == files
