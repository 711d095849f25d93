"""A stream's sink: it adds each tick's products to the tables."""

from dataclasses import dataclass
from typing import Any

import apache_beam as beam

from ..connectors.output.day_leases import LingeringLease
from ..connectors.output.day_notes import forget_day
from ..connectors.output.ledger import Ledger
from ..connectors.output.parquet_sink import LiveSink
from ..connectors.storage.store import Store
from ..physics.loop.step import Products
from ..physics.model import SiteModel
from ..schemas.clock import Day
from ..schemas.errors import SunfieldError
from ..schemas.failures import Failure
from .elements import TickProducts
from .live_job import LiveJob, unpack


class LiveDay:
    """The tables of a stream's day. The rows of a span wait here until they are written."""

    def __init__(self, model: SiteModel, day: Day, lease: LingeringLease) -> None:
        self._model, self._day, self._lease = model, day, lease
        self._sink: LiveSink | None = None
        self._out: Store | None = None

    def add(self, products: Products, last: bool = False) -> None:
        """The `last` are written at once, and the day is indexed."""
        if self._sink and not (last or self._sink.would_write(products)):
            self._sink.add(products)
            return
        with self._lease.held() as out:
            (sink := self._sink_in(out)).add(products)
            if last:
                sink.flush()
                sink.index()

    def flush(self) -> None:
        """Write the rows that wait, if a sink has added any."""
        if self._sink:
            with self._lease.held() as out:
                self._sink_in(out).flush()

    def losses(self) -> list[Failure]:
        """A failure for each stored file that has been found damaged since the last call."""
        found = self._sink.damaged if self._sink else []
        return [found.pop() for _ in range(len(found))]

    def _sink_in(self, out: Store) -> LiveSink:
        self._sink = self._sink or LiveSink(out, self._model, self._day)
        if out is not self._out:  # The lease has been taken anew.
            self._out = out
            self._sink.look_again(out)
            forget_day(Ledger(out, self._model.site.site.id), self._day)
        return self._sink


@dataclass(frozen=True)
class LiveTurn:
    """The `day` that a stream's products belong to, and whether they are its `last` for now.

    It holds only in the step's process, which saves its checkpoint once these rows are written.
    """

    day: LiveDay | None
    last: bool

    def __reduce__(self) -> tuple[Any, ...]:
        return LiveTurn, (None, self.last)


def write_tick(element: TickProducts) -> None:
    """Add a tick's products to the tables."""
    key, products = element
    if not isinstance(turn := key.bookkeeping, LiveTurn) or not turn.day:
        raise SunfieldError(
            "attach WriteTicks to ComputeTicks itself, with no shuffle between them"
        )
    turn.day.add(products, turn.last)


def _write_or_give_up(element: TickProducts, packed: bytes) -> None:
    try:
        write_tick(element)
    except SunfieldError as error:
        unpack(packed).give_up(error)
        raise


class WriteTicks(beam.PTransform):
    """Writes a stream's products as tables under OUT. Attach it directly to ComputeTicks.

    Parameters
    ----------
    job : LiveJob
        From `open_stream`.

    Examples
    --------
    >>> def with_tables(products, job):
    ...     return products | WriteTicks(job)
    """

    def __init__(self, job: LiveJob) -> None:
        super().__init__()
        self._packed = job.pack()

    def expand(self, products: beam.PCollection) -> beam.PCollection:
        # Prism keeps a core busy while it waits for a stage whose output no other stage takes.
        return (products | beam.FlatMap(_write_or_give_up, self._packed),) | beam.Flatten()
