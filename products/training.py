"""Training sets: windows of past maps, nowcasts or sky pictures, each with its later truth."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import cv2
import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds

from ..connectors.storage.store import Store
from ..schemas.arrays import Array, BoolArray, FloatArray, IntArray
from ..schemas.clock import DAY, MICRO, Day, Span
from ..schemas.errors import SunfieldError, UsageError
from ..schemas.site import Place
from .catalogue import describe
from .datasets import cells_at
from .features import Where
from .map_stack import Stack, find_stack
from .resampling import middles, usable
from .tables import Moment, read_parts, scan, to_span

_GAP = 1.5
"""A step between two times is a gap if it is over so many times the day's usual one."""


@dataclass(frozen=True)
class _Maps:
    """One band of a stack, at some of its leads, rows and columns."""

    stack: Stack
    band: str
    leads: IntArray
    rows: IntArray
    columns: IntArray

    @classmethod
    def of(cls, stack: Stack, band: str, leads: Sequence[int], area: Where) -> _Maps:
        if band not in stack.bands:
            raise UsageError(f'there is no band "{band}", only {", ".join(stack.bands)}')
        if missing := set(leads) - set(stack.leads.tolist()):
            there = ", ".join(map(str, stack.leads))
            raise UsageError(f"the nowcasts have no lead {min(missing)}, only {there}")
        axes = [np.arange(len(axis)) for axis in stack.layout.axes]
        if area is not None:
            axes = [np.arange(k.min(), k.max() + 1) for k in np.nonzero(cells_at(stack, area))]
        return cls(stack, band, stack.leads.searchsorted(leads), *axes)

    @property
    def times(self) -> IntArray:
        return self.stack.times // MICRO

    def read(self, times: IntArray, band: str | None = None) -> Array:
        at = self.stack.times.searchsorted(times * MICRO)
        cells = self.stack.read(band or self.band, at, self.leads, self.rows, self.columns)
        return cells if self.stack.table == "nowcasts" else cells[:, 0]


@dataclass(frozen=True)
class _SkyPictures:
    """One camera's pictures in `previews`, at so many pixels a side."""

    out: str
    site: str
    camera: str
    size: int
    times: IntArray

    @classmethod
    def of(cls, out: str, site: str, camera: str | None, size: int, span: Span) -> _SkyPictures:
        parts = list(
            scan(out, "previews", span, site, ds.field("kind") == "sky", ["time", "camera"])
        )
        cameras = sorted({name for part in parts for name in part["camera"].unique().to_pylist()})
        if not cameras:
            raise SunfieldError(f"{out} holds no sky pictures for this period")
        if camera not in cameras and (camera or len(cameras) > 1):
            raise UsageError(f"name one of the sky cameras {', '.join(cameras)}")
        own = pa.concat_tables(parts).filter(ds.field("camera") == (camera := camera or cameras[0]))
        return cls(out, site, camera, size, np.unique(_seconds(own)))

    def read(self, times: IntArray) -> Array:
        where, images = (
            (ds.field("kind") == "sky") & (ds.field("camera") == self.camera),
            dict[int, bytes](),
        )
        span = Span(times[0], times[-1] + 1)
        for part in scan(self.out, "previews", span, self.site, where, ["time", "image"]):
            images |= dict(zip(_seconds(part).tolist(), part["image"].to_pylist(), strict=True))
        if not images.keys() >= set(times.tolist()):
            raise SunfieldError(f"{self.out}: sky pictures were deleted after the set was opened")
        return np.stack([self._decode(images[time]) for time in times.tolist()])

    def _decode(self, data: bytes) -> Array:
        image = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_COLOR_RGB)
        how = cv2.INTER_AREA if self.size < len(image) else cv2.INTER_LINEAR
        return cv2.resize(image, (self.size, self.size), interpolation=how).transpose(2, 0, 1)


def _seconds(rows: pa.Table) -> IntArray:
    return rows["time"].cast(pa.int64()).to_numpy() // MICRO


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """Windows that are read when they are asked for. PyTorch's DataLoader takes it as it is.

    `times` holds the present of each, in seconds since 1970. An item is a dict of NumPy arrays:
    that `time`, the `inputs` from the oldest to the present one, and the `truth` at each of the
    `leads`. Maps as the truth come with their `flags`.
    """

    place: Place
    times: IntArray
    offsets: IntArray
    leads: IntArray
    _inputs: _Maps | _SkyPictures
    _truth: _Maps | FloatArray
    """Maps, or a sensor's readings with a row for each window."""

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: int) -> dict[str, Array]:
        time = self.times[index]
        item = {"time": np.asarray(time), "inputs": self._inputs.read(time + self.offsets)}
        if not isinstance(self._truth, _Maps):
            return item | {"truth": self._truth[index].copy()}
        later = time + self.leads
        return item | {"truth": self._truth.read(later), "flags": self._truth.read(later, "flags")}

    @property
    def days(self) -> list[date]:
        """The site's days that have windows, in order."""
        return [
            Day(start).date for start in np.unique(_day_starts(self.times, self.place)).tolist()
        ]

    def split(self, *shares: float, seed: int | None = None) -> list[TrainingSet]:
        """Sets with these shares of the days, and at least one each. No two have a day in common.

        The first gets the earliest days, unless a `seed` is given to shuffle them.
        """
        starts = _day_starts(self.times, self.place)
        days = np.unique(starts)
        if not shares or min(shares) <= 0:
            raise UsageError("give each set's share of the days, as in split(0.8, 0.2)")
        if len(days) < len(shares):
            raise UsageError(f"{len(days)} day(s) cannot be split into {len(shares)} sets")
        counts = np.ones(len(shares), int)
        for _ in range(len(days) - len(shares)):
            counts[np.argmax(np.array(shares) / sum(shares) * len(days) - counts)] += 1
        days = days if seed is None else np.random.default_rng(seed).permutation(days)
        return [self._only(np.isin(starts, own)) for own in np.split(days, counts.cumsum()[:-1])]

    def _only(self, kept: BoolArray) -> TrainingSet:
        truth = self._truth if isinstance(self._truth, _Maps) else self._truth[kept]
        return replace(self, times=self.times[kept], _truth=truth)


def open_training_set(
    out: str | Path,
    inputs: str = "maps",
    *,
    past: int = 4,
    step: int = 60,
    leads: Sequence[int] = (60, 300),
    sensor: str | None = None,
    band: str = "dni",
    source: str | None = None,
    area: Where = None,
    camera: str | None = None,
    size: int = 128,
    site: str | None = None,
    start: Moment = None,
    end: Moment = None,
) -> TrainingSet:
    """Find each window of past inputs whose later truth is known.

    A window lies within one day, and has no gap in its inputs up to the present, or in its truth
    from the present on.

    Parameters
    ----------
    out : str or Path
        The results: a folder, or an `s3://` or `gs://` URL.
    inputs : {"maps", "nowcasts", "sky"}
        Maps or nowcasts of a `band` and `source`, or pictures of a `camera`.
    past, step : int
        A window has `past` inputs, `step` seconds apart.
    leads : list of int
        The seconds ahead at which the truth is taken.
    sensor : str, optional
        Its readings are the truth. Without one, the `band` of the maps is.
    band, source : str
        Those of the maps, such as `dni` and `shadow`.
    area : str or shape, optional
        The id of a sensor or an area, or a shape in degrees. The maps are cropped to its box.
    camera : str, optional
        The sky camera's id.
    size : int
        The pixels on each side of a sky picture.
    site : str, optional
        The site's id. It is needed if `out` holds several.
    start, end : datetime or str, optional
        From `start` up to, but without, `end`. They are in UTC unless they have an offset.

    Returns
    -------
    TrainingSet
        A sequence of dicts of arrays, which are read when they are asked for.

    Examples
    --------
    >>> windows = open_training_set("demo/out", past=2, leads=[60], start="2024-04-18")
    >>> len(windows[0]["inputs"]), len(windows[0]["truth"])
    (2, 1)
    """
    if inputs not in ("maps", "nowcasts", "sky"):
        raise UsageError(f'the inputs must be maps, nowcasts or sky, not "{inputs}"')
    if min(past, step, size) < 1 or not len(leads) or min(leads) < 0:
        raise UsageError("past, step and size must be at least 1, and the leads at least 0")
    span, location = to_span(start, end), Store(out).location
    given: _Maps | _SkyPictures
    if inputs == "sky":
        place = describe(out, "previews", site)[0]
        given = _SkyPictures.of(location, place.id, camera, size, span)
    else:
        stack = find_stack(out, inputs, source, site, span)
        place, given = (
            stack.place,
            _Maps.of(stack, band, leads if inputs == "nowcasts" else [0], area),
        )
    maps = given if isinstance(given, _Maps) and inputs == "maps" else None
    if not maps and not sensor:
        maps = _Maps.of(find_stack(out, "maps", None, place.id, span), band, [0], area)

    offsets, ahead, found, measured = step * np.arange(1 - past, 1), np.array(leads), [], []
    own_times, map_times = given.times, maps.times if maps else given.times
    for day in map(Day, np.unique(_day_starts(own_times, place)).tolist()):
        own = _within(own_times, day)
        present = own[_cover(own, own[:, None] + offsets, 0)[0]]
        later = present[:, None] + np.array([0, *leads])
        if sensor:
            times, values, period = _readings(location, place.id, sensor, day, span)
            whole, at = _cover(times, later, period / 2, period)
            measured.append(values[at[whole, 1:]])
        else:
            whole = _cover(_within(map_times, day), later, 0)[0]
        found.append(present[whole])
    if not sum(map(len, found)):
        also = f', and is "{sensor}" a sensor' * bool(sensor)
        raise SunfieldError(
            f"{out} has no window without a gap from {-offsets[0]} s before the {inputs} to "
            f"{max(leads)} s after. Are step and the leads multiples of their period{also}?"
        )
    truth = maps if maps and not sensor else np.concatenate(measured)
    return TrainingSet(place, np.concatenate(found), offsets, ahead, given, truth)


def _day_starts(times: IntArray, place: Place) -> IntArray:
    first = Day.of(0, place.longitude).start
    return (times - first) // DAY * DAY + first


def _within(times: IntArray, day: Day) -> IntArray:
    return times[slice(*times.searchsorted([day.start, day.end]))]


def _cover(
    times: Array, wanted: IntArray, tolerance: float, period: float | None = None
) -> tuple[BoolArray, IntArray]:
    """Which rows of `wanted` lie among `times` with no gap between, and the nearest one to each.

    A time counts within the `tolerance`. The `period` is by default the usual step of the times.
    """
    if not len(times):
        return np.zeros(len(wanted), bool), np.zeros_like(wanted)
    steps = np.diff(times)
    nearest = (times[:-1] + steps / 2).searchsorted(wanted)
    usual = period or (np.median(steps) if steps.size else 0)
    stretch = np.append(0, np.cumsum(steps > _GAP * usual))[nearest]
    near = np.abs(times[nearest] - wanted) <= tolerance
    return near.all(axis=1) & (stretch == stretch[:, :1]).all(axis=1), nearest


def _readings(
    out: str, site: str, sensor: str, day: Day, span: Span
) -> tuple[FloatArray, FloatArray, float]:
    """A day's usable readings: the middle of what each describes, its value, and their period."""
    columns = ["time", "value", "flags", "label", "period"]
    within = Span(max(day.start, span.start), min(day.end, span.end))
    parts = [
        p[usable(p)] for p in read_parts(out, "samples", within, site, columns, {"sensor": sensor})
    ]
    if not sum(map(len, parts)):
        return np.empty(0), np.empty(0, np.float32), 1
    times = np.concatenate([middles("samples", part) for part in parts]) / MICRO
    values, order = np.concatenate([part.value for part in parts]), np.argsort(times)
    return times[order], values[order], float(max(part.period.max() for part in parts if len(part)))
