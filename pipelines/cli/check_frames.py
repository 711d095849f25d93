"""Holds a camera's frames of one day against its table in the site file, for `sunfield check`."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ...connectors.archive import FrameFile
from ...physics.images import exif_orientation, header_offset
from ...physics.loop.tick import CLOCK_TOLERANCE
from ...schemas.clock import DAY, MICRO
from ...schemas.inputs import Frame
from ...schemas.patterns import FilePattern, is_video
from ...schemas.site import Camera

_NEAREST = 200
"""Frames by which the period is judged. Many cameras take theirs more slowly at night."""


def timing_mistakes(camera: Camera, nearest: Sequence[FrameFile]) -> Iterator[str]:
    """Sentences for the user, if a day's frames do not come as `period` and `bracket` say.

    The frames are in the order of their distance from a time by day.
    """
    sound = [file for file in nearest if not file.fault]
    if is_video(camera.files):
        yield from _video_mistakes(camera, nearest)
        return
    times = np.sort([file.time for file in sound[:_NEAREST]]) / MICRO
    if len(times) < 4 + camera.bracket:
        return
    alike = int(np.median(np.unique(times, return_counts=True)[1]))
    step = float(np.median(times[camera.bracket :] - times[: -camera.bracket]))
    if alike > camera.bracket:
        yield (
            f"{alike} frames share each time. If they are exposures, set bracket = {alike}. "
            "If they are of several cameras, make files match only this one's."
        )
    elif not 0.8 < step / camera.period < 1.25:
        what = "brackets" if camera.bracket > 1 else "frames"
        yield f"period is {camera.period:g}, but its {what} are {step:g} s apart"


def _video_mistakes(camera: Camera, frames: Sequence[FrameFile]) -> Iterator[str]:
    yield from [f"{file.path}: {file.fault}" for file in frames if file.fault][:1]
    spans: dict[str, list[float]] = {}
    for file in sorted(file for file in frames if not file.fault):
        spans.setdefault(file.path.rpartition("/")[0], []).append(file.time / MICRO)
    for (path, own), (_, following) in itertools.pairwise(spans.items()):
        if (over := own[-1] - following[0]) > 2 * camera.period:
            yield f"period is {camera.period:g}, so {path} runs {over:g} s into the next video"
            return


def frame_notes(camera: Camera, frame: Frame) -> Iterator[str]:
    """What a user should know of how one frame is read. Raises BadInput."""
    offset = header_offset(frame.data, frame.time, camera) or 0
    if CLOCK_TOLERANCE < abs(offset) < DAY:
        yield f"its frames' headers are {offset:+.0f} s from their names. Check its timezone."
    if (orientation := exif_orientation(frame.data)) != 1:
        yield (
            f"its frames have EXIF orientation {orientation}. Viewers turn them, but its lens, "
            "pose and mask must describe them as they are stored."
        )
    if is_video(camera.files) and not FilePattern(camera.files).codes & {"H", "s"}:
        yield "with no hour in its name, a video begins at midnight. If not, set clock_offset."
