"""The commands that read what is under OUT."""

from datetime import datetime
from pathlib import Path
from typing import Any

import click

from ...schemas.errors import SunfieldError, UsageError
from ..processes.process import stop_on_signals
from . import options
from .echo import echo

_csv = click.option("--csv", is_flag=True, help="Print CSV in place of a table.")


@click.command()
@click.argument("out")
@options.start
@options.end
@options.site_id
@_csv
@click.option(
    "--of",
    type=click.Choice(["irradiance", "reliability", "motion", "events", "health", "instruments"]),
    default="irradiance",
    help="Or the quantiles, each motion against the reference's, shading events, the cameras' "
    "flaws, or every instrument's state.",
)
@click.option("--by", type=click.Choice(["month", "sky"]), help="Each month or class of sky apart.")
@click.option("--reference", default="shadow", show_default=True, help="For --of motion.")
def metrics(
    out: str,
    start: datetime | None,
    end: datetime | None,
    site: str | None,
    csv: bool,
    of: str,
    reference: str,
    by: str | None,
) -> None:
    """Show how the products compare with the sensors, over any period."""
    from ...products.flat_files import to_csv
    from ...products.health import summarise_health
    from ...products.instruments import summarise_instruments
    from ...products.metrics import summarise
    from ...products.motions import compare_motion, detection_rates
    from ...products.reliability import reliability
    from ...products.tables import to_span
    from ...products.trained_days import training_notes
    from .score_tables import reliability_table, show_metrics
    from .terminal import show_table, warn

    options.period(start, end)
    if by and of != "irradiance":
        raise UsageError(f"--by does not go with --of {of}")
    if of == "reliability":
        scores = reliability(out, site=site, start=start, end=end)
        scores = scores if csv else reliability_table(scores)
        title = "the % of outcomes below the quantile of each level"
        lacking = "quantile beside its outcome"
    elif of == "motion":
        scores = compare_motion(out, reference, site=site, start=start, end=end)
        title = f"minus {reference}, in m/s and degrees"
        lacking = f"motion beside one of {reference}"
    elif of == "events":
        scores = detection_rates(out, site=site, start=start, end=end)
        title = "each class's share of all events, and of its own with a vector from each source"
        lacking = "shading event"
    elif of == "health":
        scores = summarise_health(out, site=site, start=start, end=end)
        title, lacking = "the cameras' health, by the hour", "camera's frame"
    elif of == "instruments":
        scores = summarise_instruments(out, site=site, start=start, end=end)
        scores = scores if csv else scores.drop(columns="finding")
        title, lacking = "each instrument's state, and its share of the hour", "instrument's state"
    else:
        scores = summarise(out, site=site, start=start, end=end, by=by)
        title, lacking = "", "product beside a sensor's reading"
    if scores.empty:
        raise SunfieldError(f"{out} holds no {lacking} for this period")
    if csv:
        echo(to_csv(scores), nl=False)
    elif title:
        show_table(title, scores)
    else:
        show_metrics(scores)
    if of in ("irradiance", "reliability"):
        for note in training_notes(out, site, to_span(start, end)):
            warn(note)


@click.command()
@click.argument("out")
@click.argument("files", metavar="FORECAST...", type=options.PATH, nargs=-1, required=True)
@options.site_id
@click.option("--source", default="shadow", show_default=True, help="The maps taken for true.")
@click.option("--quantity", type=click.Choice(["dni", "ghi"]), help="[default: dni, or else ghi]")
@click.option("--variable", help="Its name in the files.  [default: the quantity]")
@click.option("--crs", help="Of x and y, if the files tell none.  [default: the site's own]")
@_csv
def benchmark(out: str, files: tuple[Path, ...], csv: bool, **given: Any) -> None:
    """Score anyone's forecasts against the sensors and the maps under OUT.

    They may be NetCDF, Zarr, Parquet or CSV.
    """
    from ...products.benchmark import benchmark
    from ...products.flat_files import to_csv
    from .terminal import show_table, warn

    scores = benchmark(out, files, **given)
    if csv:
        echo(to_csv(scores), nl=False)
    else:
        shown = scores[["forecast", "area", "lead", "n", "rmse", "mae", "bias"]].assign(
            damped=100 * scores.skill_damped, smart=100 * scores.skill
        )
        if scores.rmse_beside.notna().any():
            shown = shown.assign(beside=scores.beside, theirs=scores.rmse_beside)
        truth = " or ".join(sorted(set(scores.against)))
        title = f"forecast minus {truth}, in W/m², and % of skill over damped and smart persistence"
        show_table(title, shown)
    if left := scores.attrs["unscored"]:
        warn(f"left out {left:,} forecast(s) with no map or reading by day to hold them against")


@click.command()
@click.argument("outs", metavar="OUT OUT...", nargs=-1, required=True)
@options.start
@options.end
@options.site_id
@click.option("--source", help="[default: each that all runs have]")
@_csv
def compare(outs: tuple[str, ...], csv: bool, **given: Any) -> None:
    """Score runs side by side, on the instants that all of them have."""
    from ...products.comparison import compare
    from ...products.flat_files import to_csv
    from ...products.tables import to_span
    from ...products.trained_days import training_notes
    from .score_tables import show_comparison
    from .terminal import warn

    options.period(given["start"], given["end"])
    scores = compare(outs, **given)
    if csv:
        echo(to_csv(scores), nl=False)
    else:
        show_comparison(scores, len(outs))
    for out, left in zip(outs, scores.attrs["left_out"], strict=True):
        if left:
            warn(f"{out}: left out {left:,} comparison(s) that another run lacks")
        for note in training_notes(out, given["site"], to_span(given["start"], given["end"])):
            warn(f"{out}: {note}")


@click.command()
@click.argument("out")
@click.argument("file")
@click.option("--table", default="maps", show_default=True, help="Any table, or instruments.")
@click.option("--source", help="[default: the best maps, and all rows]")
@options.start
@options.end
@click.option("--time", type=options.Time(), help="Only this tick.")
@click.option("--lead", type=int, help="Only so many seconds ahead.")
@click.option("--area", help="Only the box around the area with this id.")
@click.option("--at", metavar="ID|LAT,LON", help="The series of a sensor, an area or a point.")
@click.option("--columns", metavar="A,B", help="Only these columns.")
@click.option("--where", metavar="COLUMN=VALUE", multiple=True, help="Only such rows.")
@click.option("--resample", metavar="INTERVAL", help="Means over intervals such as 10min.")
@click.option("--rows", is_flag=True, help="The table `areas`, in place of the areas' shapes.")
@options.site_id
def export(
    out: str, file: str, at: str | None, columns: str | None, where: tuple[str, ...], **given: Any
) -> None:
    """Write maps for a GIS, or a flat table or a series as CSV or Parquet.

    For maps, FILE ends in .nc, .zarr or .tif. Unless --time and --lead single out one map, each
    GeoTIFF gets them in its name. A .parquet of maps, areas or instruments holds their shapes.
    """
    from ...products.export import export, writes_rows

    options.period(given["start"], given["end"])
    names = [name.strip() for name in (columns or "").split(",") if name.strip()]
    count = export(out, file, at=_place(at), columns=names, filters=_filters(where), **given)
    path = Path(file)
    what = "shape(s)" if path.suffix.lower().endswith("parquet") else "time(s)"
    if writes_rows(file, given["table"], any((at, names, where, given["resample"], given["rows"]))):
        what = "row(s)"
    one = given["time"] and (given["table"] == "maps" or given["lead"] is not None)
    if path.suffix.lower().startswith(".tif") and not one:
        path = path.with_stem(f"{path.stem}_*")
    echo(f"wrote {count:,} {what} to {path}")


def _place(text: str | None) -> str | tuple[float, float] | None:
    """Latitude and longitude, if the text is two numbers, and else an id."""
    try:
        latitude, longitude = map(float, (text or "").split(","))
    except ValueError:
        return text
    return latitude, longitude


def _filters(conditions: tuple[str, ...]) -> dict[str, list[str]]:
    """A column that is named twice may have either value."""
    found: dict[str, list[str]] = {}
    for condition in conditions:
        column, equals, value = condition.partition("=")
        if not equals:
            raise UsageError(f'--where: "{condition}" must be COLUMN=VALUE, as in quantity=dni')
        found.setdefault(column.strip(), []).append(value.strip())
    return found


@click.command()
@click.argument("out")
@click.option("--to", metavar="FILE", help="[default: OUT/report.html]")
@options.start
@options.end
@options.site_id
@click.option("--watch", is_flag=True, help="Serve it on this machine, and follow a stream.")
@click.option("--port", type=click.IntRange(0, 65535), default=8050, show_default=True)
def report(
    out: str,
    to: str | None,
    start: datetime | None,
    end: datetime | None,
    site: str | None,
    watch: bool,
    port: int,
) -> None:
    """Write one HTML page of maps, nowcasts and accuracy, which needs no network."""
    from ...products.report.page import write_report
    from ...products.report.watch import watching
    from .terminal import progress_bar

    options.period(start, end)
    if not watch:
        with progress_bar("Drawing") as progress:
            path = write_report(out, to, site=site, start=start, end=end, progress=progress)
        echo(f"wrote {path}")
    elif to:
        raise UsageError("--watch writes no file, so leave out --to")
    else:
        with stop_on_signals() as stop, watching(out, port, site=site, start=start, end=end) as url:
            echo(f"watching {out} at {url}. Ctrl-C ends it.")
            stop.wait()
