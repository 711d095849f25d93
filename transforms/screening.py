"""A replay's `--samples-only`, which screens a day's readings and leaves all else as it is."""

import itertools
from dataclasses import replace

from ..connectors.archive.playback import Playback
from ..connectors.output.day_notes import DayNote, forget_day
from ..connectors.output.ledger import Ledger
from ..connectors.output.library import LibraryStore
from ..connectors.output.parquet_sink import LiveSink, file_span, in_window
from ..connectors.storage.store import Store
from ..physics.loop.step import Products, sample_rows
from ..physics.numerics.threads import use_one_thread
from ..physics.radiometry.conditions import RadiometryState, measure_conditions, screen_ticks
from ..schemas.clock import Span
from ..schemas.site import Output
from ..schemas.summary import Summary
from ..schemas.tables import reject_rows
from .day_writer import lease_of, undone
from .job import DayInput, Job
from .keeping import present_inputs, record_inputs


def screen_day(item: DayInput, job: Job) -> Summary:
    """Write a day's `samples` and its loggers' `rejects`."""
    use_one_thread()
    playback, now = job.playback(item), job.sources(item)
    present = present_inputs(item, job, playback)
    with lease_of(item, job).held() as out:
        note = DayNote.load(ledger := Ledger(out, job.site), item.day)
        if note and any(note.sources.get(name) != now[name] for name in now.keys() - {"frames"}):
            note.outdated().save(ledger, item.day)
        record_inputs(item, job, out, present)
        return _screen(item, job, playback, out)


def _screen(item: DayInput, job: Job, playback: Playback, out: Store) -> Summary:
    day, model, summary = item.day, job.model.on(item.day), Summary()
    model = replace(model, site=model.site.model_copy(update={"output": Output()}))
    site, sink, store = model.site, LiveSink(out, model, day, job.window), LibraryStore(out, model)
    has_meters = bool(model.sensors.plants.meters.size)
    turbidity = store.open(store.before(day)).turbidity if has_meters else None
    state = RadiometryState.fresh(site, day.start, turbidity)
    for _, span in itertools.groupby(playback.times, lambda time: file_span(site, time)):
        times = list(span)
        readings, rejects = playback.logged(times[0], times[-1])
        if has_meters:  # Power is screened as GHI, and that takes each tick's weather.
            batches = []
            for tick in times:
                given = site, model.sensors, tick, playback.logged(tick, tick)[0]
                state, screened, _ = measure_conditions(state, *given, model.transposition)
                batches.append(sample_rows(model, screened.measured.samples, screened.flags))
        else:
            quality, samples, flags = screen_ticks(state.quality, site, model.sensors, readings)
            state, batches = replace(state, quality=quality), [sample_rows(model, samples, flags)]
        made = {
            "samples": batches,
            "rejects": [reject_rows(sorted(rejects))] if rejects else [],
        }
        sink.add(Products(times[0], {}, made))
        counted = (
            {name: [b.filter(in_window(name, b, job.window)) for b in made[name]] for name in made}
            if job.window != Span()
            else made
        )
        if number := sum(map(len, counted["samples"])):
            summary.counts["days"] = 1
            summary.count("samples", number)
        for batch in counted["rejects"]:
            summary.count_rejects(batch)
    sink.flush()
    if not sink.damaged:
        return summary
    forget_day(Ledger(out, job.site), day)
    return Summary.merge([summary, undone(item, sink.damaged[0])])
