"""What `sunfield check` says of a `[[forecast]]`."""

from ...connectors.archive import Archive
from ...connectors.forecasts.archived import forecast_files, read_runs, survey_issues
from ...physics.intraday.outside import RunIndex
from ...physics.model import SiteModel
from ...schemas.clock import HOUR, MICRO, Day, to_datetime
from ...schemas.site import ForecastTable


def check_forecast(
    archive: Archive, model: SiteModel, table: ForecastTable
) -> tuple[list[str], list[str]]:
    """Notes and problems, from its first and its last file, and from the newest run in those."""
    name, files = f'forecast "{table.id}"', sorted(forecast_files(archive, table))
    if not files:
        return [], [f'{name}: files: nothing matches "{table.files}"']
    surveys = {file: survey_issues(model, archive.store, file) for file in {files[0], files[-1]}}
    problems = [f"{name}: {f.path}: {own}" for f, own in surveys.items() if isinstance(own, str)]
    issues = {t: f for f, own in surveys.items() if not isinstance(own, str) for t in own}
    if not issues:
        return [], sorted(problems) or [f"{name}: its files hold no forecast"]
    first, last = (f"{to_datetime(time):%Y-%m-%d %H:%M}" for time in (min(issues), max(issues)))
    notes = [f"{name}: {len(files):,} file(s), with runs issued from {first} to {last} UTC"]
    for run in read_runs(model, archive.store, newest := max(issues), [issues[newest]]):
        times, places = run.values.shape
        notes.append(
            f"{name}: the last has {run.quantity} at {places:,} place(s) and {times:,} time(s), "
            f"up to {(run.ends[-1] - run.time) / MICRO / HOUR:.1f} h ahead"
        )
        day = Day.of(int(run.starts[times // 2]) // MICRO, model.site.site.longitude)
        if fault := RunIndex(model.on(day), run, day).fault:
            problems.append(f"{name} {fault}")
        if run.ends[-1] / MICRO <= table.known(run.time):
            problems.append(f"{name}: with its delay, the last run is known only when it is over")
    return notes, sorted(problems)
