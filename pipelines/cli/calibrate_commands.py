"""The commands under `sunfield calibrate`."""

import itertools
import os
import tomllib
from collections.abc import Callable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any
from urllib.parse import quote

import click

from ...schemas.errors import SunfieldError, UsageError
from . import options
from .echo import echo


def _picture(default: str) -> Any:
    return click.option("--out", default=default, show_default=True, help="For the picture.")


_WRITE = click.option("--write", is_flag=True, help="Put the lines into the site file.")


def _write_to(command: Any) -> Any:
    """The options of a command that reads no site file, but can write to one."""
    camera = click.option("--camera", help="With --write, if the site has several cameras.")
    site = click.option(
        "--write", type=options.PATH, metavar="SITE", help="Put the lines into this site file."
    )
    return site(camera(command))


def _target(site: Path | None, camera: str | None) -> Callable[[str], None]:
    """Gives what writes printed lines to the camera. A slip in the options shows before the fit."""
    from ...connectors.site.editing import choose_camera

    if site is None:
        if camera:
            raise UsageError("--camera names the table to write to, so it goes with --write SITE")
        return lambda _: None
    name = choose_camera(site, camera).id
    return lambda text: _write(site, {name: tomllib.loads(text)})


def _write(site: Path, changes: Mapping[str, Mapping[str, Any]]) -> None:
    from ...connectors.site.editing import write_camera_keys

    write_camera_keys(site, changes)
    for name, keys in changes.items():
        echo(f'wrote {", ".join(keys)} of camera "{name}" into {site}', err=True)


def _beside(site: Path, path: Path) -> str:
    """A path as the site file names it."""
    return Path(os.path.relpath(path, site.parent)).as_posix()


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
@_write_to
def pose(
    points: Path,
    lens: str,
    image: Path | None,
    picked: str | None,
    position: tuple[float, float, float] | None,
    out: Path,
    write: Path | None = None,
    camera: str | None = None,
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
    optics, keep = read_lens(lens), _target(write, camera)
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
    keep(fit.site_lines())


@calibrate.command()
@click.argument("images", metavar="IMAGE...", type=options.PATH, nargs=-1, required=True)
@click.option("--board", type=click.IntRange(3), nargs=2, metavar="N M", help="Its inner corners.")
@_picture("lens.png")
@_write_to
def lens(
    images: tuple[Path, ...],
    board: tuple[int, int] | None,
    out: str,
    write: Path | None = None,
    camera: str | None = None,
) -> None:
    """Find a lens from photos of a checkerboard."""
    from .calibrate_lens import calibrate_lens, draw_lens
    from .terminal import warn

    keep = _target(write, camera)
    found = calibrate_lens(options.pictures_in(images), board, warn)
    echo(found.site_lines())
    warn(f"drew {draw_lens(found, out)}")
    keep(found.site_lines())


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
@_WRITE
def sky(
    site: Path,
    camera: str | None,
    archive: str | None,
    start: datetime | None,
    end: datetime | None,
    out: str,
    write: bool = False,
    **given: Any,
) -> None:
    """Find a sky camera's pose and lens from the sun's or the moon's track."""
    from ...connectors.archive.opening import open_archive
    from ...connectors.site.site_file import load_site
    from ...schemas.clock import Span
    from .calibrate_pairs import describe, refine_pairs
    from .calibrate_sky import calibrate_sky, draw_tracks, sky_cameras

    model, window = load_site(site), Span(*options.period(start, end))
    files, cameras = open_archive(site, model.site, archive), sky_cameras(model, camera)
    if given["track"] and len(cameras) > 1:
        raise UsageError("--track is of one camera. Name it with --camera.")
    fits, failures = [], []
    for one in cameras:
        try:
            fits.append(calibrate_sky(model, files, one, window, **given))
        except UsageError:
            raise
        except SunfieldError as error:
            failures.append(str(error))
    sightings = {fit.camera.id: fit.sighting for fit in fits}
    joint = refine_pairs(model, files, sightings, window, given["keep_lens"])
    fits = [fit.refined(joint) for fit in fits]
    for text in (*(fit.site_lines() for fit in fits), *(f"# {line}" for line in describe(joint))):
        echo(text)
    for doubt in filter(None, (fit.doubt for fit in fits)):
        echo(doubt, err=True)
    if fits:
        echo(f"drew {draw_tracks(fits, out)}", err=True)
    if fits and write:
        _write(site, {fit.camera.id: fit.keys() for fit in fits})
    if failures:
        raise SunfieldError("\n".join(failures))


@calibrate.command()
@options.site
@click.option("--camera", help="If the site has several sky cameras.")
@options.archive
@options.start
@options.end
@click.option("--out", type=options.PATH, help="[default: mask.png; with --write, beside SITE]")
@_WRITE
def mask(
    site: Path,
    camera: str | None,
    archive: str | None,
    start: datetime | None,
    end: datetime | None,
    out: Path | None,
    write: bool = False,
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
    if out is None:  # The site's present mask may have been painted by hand, so it stays.
        stems = (f"{quote(one.name, safe='')}-mask" + f"-{k}" * (k > 1) for k in itertools.count(1))
        paths = (site.with_name(f"{stem}.png") for stem in stems)
        out = next(path for path in paths if not path.exists()) if write else Path("mask.png")
    save_grey(found.astype("uint8") * 255, out)
    echo(lines({"mask": _beside(site, out)}))
    echo(f"# {found.mean():.1%} of the frame is open sky")
    echo(f"drew {draw_mask(found, image, out.with_name(f'{out.stem}-shown.png'))}", err=True)
    if write:
        _write(site, {one.id: {"mask": _beside(site, out)}})


@calibrate.command()
@click.argument("file", type=options.PATH)
@_write_to
def dlr(file: Path, write: Path | None = None, camera: str | None = None) -> None:
    """Turn a camera's YAML file from DLR's tools into lines of the site file."""
    from ...schemas.site_text import lines
    from .calibrate_lens import dlr_lines

    keep = _target(write, camera)
    echo(text := dlr_lines(file))
    if write:
        keep(lines(tomllib.loads(text) | {"lens": _beside(write, file)}))
