"""One map as a PNG or a GeoTIFF file."""

import io
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from matplotlib import colormaps
from PIL import Image

from ...connectors.storage.store import Store
from ...schemas.arrays import FloatArray
from ...schemas.clock import MICRO
from ..datasets import to_dataset
from ..map_stack import NO_FLAGS
from ..rasters import write_geotiff
from .answers import NotFound
from .search import latest_maps

BRIGHTEST = 1200
"""W/m² at the end of a PNG's colour scale. It is fixed, so that pictures can be compared."""


@dataclass(frozen=True)
class MapFile:
    """A file's `data`, and its tick, the longest lead of its nowcast, and its cells' flags."""

    data: bytes
    source: str
    facts: tuple[int, int, int]


def map_file(
    store: Store,
    site: str,
    form: Literal["png", "tif"],
    band: str,
    source: str | None,
    lead: int | None,
    end: float,
) -> MapFile:
    """The last map before `end`, or with a `lead` the last nowcast. Raises NotFound.

    A PNG shows one `band`, and a GeoTIFF holds them all.
    """
    table = "maps" if lead is None else "nowcasts"
    if not (stack := latest_maps(store, site, table, source, end)):
        of = f' of the source "{source}"' * bool(source)
        raise NotFound(f'"{site}" has no {table}{of} up to this time')
    leads, bands = stack.leads.tolist(), [name for name in stack.bands if name != "flags"]
    if lead is not None and lead not in leads:
        raise NotFound(f"no map has the lead {lead}. There are: {', '.join(map(str, leads))}")
    if form == "png" and band not in bands:
        raise NotFound(f'no band is called "{band}". There are: {", ".join(bands)}')
    rows, columns = (np.arange(len(axis)) for axis in stack.layout.axes)
    at = np.array([len(stack.times) - 1]), np.array([leads.index(lead or 0)]), rows, columns
    cells = stack.read_bands(["flags", *[band] * (form == "png")], *at)
    if not (flags := cells["flags"][cells["flags"] != NO_FLAGS]).size:
        raise NotFound(f"the last {table} of {stack.source} have no map of the lead {lead or 0}")
    if form == "png":
        data = _png(cells[band][0, 0])
    else:
        one = to_dataset(stack).isel(time=-1)
        with tempfile.TemporaryDirectory() as folder:
            write_geotiff(one if lead is None else one.sel(lead=lead), path := Path(folder, "map"))
            data = path.read_bytes()
    facts = int(stack.times[-1]) // MICRO, max(leads), int(np.bitwise_or.reduce(flags))
    return MapFile(data, stack.source, facts)


def _png(values: FloatArray) -> bytes:
    """A pixel for each cell, with north up. A cell without a value is transparent."""
    picture = io.BytesIO()
    colours = colormaps["cividis"](values / BRIGHTEST, bytes=True)
    Image.fromarray(colours).save(picture, "png", compress_level=3)
    return picture.getvalue()
