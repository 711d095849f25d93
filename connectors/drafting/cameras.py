"""A camera's table, from some of its frames or videos."""

import contextlib
import math
import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...physics.images import decode, exif_place, time_taken
from ...physics.sky.uncalibrated import guess_dome
from ...schemas.arrays import Array
from ...schemas.clock import DAY, HOUR, MICRO, time_zone, to_microseconds
from ...schemas.errors import BadInput
from ...schemas.inputs import Cause
from ...schemas.patterns import FilePattern, is_video, moment
from ..archive.packs import Packs
from ..archive.videos import frame_numbers, read_frame
from ..storage.store import Entry, Store

_DERIVED = r"(?i)thumb|keogram|star.?trail|panorama|preview|timelapse_|_MOTION_DETECTION"
_UNKNOWN_PERIOD = 30.0


@dataclass(frozen=True)
class FoundCamera:
    """What was found in a camera's files.

    `times` are in microseconds. `doubts` go by the keys of its table. `tells_zone` is true if
    its names or headers fix its times whatever the site file's zone.
    """

    files: str
    times: frozenset[int]
    period: float
    bracket: int
    image: Array
    place: dict[str, float]
    doubts: dict[str, str]
    tells_zone: bool = False

    @property
    def of_sky(self) -> bool:
        corners = self.image[np.ix_([2, -3], [2, -3])].max(axis=2)
        return bool(np.median(corners) < 0.25 * np.quantile(self.image[::8, ::8].max(axis=2), 0.9))

    @property
    def lens(self) -> dict[str, object]:
        lens, (height, width) = guess_dome(self.image).lens, self.image.shape[:2]
        rim = lens.project(np.array([math.sin(1), 0, math.cos(1)]))[0] - lens.centre[0]
        optics = {"model": "polynomial", "width": width, "height": height}
        return optics | {
            "centre": tuple(round(v, 1) for v in lens.centre),
            "coefficients": (round(rim),),
        }

    def is_copy_of(self, other: "FoundCamera") -> bool:
        """Whether these are the other's frames, made smaller, or put together as a video."""
        if is_video(self.files) and not is_video(other.files):
            own, others = (one.files.partition("%")[0].rpartition("/")[0] for one in (self, other))
            return bool(others) and own.startswith(others.removesuffix("/exposures"))
        inside = self.files.startswith(other.files.rpartition("/")[0])
        same_name = self.files.rpartition("/")[2] == other.files.rpartition("/")[2]
        smaller = 2 * self.image.shape[1] <= other.image.shape[1]
        return smaller and inside and same_name and not self.times.isdisjoint(other.times)


def draft_camera(store: Store, pattern: str, entries: Sequence[Entry], zone: str) -> FoundCamera:
    """Draft a camera from the files that match a pattern. Raises BadInput."""
    if re.search(_DERIVED, pattern):
        raise BadInput(Cause.UNREADABLE, "its name says that these are not a camera's own frames")
    packs, files, video = Packs(store), FilePattern(pattern), is_video(pattern)
    timed: dict[Entry, int] = {}
    for entry in entries:
        with contextlib.suppress(BadInput, OSError, ValueError, KeyError):
            if files.tells_time or video:
                timed[entry] = to_microseconds(moment(files.fields(entry.path), time_zone(zone)))
            elif taken := time_taken(packs.read(entry.path), time_zone(zone)):
                timed[entry] = taken
    if len(set(timed.values())) < 2 - video:
        reason = "no picture tells its time, by name or by header"
        raise BadInput(Cause.UNREADABLE, "one picture makes no series" if timed else reason)
    for entry in sorted(timed, key=lambda entry: -entry.size):
        try:
            numbers = frame_numbers(store, entry) if video else ()
            data = (
                read_frame(store, f"{entry.path}/{numbers[len(numbers) // 2]}")
                if video
                else packs.read(entry.path)
            )
            image = decode(data, None, colour=True)
            break
        except (BadInput, OSError) as error:
            fault = f"{entry.name}: {error}"
    else:
        raise BadInput(Cause.UNREADABLE, fault)
    times, doubts = np.sort(list(timed.values())) / MICRO, {}
    if video:
        period, bracket = _video_period(times, numbers[-1] + 1, files), 1
        doubts["period"] = "the seconds from one frame's taking to the next's, which no video tells"
    else:
        period, bracket = _period(times)
    if bracket > 1:
        doubts["bracket"] = "so many frames come at each time, and were taken for exposures"
    if re.search(r"%y|%[dm][-_.]?%[dm][-_.]?%Y", pattern):
        doubts["files"] = "the order of day, month and year is a guess"
    tells_zone = bool(files.codes & {"z", "s"})
    if not files.tells_time and not video:
        tells_zone = time_taken(data, time_zone("UTC")) == time_taken(data, time_zone("+01:00"))
    taken_at, place = frozenset(timed.values()), exif_place(data)
    return FoundCamera(pattern, taken_at, period, bracket, image, place, doubts, tells_zone)


def _period(times: Array) -> tuple[float, int]:
    """The seconds from one frame or bracket to the next, and the frames in each."""
    steps = np.diff(times)
    apart = steps > min(np.quantile(steps, 0.9) / 4, 5)
    firsts = np.flatnonzero(np.append(True, apart))
    bracket = statistics.median_low(np.diff(np.append(firsts, len(times))).tolist())
    period = float(statistics.median_low(np.diff(times[firsts]).tolist() or [steps.max()]))
    return min(round(period) if period > 5 else round(period, 1) or 0.1, HOUR), min(bracket, 9)


def _video_period(starts: Array, frames: int, files: FilePattern) -> float:
    """As if the largest video lasted until the next, or for the day or hour in its name."""
    steps = np.diff(np.unique(starts))
    named = DAY if "H" not in files.codes else HOUR if "M" not in files.codes else None
    length = named or (float(np.median(steps)) if steps.size else frames * _UNKNOWN_PERIOD)
    return min(float(f"{length / frames:.3g}"), HOUR)
