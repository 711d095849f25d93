"""`sunfield train`: learns a site's model from the results in OUT, reading a day in each task."""

import contextlib
import os
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import apache_beam as beam
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds

from ..connectors.site.site_file import load_untrained_site
from ..connectors.storage.store import PATIENCE, Store
from ..physics.model import SiteModel
from ..physics.numerics.threads import one_thread
from ..physics.sources import Source
from ..physics.trained.examples import Examples, day_examples
from ..physics.trained.fitting import LEAST_DAYS, fit_predictors
from ..physics.trained.model_file import TrainedModel, instruments_of
from ..physics.trained.series import Layout, Series, measured_series
from ..physics.trained.table_rows import READ
from ..products.catalogue import list_dates, list_sites
from ..products.tables import Moment, scan, to_span
from ..schemas import snapshot
from ..schemas.clock import DAY, Day, Span
from ..schemas.errors import SunfieldError, UsageError
from .processes.loopback import grpc_on_loopback
from .processes.runner import gist, local_cores, make_pipeline, names_a_runner

_MOST_EXAMPLES = 400_000
"""Are drawn from all days together, however many there are. They take about 200 MB."""
_LARGEST_MODEL = 2**28
"""Bytes. A model takes about a megabyte for each quantity."""
_DAYS_FOR_A_WORKER = 8
"""Starting a worker's process takes as long as reading so many days of a small site."""


@dataclass(frozen=True)
class Training:
    """What `train` has done.

    Attributes
    ----------
    scores : DataFrame
        A row for each `quantity`, sensors' `role` and `lead`, with the RMSEs and hit rates on the
        days left out, and whether the model is `used` there. docs/training.md lists its columns.
    days : list of str
        The dates that it learnt from.
    """

    scores: pd.DataFrame
    days: list[str]


@dataclass(frozen=True)
class _Job:
    """What a worker needs. It leaves up to `most` examples of each day in the folder `scratch`."""

    model: SiteModel
    series: tuple[Series, ...]
    out: str
    window: Span
    most: int
    scratch: str


def train(
    site: str | Path,
    out: str | Path,
    model: str | Path,
    *,
    start: Moment = None,
    end: Moment = None,
    workers: int | None = None,
    beam_options: Sequence[str] = (),
    sources: Sequence[Source[object]] = (),
) -> Training:
    """Learn how a site's measurements follow from its results, and write the model's file.

    Parameters
    ----------
    site : str or Path
        The site file. A model that it names plays no part, and need not exist.
    out : str or Path
        The results of a replay or a stream of that site, in a folder or a bucket.
    model : str or Path
        The file to write. It replaces an earlier model in one step, and no other kind of file.
    start, end : datetime or str, optional
        The period to learn from, in UTC unless it has an offset.
    workers : int, optional
        How many days are read at once. The default is up to one for each core.
    beam_options : sequence of str
        Options for Beam, such as a runner.
    sources : sequence of Source
        The sources of your own that `replay` was given.

    Returns
    -------
    Training
        The scores on whole days that were left out, and the days.

    Raises
    ------
    UsageError
        If the site file is wrong or has no sensor to learn from, or the file cannot be written.
    SunfieldError
        If fewer than two days have results beside measurements.

    Examples
    --------
    >>> training = train("demo/archive/site.toml", "demo/out", "demo/model.npz")
    >>> training.days
    ['2024-04-14', '2024-04-17', '2024-04-18']
    >>> training.scores.columns[:3].tolist()
    ['quantity', 'role', 'lead']
    """
    settings, store = load_untrained_site(Path(site), sources), Store(out)
    place, window, file = settings.site.site, to_span(start, end), Path(model).expanduser()
    if not (series := measured_series(settings.site)):
        raise UsageError(
            f"{site}: it has no sensor to learn from. Add a radiometer or a plant's meter that "
            'logs instants, or means of up to a minute. It may have role = "validation".'
        )
    if "://" in str(model):
        raise UsageError(f"{model}: a model is a local file, to be kept beside the site file")
    _check_target(file, Path(site).parent / place.model if place.model else None)
    days, remote = _days_in(store, settings, window), names_a_runner(beam_options)
    workers = workers or (1 if remote else min(len(days) // _DAYS_FOR_A_WORKER + 1, local_cores()))
    with _scratch(store, remote) as scratch:
        most = -(-_MOST_EXAMPLES // max(len(days), 1))
        job = _Job(settings, series, store.location, window, most, scratch)
        parts = _read_days(job, days, workers, beam_options) if days else []
    if len(parts) < LEAST_DAYS:
        raise SunfieldError(
            f'{store} holds {len(parts)} day(s) of the site "{place.id}" with results beside '
            f"measurements{' in this period' * (window != Span())}. Training needs at least "
            f"{LEAST_DAYS}, since it validates on days that it leaves out. Replay more days."
        )
    examples = Examples.joined(parts)
    parts.clear()
    with one_thread():
        predictors, rows = fit_predictors(examples, series)
    if not rows:
        raise SunfieldError(
            f"{store} holds no quantity that was measured on {LEAST_DAYS} days. Replay more days."
        )
    scores, dates = pd.DataFrame(rows), [str(Day(k)) for k in np.unique(examples.day).tolist()]
    trained = TrainedModel(
        place.id,
        place.latitude,
        place.longitude,
        instruments_of(settings),
        tuple(dates),
        version("sunfield"),
        scores.to_csv(index=False, float_format="%.6g", lineterminator="\n"),
        series,
        tuple(predictors),
    )
    _write(file, trained.to_bytes())
    return Training(scores, dates)


def _check_target(file: Path, named: Path | None) -> None:
    """Refuse, before any work, a file that cannot be written, or that holds something else.

    The one that the site file has `named` is replaced even if it is damaged.
    """
    if file.is_dir():
        raise UsageError(f"{file} is a folder. Name a file for the model, such as model.npz.")
    with _writing(file):
        file.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=file.parent).close()
        if not file.exists() or (named and named.resolve() == file.resolve()):
            return
        if (size := file.stat().st_size) and not (
            size < _LARGEST_MODEL and snapshot.version_of(file.read_bytes())
        ):
            raise UsageError(f"{file} is not a model. Delete it, or name another file.")


def _write(file: Path, data: bytes) -> None:
    staged = file.with_name(f".{uuid.uuid4().hex}")
    with _writing(file):
        try:
            with staged.open("wb") as opened:
                opened.write(data)
                opened.flush()
                os.fsync(opened.fileno())
            staged.replace(file)
        finally:
            staged.unlink(missing_ok=True)


@contextlib.contextmanager
def _writing(file: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UsageError(f"cannot write {file}: {error.strerror}") from None


def _days_in(store: Store, model: SiteModel, window: Span) -> list[Day]:
    """The site's days that overlap the window and a date with readings."""
    place, days = model.site.site, set[Day]()
    if place.id not in list_sites(store, "samples"):
        raise SunfieldError(
            f'{store} holds no readings of the site "{place.id}". `sunfield replay` writes them.'
        )
    for _, folder in list_dates(store, "samples", window, place.id):
        midnight = int(to_span(folder.rpartition("=")[2], None).start)
        days |= {Day.of(time, place.longitude) for time in (midnight, midnight + DAY - 1)}
    return sorted(day for day in days if day.span.overlaps(window))


@contextlib.contextmanager
def _scratch(out: Store, remote: bool) -> Iterator[str]:
    """A folder that the workers can reach, until the block ends."""
    if not remote:
        with tempfile.TemporaryDirectory(prefix="sunfield-") as folder:
            yield folder
        return
    folder = f"_training/{uuid.uuid4().hex}"
    try:
        yield f"{out.location}/{folder}"
    finally:
        out.delete_folder(folder)


def _read_days(job: _Job, days: list[Day], workers: int, options: Sequence[str]) -> list[Examples]:
    try:
        with grpc_on_loopback(), make_pipeline(options, workers) as pipeline:
            _ = pipeline | beam.Create([day.start for day in days]) | beam.Map(_read_day, job)
    except UsageError:
        raise
    except Exception as error:
        raise SunfieldError(f"the training has stopped: {gist(error)}") from error
    scratch = Store(job.scratch, PATIENCE)
    stored = (scratch.read_if_there(f"{day}.npz") for day in days)
    return [snapshot.loads(data, Examples, 1) for data in stored if data]


def _read_day(start: int, job: _Job) -> None:
    day = Day(start)
    if not (model := job.model.on(day)).sensors.count:
        return
    layout, tables = Layout(model, job.series, day), dict[str, list[pa.RecordBatch]]()
    points = ds.field("point").isin(sorted({point for point, _ in layout.keys}))
    bands = ds.field("quantity").isin(sorted({one.band for one in job.series}))
    wanted = {"points": points & (bands | (ds.field("lead") == 0)), "power": points}
    for table, columns in READ.items():
        span = day.reach if table == "samples" else day.span
        parts = scan(job.out, table, span, model.site.site.id, wanted.get(table), columns)
        tables[table] = [batch for part in parts for batch in part.to_batches()]
    if examples := day_examples(layout, tables, day, job.window, job.most):
        Store(job.scratch, PATIENCE).write(f"{day}.npz", snapshot.dumps(examples, 1))
