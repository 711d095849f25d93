"""What `sunfield check` has understood of a logger's files, and whether they give readings."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from ...connectors.archive import Archive
from ...connectors.loggers.cells import SPACED
from ...connectors.loggers.files import SAME_TIME, Block, LoggerReader
from ...connectors.loggers.networks import CONVERTERS
from ...connectors.loggers.rows import Rows
from ...physics.model import SiteModel
from ...schemas.arrays import FloatArray
from ...schemas.clock import HOUR, MICRO, Day, to_datetime
from ...schemas.errors import BadInput
from ...schemas.inputs import Cause
from ...schemas.plants import POWER
from ...schemas.site import Channel, Logger, Sensor
from .check_readings import find_mistakes

_USABLE = (-50, 3000)
"""W/m² beyond which a value is no reading of any sky, even with a poor calibration."""
_GAPS = 0.1
"""A logger whose gaps take up more than this share of its time may leave them by habit."""
_NIGHT = 4 * HOUR
"""Seconds from which a gap is taken for a night, or for an outage."""
_ON_CHANGE = "If they are stored only on change, set hold to the most seconds that a value stands."


def check_logger(files: Archive, model: SiteModel, logger: Logger) -> tuple[list[str], list[str]]:
    """Notes and problems, from a logger's first file and its last three."""
    name, sensors = f'logger "{logger.id}"', model.site.sensors_of(logger.id)
    paths = list(files.logger_files(logger))
    if not paths:
        return [], [f'{name}: files: nothing in {files.store} matches "{logger.files}"']
    if not sensors:
        return [], []
    reader = LoggerReader(files.store, model.site, logger)
    surveys = {file: reader.survey(file) for file in dict.fromkeys([paths[0], *paths[-3:]])}
    latest = [block for file in paths[-3:] for block in surveys[file][-3:]]
    ends = [*surveys[paths[0]][:1], *surveys[paths[0]][-1:]]
    read = {block: reader.rows_of(block) for block in dict.fromkeys([*ends, *latest])}
    last = [read[block] for block in surveys[paths[-1]][-3:]]
    rejects = [reject for rows in last for reject in rows.rejects]
    if not (count := sum(len(rows.times) for rows in last)):
        why = (
            "no row has what `where` asks for"
            if any(s.where for s in sensors)
            else "it has no rows"
        )
        return [], [
            f"{name}: cannot read {paths[-1].path}: {rejects[0].reason if rejects else why}"
        ]

    filled = {block: rows for block, rows in read.items() if rows.times.size}
    end = max(rows.times.max() for rows in last if rows.times.size)
    notes = [f"{name}: {len(paths)} file(s); the last ends at {_utc(end)}"]
    notes += [f"  {line}" for line in _understood(reader, logger, sensors, filled)]
    problems = []
    if rejects:
        causes = Counter(reject.cause for reject in rejects)
        notes[0] += ", with lines " + ", ".join(f"{cause}: {n}" for cause, n in causes.items())
        notes.append(f"  the first of those: {rejects[0].origin}: {rejects[0].reason}")
    if lost := [rows.rejects[0] for rows in last if rows.rejects and not rows.times.size]:
        whole = [reject for reject in lost if reject.origin == paths[-1].path]
        problems += [f"{name}: cannot read all of {r.origin}: {r.reason}" for r in whole[:1]]
    elif len(rejects) > 2 * count:
        problems.append(
            f"{name}: most lines of {paths[-1].path} are rejected: {rejects[-1].reason}"
        )
    silent = dict(_silent(sensors, list(filled.values())))
    if silent and len(silent) == len(sensors):
        problems.append(f"{name}: gives no usable value: " + "; ".join([*silent.values()][:3]))
    else:
        for k, words in silent.items():
            slip = "is no number" in words or "no row" in words
            (problems if slip else notes).append(f'{name}: sensor "{sensors[k].id}": {words}')
    problems += [f"{name}: {words}" for words in _clashes(reader, latest)]
    doubts = dict.fromkeys(words for rows in read.values() for words in rows.doubts)
    problems += [f"{name}: {words}" for words in [*doubts][:3]]
    problems += find_mistakes(model, logger, reader, latest)
    rows = max(last, key=lambda rows: len(rows.times))
    times = rows.times if rows.held is None else rows.times[rows.held[:, rows.held.sum(0).argmax()]]
    steps = np.diff(np.unique(times)).astype(float) / MICRO
    if steps.size > 3 and not logger.hold:
        usual, gaps = np.median(steps), steps[(steps > 1.5 * logger.period) & (steps < _NIGHT)]
        gappy = gaps.sum() > _GAPS * steps[steps < _NIGHT].sum()
        if not 0.8 < usual / logger.period < 1.25:
            words = f"{name}: period is {logger.period:g}, but its rows are {usual:g} s apart"
            problems.append(words + f". {_ON_CHANGE}" * bool(gappy and np.ptp(steps) > usual / 2))
        elif gappy:
            notes.append(f"{name}: its rows have gaps of up to {gaps.max():g} s. {_ON_CHANGE}")
    return notes, problems


def _utc(microseconds: int) -> str:
    return f"{to_datetime(microseconds / MICRO):%Y-%m-%d %H:%M:%S} UTC"


def _clashes(reader: LoggerReader, blocks: Sequence[Block]) -> Iterator[str]:
    """A sentence for the user, if many of the last day's times come again with other values."""
    day = max(day for block in blocks for day in block.days)
    rows, rejects = reader.read_day([block for block in blocks if day in block.days], Day(day))
    twice = [reject for reject in rejects if reject.reason == SAME_TIME]
    if len(twice) > max(len(rows.times) / 4, 3):
        yield (
            f"{len(twice):,} rows, such as {twice[0].origin}, have an earlier row's time and other "
            "values. If they are another series, narrow files or set where. If their stamps lack "
            "a part, set time_column."
        )


def _understood(
    reader: LoggerReader, logger: Logger, sensors: Sequence[Channel], filled: dict[Block, Rows]
) -> Iterator[str]:
    """How the last file is written, and the earliest and the latest row as logged and as read."""
    block = [*filled][-1]
    with contextlib.suppress(BadInput):
        if logger.format not in (*CONVERTERS, "vaisala") and reader.has_lines(block.file.path):
            layout = reader.layout(block.file.path, block.header)
            names = " and ".join(f'"{layout.header[k]}"' for k in layout.time_columns)
            mark = "spaces" if layout.delimiter in SPACED else repr(layout.delimiter)
            zone = f"{layout.zone}, as its header says" if layout.zone else logger.timezone
            yield (
                f"{len(layout.header)} columns, set apart by {mark}; the time is in {names}; "
                f"a stamp without a zone is in {zone}"
            )
    for word, end, pick in (("first", 0, np.argmin), ("last", 1, np.argmax)):
        block = [*filled][pick([rows.times[pick(rows.times)] for rows in filled.values()])]
        rows = filled[block]
        k = pick(rows.times)
        own = range(len(sensors)) if rows.held is None else np.flatnonzero(rows.held[k])
        values = ", ".join(f"{sensors[j].id} {_numbers(rows)[k, j]:g}" for j in own[:3])
        yield f"{word} row, {block.file.path}:{rows.lines[k]}: {rows.logged[end][:120]}"
        yield f"  is read as {_utc(rows.times[k])}: {values}"


def _numbers(rows: Rows) -> FloatArray:
    """The values, with the counts where a column is a counter's."""
    return rows.values if rows.counts is None else np.fmax(rows.values, rows.counts)


def _silent(sensors: Sequence[Channel], parts: Sequence[Rows]) -> Iterator[tuple[int, str]]:
    """The sensors without one usable value, and why. A ceilometer may well see no cloud."""
    values = np.concatenate([rows.values for rows in parts]).astype(float)
    garbled = [r.reason for rows in parts for r in rows.rejects if r.cause == Cause.GARBLED]
    for k, sensor in enumerate(sensors):
        own, column = values[:, k] * sensor.scale + sensor.offset, f'column "{sensor.column}"'
        counts = (rows.counts[:, k] for rows in parts if rows.counts is not None)
        if not isinstance(sensor, Sensor) or any(np.isfinite(some).any() for some in counts):
            continue
        highest = np.inf if sensor.quantity == POWER else _USABLE[1]
        if ((own > _USABLE[0]) & (own < highest)).any():
            continue
        example = next((r for r in garbled if r.startswith(f'"{sensor.column}" is not')), None)
        if all(rows.held is not None and not rows.held[:, k].any() for rows in parts):
            chosen = " and ".join(f'{name} = "{value}"' for name, value in sensor.where)
            yield k, f"where: no row has {chosen}"
        elif example:
            yield k, f"{column} is no number, as in {example.partition('a number: ')[2]}"
        elif np.isfinite(own).any():
            yield k, f"{column} has only values such as {np.nanmedian(own):g}. Set its scale."
        else:
            yield k, f"{column} has only missing values"
