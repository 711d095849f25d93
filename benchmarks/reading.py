"""One cell's series against all of a day's tiles."""

import time
from collections.abc import Callable
from pathlib import Path

import pyarrow.parquet as pq

from sunfield.connectors.output.parquet_sink import DaySink
from sunfield.connectors.site.site_file import load_site
from sunfield.connectors.storage.store import Store
from sunfield.physics.loop.step import Products
from sunfield.products import open_maps, read_series
from sunfield.schemas.clock import Day, Span

TICKS = 2880


def _wall(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def series(site: Path, replayed: Path, out: Path) -> tuple[float, float]:
    """Seconds for all bands of one cell, and for all tiles, on a day of `replayed` shadow maps."""
    model, maps = load_site(site), open_maps(replayed, "shadow")
    place, period = model.site.site, model.site.maps.period
    day = Day.of(int(maps.indexes["time"][0].timestamp()), place.longitude)
    bands = {name: maps[name].to_numpy().astype("i2") for name in model.bands}
    bands["flags"] = maps.flags.to_numpy()
    sink = DaySink(Store(out), model, day, Span())
    for tick in range(TICKS):
        own = {name: values[tick % len(values)] for name, values in bands.items()}
        sink.add(Products(day.start + 6 * 3600 + tick * period, {"shadow": own}, {}))
    sink.close()

    def one() -> None:
        assert len(read_series(out, (place.latitude, place.longitude))) == TICKS

    def everything() -> None:
        for path in out.glob("maps/*/*/*.parquet"):
            pq.read_table(path)

    return min(_wall(one) for _ in range(3)), min(_wall(everything) for _ in range(3))
