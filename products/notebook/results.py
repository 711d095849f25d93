"""Ticks' products in memory, as the Datasets and DataFrames that the stored tables give."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from ...physics.loop.step import Products
from ...physics.model import SiteModel
from ...physics.results import Bands
from ...schemas.arrays import Array, IntArray
from ...schemas.clock import MICRO
from ...schemas.errors import UsageError
from ...schemas.flags import CellFlag
from ...schemas.tables import FUSED, TILED, table_schema
from ..catalogue import check_table
from ..datasets import to_dataset
from ..map_stack import Layout, NoMaps, Stack, best_first


@dataclass(frozen=True, eq=False)
class _HeldStack(Stack):
    """Maps that are `held` in memory, by time and then by lead."""

    held: Sequence[Sequence[Bands]] = ()

    def read(self, band: str, *wanted: IntArray) -> Array:
        times, leads, rows, columns = wanted
        cells = [self.held[k][lead][band][np.ix_(rows, columns)] for k in times for lead in leads]
        kind = np.uint8 if band == "flags" else np.float32
        return np.array(cells, kind).reshape([len(indices) for indices in wanted])


class Results:
    """The products of the ticks that one `Nowcaster.run` has computed.

    Parameters
    ----------
    site : SiteModel
        The site that they are of.
    ticks : sequence of Products
        Each tick's products, in order.

    Attributes
    ----------
    failures : list of Failure
        The errors in the code, of a source or of sunfield, for which some results are lacking.

    Examples
    --------
    >>> from pathlib import Path
    >>> from sunfield.connectors.site.site_file import load_site
    >>> from sunfield.products.notebook import Nowcaster
    >>> nowcaster = Nowcaster(load_site("demo/archive/site.toml"), library="demo/out")
    >>> for path in Path("demo/archive").glob("cam*/20240418/110000.jpg"):
    ...     nowcaster.add_frame(path.parts[2], "2024-04-18T10:00Z", path.read_bytes())
    >>> results = nowcaster.run()
    >>> results.maps().dni.dims, results.nowcasts().dni.dims
    (('time', 'y', 'x'), ('time', 'lead', 'y', 'x'))
    >>> results.table("ticks").frames.tolist()
    [4]
    """

    def __init__(self, site: SiteModel, ticks: Sequence[Products]) -> None:
        self._model, self._ticks = site, ticks
        self.failures = [failure for tick in ticks for failure in tick.failures]

    def maps(self, source: str | None = None) -> xr.Dataset:
        """One source's maps as `open_maps` gives them, by default the best source's."""
        by_tick = [{name: [bands] for name, bands in tick.maps.items()} for tick in self._ticks]
        return self._dataset("maps", by_tick, source)

    def nowcasts(self, source: str = FUSED) -> xr.Dataset:
        """One source's nowcasts as `open_nowcasts` gives them, with no `coarsen` or `precision`."""
        return self._dataset("nowcasts", [tick.nowcasts for tick in self._ticks], source)

    def table(self, table: str) -> pd.DataFrame:
        """The rows of a table such as `points`, `quantiles`, `power` or `sky`, in time order."""
        check_table(table)
        if table in TILED:
            raise UsageError(f"{table} are no flat table. Call {table}() for them.")
        schema = table_schema(table, self._model.bands).remove_metadata()
        batches = [batch for tick in self._ticks for batch in tick.rows.get(table, ())]
        rows = pa.Table.from_batches(batches, schema).to_pandas()
        return rows.sort_values("time", kind="stable", ignore_index=True)

    def _dataset(
        self, table: str, by_tick: Sequence[dict[str, list[Bands]]], source: str | None
    ) -> xr.Dataset:
        model, ahead = self._model, table == "nowcasts"
        sources = best_first({name for own in by_tick for name in own})
        if (source := source or next(iter(sources), "any source")) not in sources:
            cure = f"only of {', '.join(sources)}" if sources else 'but table("points") has values'
            raise NoMaps(f"these ticks have no {table} of {source}, {cure}")
        times = [tick.time for tick, own in zip(self._ticks, by_tick, strict=True) if source in own]
        grid = model.nowcast_terrain.grid if ahead else model.grid
        stack = _HeldStack(
            out="",
            table=table,
            source=source,
            place=model.site.site,
            crs=model.crs,
            flags={str(flag.name).lower(): flag.value for flag in CellFlag},
            layout=Layout(frozenset({(-grid.half, grid.half, grid.resolution, *grid.shape)})),
            bands=(*model.bands, *("dni_low", "dni_high") * ahead, "flags"),
            times=np.array(times, np.int64) * MICRO,
            leads=np.array(model.site.nowcasts.leads if ahead else [0], np.int32),
            files=(),
            held=[own[source] for own in by_tick if source in own],
        )
        return to_dataset(stack)
