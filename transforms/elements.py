"""The element that a replay's and a stream's transforms give: a key, and one tick's products."""

import pickle
from dataclasses import dataclass, field, replace
from typing import Any

import apache_beam as beam
import pyarrow as pa

from ..physics.loop.step import Products


@dataclass(frozen=True)
class TickKey:
    """Tells which tick a Products is of.

    Parameters
    ----------
    site : str
        The site's id.
    time : int
        The tick, in seconds since 1970. At a day's end it comes once more, with the last `metrics`.
    bookkeeping : object
        What sunfield's own sinks need beside the products. Other sinks leave it alone.

    Examples
    --------
    >>> TickKey("demo", 1713434400)
    TickKey(site='demo', time=1713434400)
    """

    site: str
    time: int
    bookkeeping: Any = field(default=None, compare=False, repr=False)


TickProducts = tuple[TickKey, Products]


class _ProductsCoder(beam.coders.Coder):
    """Runners ask for the size of sampled elements, and encoding a nowcast would take 50 ms."""

    def encode(self, value: Products) -> bytes:
        # A batch may be a slice of a span's rows, and would be pickled with all of them.
        rows = {k: [pa.concat_batches([one]) for one in own] for k, own in value.rows.items()}
        return pickle.dumps(replace(value, rows=rows), pickle.HIGHEST_PROTOCOL)

    def decode(self, encoded: bytes) -> Products:
        return pickle.loads(encoded)

    def estimate_size(self, value: Products) -> int:
        maps = [*value.maps.values(), *(one for own in value.nowcasts.values() for one in own)]
        arrays = [band for bands in maps for band in bands.values()]
        return sum(one.nbytes for some in (arrays, *value.rows.values()) for one in some)

    def to_type_hint(self) -> type:
        return Products


beam.coders.registry.register_coder(Products, _ProductsCoder)
