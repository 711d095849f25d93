"""The commands under `sunfield calibrate`."""

import os
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from ...schemas.errors import SunfieldError, UsageError
from . import options
from .echo import echo


def _picture(default: str) -> Any:
    return click.option("--out", default=default, show_default=True, help="For the picture.")


@click.group()
def calibrate() -> None:
    """Work out the lines of a camera's table in the site file."""


@calibrate.command()
@click.argument("points", type=options.PATH)
@click.option(
    "--lens", required=True, help="An OCamCalib or DLR file, or a table as in the site file."
)
@click.option("--image", type=options.PATH, help="The frame in which the points were picked.")
@click.option(
    "--picked",
    type=click.Choice(["stored", "turned"]),
    help="For an --image with an EXIF orientation: whether it was turned by that for picking.",
)
@click.option("--position", type=float, nargs=3, metavar="LAT LON ALT", help="If it was surveyed.")
@click.option(
    "--out", type=options.PATH, default="pose.png", show_default=True, help="With --image."
)
def pose(
    points: Path,
    lens: str,
    image: Path | None,
    picked: str | None,
    position: tuple[float, float, float] | None,
    out: Path,
) -> None:
    """Find a camera's pose from ground control points.

    POINTS has lines of: id, column, row, latitude, longitude, altitude.
    """
    from ...connectors.site.camera_files import read_image, read_lens
    from ...connectors.text import read_bytes
    from ...physics.images import exif_orientation
    from .calibrate_pose import calibrate_pose, draw_pose

    if position and not (abs(position[0]) <= 90 and abs(position[1]) <= 180):
        raise UsageError("--position takes a latitude, a longitude and an altitude, in this order")
    optics = read_lens(lens)
    frame = read_image(image, optics) if image else None
    size = None if frame is None else (frame.shape[1], frame.shape[0])
    turn = exif_orientation(read_bytes(image)) if image and picked != "stored" else 1
    if turn != 1 and not picked:
        raise UsageError(
            f"{image} has EXIF orientation {turn}, so most viewers turn it, while frames are used "
            "as they are stored. Say how you saw it, with --picked turned or --picked stored."
        )
    fit = calibrate_pose(points, optics, size=size, position=position, orientation=turn)
    echo(fit.site_lines())
    if frame is not None:
        echo(f"drew {draw_pose(fit, optics, frame, out)}", err=True)


@calibrate.command()
@click.argument("images", metavar="IMAGE...", type=options.PATH, nargs=-1, required=True)
@click.option("--board", type=click.IntRange(3), nargs=2, metavar="N M", help="Its inner corners.")
@_picture("lens.png")
def lens(images: tuple[Path, ...], board: tuple[int, int] | None, out: str) -> None:
    """Find a lens from photos of a checkerboard."""
    from .calibrate_lens import calibrate_lens, draw_lens
    from .terminal import warn

    found = calibrate_lens(options.pictures_in(images), board, warn)
    echo(found.site_lines())
    warn(f"drew {draw_lens(found, out)}")


@calibrate.command()
@options.site
@click.option("--camera", help="[default: every sky camera]")
@options.archive
@options.start
@options.end
@click.option("--moon", is_flag=True, help="Use the nights' frames.")
@click.option("--track", type=options.PATH, help="Lines of: column, row, zenith, azimuth.")
@click.option("--keep-lens", is_flag=True, help="Fit the pose alone, however long the track.")
@_picture("sky.png")
def sky(
    site: Path,
    camera: str | None,
    archive: str | None,
    start: datetime | None,
    end: datetime | None,
    out: str,
    **given: Any,
) -> None:
    """Find a sky camera's pose and lens from the sun's or the moon's track."""
    from ...connectors.archive.opening import open_archive
    from ...connectors.site.site_file import load_site
    from ...schemas.clock import Span
    from .calibrate_sky import calibrate_sky, draw_tracks, sky_cameras

    model, window = load_site(site), Span(*options.period(start, end))
    files, cameras = open_archive(site, model.site, archive), sky_cameras(model, camera)
    if given["track"] and len(cameras) > 1:
        raise UsageError("--track is of one camera. Name it with --camera.")
    fits, failures = [], []
    for one in cameras:
        try:
            fits.append(calibrate_sky(model, files, one, window, **given))
            echo(fits[-1].site_lines())
        except UsageError:
            raise
        except SunfieldError as error:
            failures.append(str(error))
    if fits:
        echo(f"drew {draw_tracks(fits, out)}", err=True)
    if failures:
        raise SunfieldError("\n".join(failures))


@calibrate.command()
@options.site
@click.option("--camera", help="If the site has several sky cameras.")
@options.archive
@options.start
@options.end
@click.option("--out", type=options.PATH, default="mask.png", show_default=True)
def mask(
    site: Path,
    camera: str | None,
    archive: str | None,
    start: datetime | None,
    end: datetime | None,
    out: Path,
) -> None:
    """Find what hides a camera's sky: the horizon, masts and printed text."""
    from ...connectors.archive.opening import open_archive
    from ...connectors.site.site_file import load_site
    from ...products.pictures import save_grey
    from ...schemas.clock import Span
    from ...schemas.site_text import lines
    from .calibrate_sky import draw_mask, find_mask, sky_cameras

    model, window = load_site(site), Span(*options.period(start, end))
    one, *others = sky_cameras(model, camera)
    if others:
        raise UsageError("the site has several sky cameras. Name one with --camera.")
    found, image = find_mask(model, open_archive(site, model.site, archive), one, window)
    save_grey(found.astype("uint8") * 255, out)
    echo(lines({"mask": Path(os.path.relpath(out, site.parent)).as_posix()}))
    echo(f"# {found.mean():.1%} of the frame is open sky")
    echo(f"drew {draw_mask(found, image, out.with_name(f'{out.stem}-shown.png'))}", err=True)


@calibrate.command()
@click.argument("file", type=options.PATH)
def dlr(file: Path) -> None:
    """Turn a camera's YAML file from DLR's tools into lines of the site file."""
    from .calibrate_lens import dlr_lines

    echo(dlr_lines(file))
