"""`sunfield trough`: a simulated trough field under the maps in OUT, a day to a task."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import apache_beam as beam
import numpy as np
import pandas as pd
import pyarrow as pa

from ..connectors.output.file_names import start_of
from ..connectors.output.trough_files import read_trough_day, write_trough_day
from ..connectors.site.site_file import read_site
from ..connectors.storage.store import PATIENCE, Store, prepare_out
from ..physics.trough.field import Field
from ..physics.trough.layout import collector_ends, pyrheliometer_places
from ..physics.trough.oil import Oil, oil_named
from ..physics.trough.optics import sun_angles
from ..physics.trough.simulation import Stretch, simulate
from ..physics.trough.weather import longest_gap
from ..products.catalogue import list_files
from ..products.map_stack import NoMaps, Stack, find_stack
from ..products.tables import Moment, to_span
from ..products.trough import summarise_trough
from ..products.trough_weather import (
    FieldCells,
    power_block,
    read_clear_dni,
    read_products,
    read_sunshine,
)
from ..schemas.clock import DAY, MICRO, Day, Span
from ..schemas.errors import SunfieldError, UsageError
from ..schemas.flags import CellFlag
from ..schemas.site import Site
from ..schemas.tables import rows, table_schema
from ..schemas.trough import Trough
from ..schemas.trough_table import CONTROLLERS
from .processes.loopback import grpc_on_loopback
from .processes.runner import gist, local_cores, make_pipeline, names_a_runner


@dataclass(frozen=True)
class TroughStudy:
    """The `summary` has a row for each controller, over so many `days` under the maps of `sources`.

    `days_left_out` had maps, but no two in daylight that were close enough in time. `gaps` holds
    the seconds of each gap within a day, and `flagged` the share of the time with each flag.
    """

    summary: pd.DataFrame
    days: int
    days_left_out: int
    sources: list[str]
    gaps: list[int]
    flagged: dict[str, float]


@dataclass(frozen=True)
class _Job:
    """What a worker needs. `source` drives the field, and the controllers see `products`."""

    site: Site
    trough: Trough
    out: str
    window: Span
    source: str | None
    products: str | None

    def stack(self, table: str, source: str | None, day: Day) -> Stack | None:
        span = Span(max(day.start, self.window.start), min(day.end, self.window.end))
        try:
            return find_stack(self.out, table, source, self.site.site.id, span)
        except NoMaps:
            return None


def trough(
    site: str | Path,
    out: str | Path,
    *,
    start: Moment = None,
    end: Moment = None,
    source: str | None = None,
    products: str | None = None,
    workers: int | None = None,
    beam_options: Sequence[str] = (),
) -> TroughStudy:
    """Run a site file's trough field under each controller, and write the table `trough`.

    A day's rows replace all that it had.

    Parameters
    ----------
    site : str or Path
        A site file with a `[trough]`.
    out : str or Path
        The results: a folder, or an `s3://` or `gs://` URL.
    start, end : datetime or str, optional
        From `start` up to, but without, `end`. They are in UTC unless they have an offset.
    source : str, optional
        Its maps are taken for the true DNI. By default they are each day's best.
    products : str, optional
        The source whose maps and nowcasts the controllers see. By default they see those maps and
        the best nowcasts.
    workers : int, optional
        How many days are run at once.
    beam_options : list of str
        Options for Beam, such as a runner.

    Returns
    -------
    TroughStudy
        Its `summary` has a row for each controller.

    Raises
    ------
    UsageError
        If the field does not lie within the maps.
    SunfieldError
        If the period has no maps to run it on.

    Examples
    --------
    >>> text = Path("demo/archive/site.toml").read_text()
    >>> field = "[trough]\\n[[trough.section]]\\neast = -200\\nnorth = 50\\nloops = 4"
    >>> _ = Path("demo/archive/trough.toml").write_text(f"{text}\\n{field}")
    >>> study = trough("demo/archive/trough.toml", "demo/out", start="2024-04-18", workers=1)
    >>> list(study.summary.controller)
    ['usual', 'classes', 'nowcast']
    """
    settings, store = read_site(Path(site)), Store(out)
    if settings.trough is None:
        raise UsageError(f"{site}: it has no trough field. Add the line [trough] for the default.")
    job = _Job(settings, settings.trough, store.location, to_span(start, end), source, products)
    days = _plan(job, store, site)
    prepare_out(store)
    workers = workers or (1 if names_a_runner(beam_options) else min(len(days), local_cores()))
    oil = oil_named(job.trough.fluid)
    try:
        with grpc_on_loopback(), make_pipeline(beam_options, workers) as pipeline:
            starts = pipeline | beam.Create([day.start for day in days])
            _ = starts | beam.Map(_run_day, job, oil)
    except UsageError:
        raise
    except Exception as error:
        raise SunfieldError(f"the study has stopped: {gist(error)}") from error
    return _sum_up(job, store, days)


def _plan(job: _Job, store: Store, path: str | Path) -> list[Day]:
    """The days that have maps. What would fail on any of them fails here, before any work."""
    place, near = job.site.site, Span(job.window.start - DAY, job.window.end)
    files = (file for _, some in list_files(store, "maps", near, place.id) for file in some)
    starts = {start_of(file.rpartition("/")[2]) for file in files}
    days, grids, seen = [], set(), not job.products
    for day in sorted({Day.of(start, place.longitude) for start in starts if start is not None}):
        if not day.span.overlaps(job.window) or not (maps := job.stack("maps", job.source, day)):
            continue
        days.append(day)
        seen = seen or bool(job.stack("maps", job.products, day))
        for stack in filter(None, (maps, job.stack("nowcasts", job.products, day))):
            if (stack.layout, stack.crs) not in grids:
                grids.add((stack.layout, stack.crs))
                try:
                    FieldCells(job.trough, stack)
                except UsageError as error:
                    raise UsageError(f"{path}: {error}") from None
    if not days or not seen:
        kind = (job.products if days else job.source) or ""
        raise SunfieldError(
            f'{store} holds no {kind + " " * bool(kind)}maps of the site "{place.id}" for this '
            "period. `sunfield replay` makes them, from cameras or a network of pyranometers."
        )
    return days


def _run_day(start: int, job: _Job, oil: Oil) -> None:
    day, field, site = Day(start), Field(job.trough, oil), job.site
    if not (maps := job.stack("maps", job.source, day)):
        raise SunfieldError(f"the maps of {day} were deleted while the study ran")
    sunshine = seen = read_sunshine(job.trough, maps)
    if job.products not in (None, maps.source):
        theirs = job.stack("maps", job.products, day)
        seen = read_sunshine(job.trough, theirs) if theirs else sunshine.where(False)
    clear = read_clear_dni(job.out, site.site.id, day.span)
    products = read_products(site, field, seen, clear, job.stack("nowcasts", job.products, day))
    lit = sunshine.where(sun_angles(maps.place, sunshine.times)[0] < 90)
    stretches = [Stretch(field, maps.place, times) for times in lit.stretches(site.maps.period)]
    batches = [
        rows("trough", source=maps.source, **simulate(field, name, stretch, lit, products))
        for name in CONTROLLERS
        for stretch in stretches
    ]
    origin = power_block(job.trough, maps.crs)
    footer = {
        "settings": job.trough.model_dump(mode="json", by_alias=True),
        "collectors": collector_ends(job.trough, origin)
        .swapaxes(0, 1)
        .reshape(-1, 4)
        .round(1)
        .tolist(),
        "pyrheliometers": pyrheliometer_places(job.trough, origin).round(1).tolist(),
    }
    table = pa.Table.from_batches(batches, table_schema("trough", (), maps.crs, maps.place))
    write_trough_day(Store(job.out, PATIENCE), site.site.id, day, table, footer)


def _sum_up(job: _Job, store: Store, days: list[Day]) -> TroughStudy:
    columns = [one.name for one in table_schema("trough") if not pa.types.is_list(one.type)]
    found = (read_trough_day(store, job.site.site.id, day, columns) for day in days)
    parts = [one[0].to_pandas() for one in found if one]
    if not parts:
        raise SunfieldError(
            f"{store} holds no two maps in daylight that are at most "
            f"{longest_gap(job.site.maps.period)} s apart in this period. Take a longer one, or "
            "another --source."
        )
    gaps, seconds = list[int](), Counter[str]()
    for own in (part[part.controller == CONTROLLERS[0]] for part in parts):
        between = np.diff(own.time.astype("int64") // MICRO) - own.duration.to_numpy()[:-1]
        gaps += between[between > 0].tolist()
        for flag in CellFlag:
            seconds[str(flag.name).lower()] += int(
                own.duration[own["flags"] & flag.value > 0].sum()
            )
    whole = pd.concat(parts, ignore_index=True)
    total = whole.duration.sum() / len(CONTROLLERS)
    return TroughStudy(
        summarise_trough(whole, job.trough.outlet_temperature),
        len(parts),
        len(days) - len(parts),
        sorted(set(whole.source)),
        gaps,
        {name: float(some / total) for name, some in seconds.items() if some},
    )
