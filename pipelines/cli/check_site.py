"""`sunfield check`: holds a site file against its archive, and draws what each camera sees."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from urllib.parse import quote

from ...connectors.archive import Archive, FrameFile
from ...connectors.archive.opening import open_archive
from ...connectors.site.site_file import load_site
from ...connectors.site.terrain import DATUM_TOLERANCE, describe_misfit, misfit
from ...physics.images import decode
from ...physics.model import SiteModel
from ...physics.radiometry.sun import sun_at
from ...physics.sky.response import is_grey
from ...products.site_pictures import draw_camera, draw_footprints, draw_orthoimage
from ...schemas.arrays import Array
from ...schemas.clock import DAY, MICRO, Day, Span
from ...schemas.errors import BadInput
from ...schemas.findings import camera_findings, unchecked_findings
from ...schemas.flags import SkyFlag
from ...schemas.inputs import Frame
from ...schemas.site import Camera
from ...schemas.text import printable
from .check_forecasts import check_forecast
from .check_frames import frame_notes, timing_mistakes
from .check_loggers import check_logger
from .check_rejects import check_rejects

_TRIES = 5
"""Frames tried before a camera is called unreadable."""
_LEAST_SKY = 0.05
"""A mask that leaves less than this share of the sky is inverted, or of something else."""


@dataclass
class Findings:
    """What a check has found.

    `problems` would keep an instrument out of a replay, or make its products wrong.
    """

    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    pictures: list[str] = field(default_factory=list)


def check(
    site: Path,
    folder: str | Path,
    *,
    archive: str | Path | None = None,
    time: float | None = None,
    every_frame: bool = False,
) -> Findings:
    """Check a site file against its archive, and draw what its cameras see into `folder`.

    It draws the frames nearest to `time`, or else to the last day's noon. It names the files
    that a replay would reject, but opens only each camera's latest frames unless `every_frame`.
    """
    model, folder = load_site(site), str(folder).removesuffix("/")
    files, found = open_archive(site, model.site, archive), Findings()
    found.notes += unchecked_findings(model.unchecked)
    for notes, problems in (
        *(check_logger(files, model, logger) for logger in model.site.loggers),
        *(check_forecast(files, model, table) for table in model.site.forecasts),
    ):
        found.notes += notes
        found.problems += problems
    if (place := model.site.site).terrain and abs(off := misfit(model.terrain)) > DATUM_TOLERANCE:
        found.problems.append(
            f"[site]: terrain: {describe_misfit(off, place.altitude)}. Both must be above sea "
            "level, like the cameras' altitudes. Check altitude, and the file's unit and datum."
        )
    for name in model.sensors.ids[model.sensors.cell < 0]:
        found.notes.append(f'sensor "{name}": lies outside the maps, so no map is held against it')

    for sensor in model.site.speed_sensors:
        if not (days := files.days(sensor, Span())):
            found.problems.append(f'css "{sensor.name}": files: nothing matches "{sensor.files}"')
        found.notes.append(f'css "{sensor.name}": bursts on {len(days)} day(s)')

    images: dict[str, Array] = {}
    for camera in model.site.cameras:
        if seen := _check_camera(files, model, camera, time, found):
            taken, image = seen
            time = time or taken
            path = f"{folder}/camera-{quote(camera.id, safe='')}.png"
            found.pictures.append(draw_camera(model, camera, image, taken, path))
            if camera.kind == "sky" and is_grey(image, image[..., 1] > 0):
                found.notes += camera_findings(camera.name, SkyFlag.GREY)
            if camera.kind == "shadow" and time in camera.span:
                images[camera.id] = image
        _check_view(model, camera, found)
    if model.mosaic.size:
        share = model.mosaic.covered(tuple(model.mosaic.slices)).mean()
        found.notes.append(f"the shadow cameras see {share:.1%} of the maps; the rest is filled in")
    found.notes += check_rejects(files, model, folder, every_frame)
    found.pictures.append(draw_footprints(model, f"{folder}/footprints.png"))
    if images and model.mosaic.size:
        found.pictures.append(draw_orthoimage(model, images, f"{folder}/orthoimage.png"))
    found.notes, found.problems = ([*map(printable, own)] for own in (found.notes, found.problems))
    return found


def _check_view(model: SiteModel, camera: Camera, found: Findings) -> None:
    """Whether its pose and its mask leave a camera anything to look at."""
    name, mask = f'camera "{camera.id}"', model.masks.get(camera.id)
    cure = "White is usable, and black is not."
    if mask is not None:
        found.notes.append(f"{name}: its mask leaves {mask.mean():.1%} of the frame")
    if camera.kind == "sky":
        dome = model.domes[camera.id]
        whole = replace(model, masks={}).domes[camera.id].open.sum() if mask is not None else 0
        if dome.open.sum() < _LEAST_SKY * whole:
            found.problems.append(f"{name}: mask: it leaves next to nothing of the sky. {cure}")
    elif not model.mosaic.footprints[camera.id].cells.size:
        if mask is not None and replace(model, masks={}).mosaic.footprints[camera.id].cells.size:
            found.problems.append(f"{name}: mask: it leaves no cell of the maps. {cure}")
        else:
            found.problems.append(
                f"{name}: sees no cell of the maps. Check its position, its altitude "
                "(above sea level) and its elevation (negative when it looks down)."
            )


def _check_camera(
    files: Archive, model: SiteModel, camera: Camera, time: float | None, found: Findings
) -> tuple[float, Array] | None:
    name = f'camera "{camera.id}"'
    days = sorted(files.days(camera, Span()))
    if not days:
        found.problems.append(f'{name}: files: nothing in {files.store} matches "{camera.files}"')
        return None
    found.notes.append(f"{name}: frames on {len(days)} day(s), from {days[0]} to {days[-1]}")
    wanted = days[-1].start + DAY / 2 if time is None else time
    day: Day = min(days, key=lambda day: abs(day.start + DAY / 2 - wanted))
    nearest: list[FrameFile] = sorted(
        files.frames(camera, day.span), key=lambda file: abs(file.time / MICRO - wanted)
    )
    found.problems += [f"{name}: {words}" for words in timing_mistakes(camera, nearest)]
    faults = []
    for file in nearest[:_TRIES]:
        frame = files.read(file)
        try:
            if not isinstance(frame, Frame):
                raise BadInput(frame.cause, frame.reason)
            notes = list(frame_notes(camera, frame))
            image = decode(frame.data, model.lenses[camera.id], True, camera=camera)
        except BadInput as error:
            faults.append(f"{file.path}: {error}")
            continue
        found.notes += [f"{name}: {words}" for words in notes]
        if time is None and sun_at(model.site.site, file.time / MICRO).elevation < 0:
            found.notes.append(
                f"{name}: its last day has no frame by daylight. Check its timezone."
            )
        return file.time / MICRO, image
    if f"{name}: {faults[0]}" not in found.problems:
        found.problems.append(f"{name}: {faults[0]}")
    return None
