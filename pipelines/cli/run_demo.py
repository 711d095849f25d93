"""`sunfield demo`: simulate a site, replay it, and show the result beside the truth."""

import shutil
from pathlib import Path

from matplotlib.dates import DateFormatter

from ...connectors.archive.opening import open_archive
from ...connectors.site.site_file import load_site
from ...physics.images import decode
from ...products.metrics import summarise
from ...products.pictures import BLUE, ORANGE, mark, new_figure, save, show_ground, to_srgb
from ...products.report.page import write_report
from ...products.site_pictures import orthoimage
from ...products.tables import read_map, read_table
from ...schemas.clock import Span, to_datetime
from ...schemas.errors import UsageError
from ...simulation.scoring import score, score_nowcasts
from ...simulation.site import START, STATIONS, Simulation
from ..replay import replay
from .terminal import progress_bar, say, show_summary

_MARK = ".sunfield-demo"


def run_demo(folder: Path, minutes: int) -> None:
    archive, out = folder / "archive", folder / "out"
    _claim(folder, archive, out)
    simulation = Simulation(minutes, sky_width=400, sky_cameras=2, plant=True)
    say(f"Simulating {minutes} minutes of passing clouds in {archive}")
    with progress_bar("Simulating") as progress:
        site = simulation.write(archive, progress)
    with progress_bar("Replaying") as progress:
        show_summary(replay(site, out, workers=1, progress=progress), out)

    say("\nAgainst the simulation's truth, in every cell:")
    say(f"  {'source':<10}{'DNI RMSE':>10}{'GHI RMSE':>10}{'motion error':>15}")
    for source in ("shadow", "sky", "network"):
        dni, ghi, motion = score(simulation, out, source).values()
        say(f"  {source:<10}{dni:>8.1f} %{ghi:>8.1f} %{motion:>11.2f} m/s")
    skill, inside = score_nowcasts(simulation, out, "fused", 60, damped=True).values()
    say(
        f"  A minute ahead: {skill:.0f} % skill over damped persistence, "
        f"{inside:.0f} % in the interval"
    )
    meter = summarise(out, start=to_datetime(START)).query("point == 'meter'")
    meter = meter.set_index(["source", "lead"])
    say(
        f"  The PV plant's power: {meter.rmse_instants_percent['shadow', 0]:.1f} % from its meter "
        f"now, and {100 * meter.skill_damped['fused', 60]:.0f} % such skill a minute ahead"
    )
    with progress_bar("Drawing") as progress:
        page = write_report(out, progress=progress)
    say(f"\nReport:  {Path(page).resolve().as_uri()}")
    say(f"Picture: {_draw(simulation, site, out, folder / 'demo.png')}")
    say(f"Next: sunfield metrics {out}, or sunfield check {site}")


def _claim(folder: Path, *parts: Path) -> None:
    """Clear away an earlier demo, but never anybody's own files."""
    try:
        for part in filter(Path.exists, parts):
            if not (folder / _MARK).exists():
                raise UsageError(f"{part} exists and is not from a demo. Name another folder.")
            shutil.rmtree(part)
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _MARK).touch()
    except OSError as error:
        raise UsageError(f"cannot write to {folder}: {error.strerror}") from None


def _draw(simulation: Simulation, site: Path, out: Path, path: str | Path) -> str:
    model = load_site(site)
    archive, half = open_archive(site, model.site, None), model.grid.half
    time = max(simulation.ticks[12::4], key=lambda time: simulation.truth(time)["dni"].std())
    when = to_datetime(time)
    frames = {
        camera.id: decode(archive.store.read(file.path), model.lenses[camera.id], colour=True)
        for camera in model.site.cameras
        if camera.kind == "shadow"
        for file in archive.frames(camera, Span(time, time + 1))
    }
    truth, dni = simulation.truth(time)["dni"], read_map(out, when).bands["dni"]
    limits = 0, float(truth.max())

    figure = new_figure(13.5, 7.6)
    figure.suptitle(f"sunfield demo: a simulated site at {when:%Y-%m-%d %H:%M} UTC")
    axes = figure.subplot_mosaic(
        [["ortho", "map", "truth"], ["frame", "series", "series"]], height_ratios=[1.35, 1]
    )
    axes["frame"].imshow(frames["cam1"])
    axes["frame"].set(title="One of four cameras", xticks=[], yticks=[])
    show_ground(axes["ortho"], to_srgb(orthoimage(model, frames)), half, "Orthoimage")
    show_ground(axes["map"], dni, half, "DNI map, and a minute's motion", limits)
    show_ground(axes["truth"], truth, half, "True DNI", limits)
    mark(axes["map"], STATIONS, ORANGE)
    motion = read_table(out, "motion", start=when).query("source == 'shadow'").iloc[0]
    axes["map"].arrow(
        0, 0, 60 * motion.u, 60 * motion.v, width=8, color=BLUE, length_includes_head=True
    )

    start = to_datetime(START)
    measured = read_table(out, "samples", start=start).query("sensor == 'east-dni'")
    mapped = read_table(out, "points", start=start)
    mapped = mapped.query("source == 'shadow' and point == 'east-dni' and quantity == 'dni'")
    series = axes["series"]
    series.plot(measured.time, measured.value, color="0.35", linewidth=1, label="pyrheliometer")
    series.plot(mapped.time, mapped.value, "o", color=ORANGE, markersize=4, label="the map's cell")
    series.set(
        title="DNI at the east station, which the maps do not use", ylabel="W/m²", xlabel="UTC"
    )
    series.xaxis.set_major_formatter(DateFormatter("%H:%M"))
    series.legend(loc="center", framealpha=0.9)
    return save(figure, path)
