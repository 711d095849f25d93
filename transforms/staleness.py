"""Whether a day's results are stale, and why."""

from ..connectors.output.day_notes import DayNote
from ..connectors.output.ledger import digest
from ..schemas.clock import Span
from .job import DayInput, Job

NEW = "not replayed before"
LIBRARY = "what earlier days leave in the library changes"
_REASONS = {
    "methods": "sunfield's methods have changed",
    "site": "the site file has changed",
    "validation": "the validation sensors have changed",
    "frames": "frames have changed",
    "readings": "logger files have changed",
    "forecasts": "forecast files have changed",
}
WHOLE_DAY = digest(Span())


def window_of(item: DayInput, job: Job) -> Span:
    """The replay's window, or all time if that holds the whole day."""
    whole = job.window.start <= item.day.reach.start and item.day.reach.end <= job.window.end
    return Span() if whole else job.window


def sources_of(item: DayInput, job: Job, library: str) -> dict[str, str]:
    """All that a day's results depend on, as its note keeps it. `library` is that one's digest."""
    return job.sources(item) | {"library": library, "window": digest(window_of(item, job))}


def why_stale(item: DayInput, job: Job, note: DayNote | None) -> str | None:
    """Why a day has to be computed, or None if its note still holds. It ignores the library."""
    if item.unread:
        return "a logger file cannot be read"
    if note is None:
        return NEW
    if job.is_asked_again(item.day):
        return "--again asks for it"
    if note.begun:
        return "an earlier replay did not finish"
    for name, value in job.sources(item).items():
        if note.sources.get(name) != value:
            return _REASONS[name]
    if not note.sources["window"]:
        return "files were deleted or changed"
    if note.sources["window"] not in (WHOLE_DAY, digest(window_of(item, job))):
        return "replayed before with another --start or --end"
    return "files were deleted" if note.lost(job.out, item.day, job.pruned) else None


def is_current(item: DayInput, job: Job, note: DayNote, library: str) -> bool:
    """Whether a day's note still holds, and was made with the library that has this digest."""
    return not why_stale(item, job, note) and note.sources["library"] == library


def unchanged_files(item: DayInput, job: Job, note: DayNote | None) -> dict[str, str]:
    """By path, the checksums of the files that are still as a replay of the whole day left them."""
    if note is None or note.sources.get("window") != WHOLE_DAY:
        return {}
    lost = note.lost(job.out, item.day, job.pruned)
    return {p: own for p, own in zip(note.files, note.checksums, strict=False) if p not in lost}


def mixes_sites(item: DayInput, job: Job, note: DayNote | None) -> bool:
    """Whether the replay's window leaves rows in this day that another site file gave."""
    earlier = note.sources.get("site") if note else None
    return window_of(item, job) != Span() and earlier not in (None, job.sources(item)["site"])
