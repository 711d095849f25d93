"""Compacting beside a stream, before it goes on, and in buckets."""

import signal

import pyarrow.dataset as ds
import pytest

from sunfield.connectors.storage.store import Store
from sunfield.pipelines.compact import compact
from sunfield.pipelines.prune import prune
from sunfield.products import open_maps, read_series
from sunfield.schemas.clock import Span
from sunfield.schemas.tables import TABLES
from sunfield.simulation.site import START

from rig import upload, wait_until
from sites import all_rows, assert_same_rows


def count_rows(out):
    """As a reader without sunfield counts them."""
    return {
        table: ds.dataset(out / table).count_rows() for table in TABLES if (out / table).exists()
    }


def test_beside_a_running_stream(on_prism, out):
    rig, days = on_prism, []
    rig.configure(patience=2)
    rig.feed()
    job = rig.start("stream")
    wait_until(lambda: (rig.out / "ticks").exists())

    def caught_up():
        days.append(compact(rig.out).days)
        return sum(days) == 2 and all_rows(rig.out, "metrics") == all_rows(out, "metrics")

    wait_until(caught_up)
    assert compact(rig.out).unfinished == {"a stream has not passed it": 1}
    job.send_signal(signal.SIGINT)
    rig.finish(job)
    assert compact(rig.out).days == 1
    assert_same_rows(out, rig.out)


def test_a_stream_goes_on_within_a_compacted_day_or_writes_it_again(rig, out):
    rig.feed(window=Span(end=START + 128))
    rig.drain_without_beam()
    assert compact(rig.out).days == 3
    rig.feed()
    for _ in range(2):
        rig.drain_without_beam()
        assert_same_rows(out, rig.out)
        assert count_rows(rig.out) == count_rows(out)
        compact(rig.out)
        Store(rig.out).delete_folder("_stream")


@pytest.mark.parametrize("kind", ["s3", "gcs"])
def test_in_a_bucket(request, kind, out, loose_out):
    url = upload(loose_out, request.getfixturevalue(kind))
    assert prune(url, "maps", "2024-04-15")[0].files == 2
    assert compact(url, start="2024-04-18", workers=2).days == 1
    assert len(Store(url).list("nowcasts/site=demo/date=2024-04-18")) == 1
    assert_same_rows(out, url, ["nowcasts", "samples"])
    assert open_maps(url).identical(open_maps(out, start="2024-04-15"))
    assert read_series(url, "field").equals(read_series(out, "field"))
