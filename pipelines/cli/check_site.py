"""`sunfield check`: holds a site file against its archive, and draws what each camera sees."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote

import numpy as np

from ...connectors.archive import Archive, FrameFile
from ...connectors.archive.opening import open_archive
from ...connectors.loggers.files import LoggerReader
from ...connectors.site.site_file import load_site
from ...physics.images import decode
from ...physics.model import SiteModel
from ...physics.radiometry.sun import sun_at
from ...physics.sky.response import is_grey
from ...products.site_pictures import draw_camera, draw_footprints, draw_orthoimage
from ...schemas.arrays import Array
from ...schemas.clock import DAY, MICRO, Day, Span, to_datetime
from ...schemas.errors import BadInput
from ...schemas.findings import camera_findings, unchecked_findings
from ...schemas.flags import SkyFlag
from ...schemas.inputs import Frame
from ...schemas.site import Camera, Logger
from .check_readings import find_mistakes

_TRIES = 5
"""Frames tried before a camera is called unreadable."""


@dataclass
class Findings:
    """What a check has found.

    `problems` would keep an instrument out of a replay, or make its products wrong.
    """

    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    pictures: list[str] = field(default_factory=list)


def check(
    site: Path, folder: str | Path, *, archive: str | Path | None = None, time: float | None = None
) -> Findings:
    """Check a site file against its archive, and draw what its cameras see into `folder`.

    It draws the frames nearest to `time`, or else to the last day's noon.
    """
    model, folder = load_site(site), str(folder).removesuffix("/")
    files, found = open_archive(site, model.site, archive), Findings()
    found.notes += unchecked_findings(model.unchecked)
    for logger in model.site.loggers:
        _check_logger(files, model, logger, found)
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
    for name, footprint in model.mosaic.footprints.items():
        if not footprint.cells.size:
            found.problems.append(
                f'camera "{name}": sees no cell of the maps. Check its position, its altitude '
                "(above sea level) and its elevation (negative when it looks down)."
            )
    if model.mosaic.size:
        share = model.mosaic.covered(tuple(model.mosaic.slices)).mean()
        found.notes.append(f"the shadow cameras see {share:.1%} of the maps; the rest is filled in")
    found.pictures.append(draw_footprints(model, f"{folder}/footprints.png"))
    if images and model.mosaic.size:
        found.pictures.append(draw_orthoimage(model, images, f"{folder}/orthoimage.png"))
    return found


def _check_logger(files: Archive, model: SiteModel, logger: Logger, found: Findings) -> None:
    name, sensors = f'logger "{logger.id}"', model.site.sensors_of(logger.id)
    paths = list(files.logger_files(logger))
    if not paths:
        found.problems.append(f'{name}: files: nothing in {files.store} matches "{logger.files}"')
    if not paths or not sensors:
        return
    reader = LoggerReader(files.store, model.site, logger)
    blocks = reader.survey(paths[-1])
    earlier = [block for path in paths[-3:-1] for block in reader.survey(path)[-1:]]
    rows = blocks and reader.rows(paths[-1], blocks[-1].offset, blocks[-1].size, blocks[-1].line)
    if not rows or not rows.times.size:
        why = rows.rejects[0].reason if rows and rows.rejects else "it has no rows"
        found.problems.append(f"{name}: cannot read {paths[-1].path}: {why}")
        return
    last = to_datetime(rows.times.max() / MICRO)
    note = f"{name}: {len(paths)} file(s); the last ends at {last:%Y-%m-%d %H:%M:%S} UTC"
    if rows.rejects:
        causes = Counter(reject.cause for reject in rows.rejects)
        note += ", with lines " + ", ".join(f"{cause}: {n}" for cause, n in causes.items())
    found.notes.append(note)
    found.problems += find_mistakes(model, logger, reader, [*earlier, *blocks[-3:]])
    steps = np.diff(np.unique(rows.times)) / MICRO
    if steps.size > 3 and not 0.8 < np.median(steps) / logger.period < 1.25:
        found.problems.append(
            f"{name}: period is {logger.period:g}, but its rows are {np.median(steps):g} s apart"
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
    faults = []
    for file in nearest[:_TRIES]:
        frame = files.read(file)
        try:
            if not isinstance(frame, Frame):
                raise BadInput(frame.cause, frame.reason)
            image = decode(frame.data, model.lenses[camera.id], True, camera=camera)
        except BadInput as error:
            faults.append(f"{file.path}: {error}")
            continue
        if time is None and sun_at(model.site.site, file.time / MICRO).elevation < 0:
            found.notes.append(
                f"{name}: its last day has no frame by daylight. Check its timezone."
            )
        return file.time / MICRO, image
    found.problems.append(f"{name}: {faults[0]}")
    return None
