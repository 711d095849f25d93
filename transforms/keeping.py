"""Finds inputs that a day's results were made from, and that the archive no longer has.

Computing such a day again would delete results, so a replay keeps them unless it is told otherwise.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..connectors.archive.playback import Playback
from ..connectors.output.day_inputs import DayInputs, Recorded, stored_sources, stored_ticks
from ..connectors.output.day_notes import DayNote
from ..connectors.output.ledger import Ledger, digest
from ..connectors.storage.store import Store
from ..physics.loop.observe import reason_to_skip
from ..schemas.arrays import IntArray
from ..schemas.clock import MICRO, Span, nearest_tick
from ..schemas.site import Dated
from ..schemas.summary import KEPT, Summary
from .job import DayInput, Job

_CAMERA_TIMING = {"timezone", "clock_offset", "period", "time_from", "bracket"}
_NO_TIMES = np.zeros(0, np.int64)


@dataclass(frozen=True)
class Present:
    """What the archive has of one camera or logger on a day, and the `spans` in which it exists.

    `times` are those of all its inputs, in microseconds. `recorded` leaves out the skipped frames.
    """

    times: IntArray
    recorded: Recorded
    spans: tuple[Span, ...]


def present_inputs(item: DayInput, job: Job, playback: Playback) -> dict[str, Present]:
    """For each camera, logger and forecast of the site file, by a name such as `camera "a"`."""
    model, period, found = job.model, job.model.site.maps.period, {}

    def add(
        name: str, entries: Sequence[Dated], timing: object, *inputs: IntArray, files: list[str]
    ) -> None:
        ticks = np.unique(nearest_tick(inputs[-1], period))
        recorded = Recorded(ticks, period, digest(timing), (*files[:1], *files[-1:]))
        found[name] = Present(inputs[0], recorded, tuple(one.span for one in entries))

    entries, frames = defaultdict(list), defaultdict(list)
    for recorder in model.site.recorders:
        entries[recorder.name].append(recorder)
    for file in playback.frames():
        frames[model.recorders[file.camera].name].append(file)
    for name, own in () if job.samples_only else entries.items():
        used = [f for f in frames[name] if not (f.fault or reason_to_skip(model, f.camera, f.time))]
        times = (np.array([f.time for f in some], np.int64) for some in (frames[name], used))
        timing = {digest(one.model_dump(include=_CAMERA_TIMING)) for one in own}
        add(f'camera "{name}"', own, sorted(timing), *times, files=[f.path for f in used])
    stamps = {rows.logger: rows.times for rows in playback.readings()}
    for logger in model.site.loggers:
        channels = model.site.sensors_of(logger.id)
        settings = logger.model_dump(exclude={"files"}), sorted({c.where for c in channels})
        files = sorted({block.file.path for block in item.blocks if block.file.logger == logger.id})
        known = stamps.get(logger.id, _NO_TIMES) + logger.to_known
        add(f'logger "{logger.id}"', channels, settings, known, files=files)
    for table in () if job.samples_only else model.site.forecasts:
        parts = [part for part in item.forecasts if part.file.forecast == table.id]
        issues = np.array([time for part in parts for time in part.issues], np.int64) * MICRO
        settings = table.model_dump(exclude={"files"}), []
        files = [part.file.path for part in parts if part.issues]
        add(f'forecast "{table.id}"', [Dated(id=table.id)], settings, issues, files=files)
    return found


def gone_inputs(item: DayInput, job: Job, out: Store, present: dict[str, Present]) -> str:
    """Words for an instrument whose inputs are gone, or nothing if the day may be made again."""
    if job.is_asked_again(item.day) and (item.listings or item.blocks or job.has_bounds):
        return ""
    ledger = Ledger(out, job.site)
    inputs, note = DayInputs.load(ledger, item.day), DayNote.load(ledger, item.day)
    # What a replay of another archive has left unfinished is no result to keep.
    abandoned = inputs.archive not in ("", job.archive_location) and (not note or note.begun)
    earlier = [] if abandoned else [*inputs.recorded.items()]
    if not inputs.recorded or not note:
        earlier += stored_ticks(out, job.site, item.day, job.model.site.maps.period)[1].items()
        lacking = {table.id for table in job.model.site.forecasts if not job.samples_only}
        lacking -= {part.file.forecast for part in item.forecasts if part.issues}
        if lacking and (lacking := lacking & stored_sources(out, job.site, item.day)):
            return f'forecast "{min(lacking)}" in all tick(s)'
    for name, then in sorted(earlier, key=lambda pair: pair[0]):
        if name in present and (number := _count_gone(then, present[name], job.archive.store)):
            return f"{name} in {number:,} of {len(then.ticks):,} tick(s)"
    return ""


def _count_gone(then: Recorded, now: Present, archive: Store) -> int:
    """The ticks that have lost their input. What a corrected clock has moved is not gone."""
    wanted = np.zeros(len(then.ticks), bool)
    for span in now.spans:
        wanted |= (then.ticks > span.start + then.period) & (then.ticks < span.end - then.period)
    ticks = np.unique(nearest_tick(now.times, then.period))
    if then.timing in ("", now.recorded.timing):
        return len(np.setdiff1d(then.ticks[wanted], ticks))
    return 0 if all(map(archive.exists, then.files)) else max(wanted.sum() - len(ticks), 0)


def record_inputs(
    item: DayInput, job: Job, out: Store, present: dict[str, Present], gone: str = ""
) -> None:
    """Note what a day is about to be made from, beside what the results that stay came from."""
    ledger, recorded = Ledger(out, job.site), {k: one.recorded for k, one in present.items()}
    earlier = DayInputs.load(ledger, item.day).recorded if gone or job.samples_only else {}
    for name, then in earlier.items():
        if (now := recorded.get(name)) and (now.period, now.timing) == (then.period, then.timing):
            then = replace(then, ticks=np.union1d(then.ticks, now.ticks))
        recorded[name] = then
    archive = "" if gone or job.samples_only else job.archive_location
    DayInputs(recorded, archive).save(ledger, item.day)


def mark_kept(item: DayInput, job: Job, out: Store, gone: str) -> Summary:
    """Note that a day stays as it is, so that the next replay knows without reading its input."""
    ledger = Ledger(out, job.site)
    inputs = replace(DayInputs.load(ledger, item.day), gone=gone, found_with=_situation(item, job))
    inputs.save(ledger, item.day)
    return kept_summary(item, gone)


def known_to_be_gone(item: DayInput, job: Job) -> str:
    """What an earlier replay of the same input found gone, if it had nothing to add."""
    inputs = DayInputs() if job.again or item.unread else DayInputs.load(job.ledger, item.day)
    return inputs.gone if inputs.gone and inputs.found_with == _situation(item, job) else ""


def _situation(item: DayInput, job: Job) -> str:
    return digest(job.sources(item) | {"methods": ""}, job.window)


def kept_summary(item: DayInput, gone: str) -> Summary:
    """`days_kept` counts the kept days of which some input is left."""
    counts = {
        f"{KEPT}{item.site} {item.day}": 1,
        "days_kept": int(bool(item.listings or item.blocks)),
    }
    return Summary(counts, examples={KEPT: f"{gone} of {item.day}"})
