"""Replay, compact and prune keep each other out of a day, on a disk."""

import shutil
import threading

import pytest

from sunfield.connectors.output.day_leases import day_lease
from sunfield.connectors.storage.store import Store
from sunfield.pipelines.compact import compact
from sunfield.pipelines.prune import prune
from sunfield.schemas.clock import Day
from sunfield.simulation.site import START

from interleaving import check_interleaving, write_sites
from sites import split_up


@pytest.mark.parametrize(
    "number", [0, *(pytest.param(k, marks=pytest.mark.services) for k in range(1, 8))]
)
def test_in_any_order_and_with_kills(number, request, once, tmp_path, monkeypatch):
    folder, seed = once("writers", write_sites), 100 * request.config.getoption("seed") + number
    check_interleaving(seed, folder, shutil.copytree(folder / "old", tmp_path / "out"), monkeypatch)


def test_compact_passes_a_day_that_is_being_written_and_prune_waits_for_it(own_out):
    split_up(own_out)
    pruning = threading.Thread(target=prune, args=(own_out, "maps", "2024-04-19"))
    with day_lease(Store(own_out), "demo", Day.of(START, -3.1)).held() as out:
        done = compact(own_out, start="2024-04-17")
        assert (done.days, done.unfinished) == (1, {"another command is writing it": 1})
        pruning.start()
        while not (own_out / "_pruned").exists():
            pruning.join(0.01)
        pruning.join(0.3)
        out.write("maps/site=demo/date=2024-04-18/late.parquet", b"")
    pruning.join()
    assert not list(own_out.glob("maps/*/*"))
