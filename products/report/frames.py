"""What the time slider shows: maps, sky images, nowcasts and motion at some of a day's ticks."""

import math
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.dataset as ds
import shapely

from ...schemas.arrays import Array, IntArray
from ...schemas.clock import MICRO, Span, to_datetime
from ...schemas.flags import WEAK_FALLBACKS, CellFlag
from ..features import list_features, on_ground
from ..map_stack import NO_FLAGS, Stack, find_stacks
from ..metrics import telling_leads
from .album import Album
from .days import SiteDay
from .detail import Detail

Frame = dict[str, Any]
STANDS = 300
"""Seconds for which a picture is still shown, with its own time, when there is no newer one."""
_FLAGS_SIDE = 8
"""A nowcast's flags are read in about twice so many rows and columns."""


def day_frames(day: SiteDay, detail: Detail) -> dict[str, Any]:
    album, out, site = Album(detail.side), day.store.location, day.place.id
    maps, nowcasts = (find_stacks(out, t, site, day.span) for t in ("maps", "nowcasts"))
    maps, sky = maps[: detail.sources], day.rows("sky", where=ds.field("cloud_fraction") >= 0)
    lists = [stack.times // MICRO for stack in (*maps, *nowcasts[:1])]
    times = np.unique(np.concatenate([*lists, sky.time if len(sky) else []]).astype(np.int64))
    frames: list[Frame] = [
        {"time": time, "maps": {}, "sky": {}, "motion": []} for time in _choose(times, detail)
    ]
    for stack in maps:
        _add_maps(frames, stack, album, detail)
    if nowcasts and frames:
        _add_nowcasts(frames, nowcasts[0], album, detail)
    for frame in frames:
        _add_previews(frame, day, sky, album, detail)
    _add_motion(frames, day.rows("motion") if frames else pd.DataFrame())
    _add_troubles(frames, day)
    return {
        "frames": frames,
        "images": album.urls,
        "sources": [{"name": s.source, "half": s.layout.corner[1], "bands": s.bands} for s in maps],
        "places": _places(day),
    }


def _choose(times: IntArray, detail: Detail) -> list[int]:
    """All, or else whole minutes, which are the ones with previews and nowcasts."""
    if len(times) > detail.frames and (times % 60 == 0).any():
        times = times[times % 60 == 0]
    step = math.ceil(len(times) / max(detail.frames, 1)) or 1
    first = max(len(times) - 1, 0) % step // 2 if step < 8 else step // 2
    return times[first::step][: detail.frames].tolist()


def _latest(frames: list[Frame], stack: Stack) -> tuple[list[tuple[Frame, int]], IntArray]:
    """The frames that have a map, each with its place among the indices of those maps."""
    times = np.array([frame["time"] for frame in frames], np.int64) * MICRO
    at = stack.times.searchsorted(times, "right") - 1
    fresh = np.flatnonzero((at >= 0) & (times - stack.times[at] < STANDS * MICRO))
    indices, own = np.unique(at[fresh], return_inverse=True)
    return [(frames[k], place) for k, place in zip(fresh, own, strict=True)], indices


def _cells(stack: Stack, side: int) -> list[IntArray]:
    """Of a large grid, no more than twice what is shown."""
    return [np.arange(0, len(axis), max(len(axis) // (2 * side), 1)) for axis in stack.layout.axes]


def _add_maps(frames: list[Frame], stack: Stack, album: Album, detail: Detail) -> None:
    wanting, indices = _latest(frames, stack)
    made: list[Frame] = [{"time": int(stack.times[k] // MICRO), "bands": {}} for k in indices]
    for band in stack.bands:
        maps = stack.read(band, indices, np.zeros(1, int), *_cells(stack, detail.side))
        draw = album.shadows if band == "flags" else album.irradiance
        for one, values in zip(made, maps[:, 0], strict=True):
            one["bands"][band] = draw(values)
            if band == "flags":
                one["flags"] = _shares(values)
    for frame, place in wanting:
        frame["maps"][stack.source] = made[place]


def _shares(flags: Array) -> dict[str, float]:
    """The share of the cells that has each flag, by its name."""
    if not (flags := flags[flags != NO_FLAGS]).size:
        return {}
    shares = {str(bit.name).lower(): float(np.mean(flags & np.uint8(bit) > 0)) for bit in CellFlag}
    return {name: round(share, 2) for name, share in shares.items() if share}


def _add_nowcasts(frames: list[Frame], stack: Stack, album: Album, detail: Detail) -> None:
    wanting, indices = _latest(frames, stack)
    leads, made = telling_leads(stack.leads.tolist()), []
    for k in indices:
        some = stack.leads.searchsorted(leads)
        maps = stack.read("dni", np.array([k]), some, *_cells(stack, detail.side))[0]
        flags = stack.read("flags", np.array([k]), some[:1], *_cells(stack, _FLAGS_SIDE))
        made.append(
            {
                "time": int(stack.times[k] // MICRO),
                "source": stack.source,
                "flags": _shares(flags),
                "half": stack.layout.corner[1],
                "leads": [
                    {"lead": lead, "dni": album.irradiance(values, 256)}
                    for lead, values in zip(leads, maps, strict=True)
                ],
            }
        )
    for frame, place in wanting:
        frame["nowcast"] = made[place]


def _add_previews(
    frame: Frame, day: SiteDay, sky: pd.DataFrame, album: Album, detail: Detail
) -> None:
    rows = day.rows("previews", Span(frame["time"] - STANDS + 1, frame["time"] + 1))
    if rows.empty:
        return
    cameras = sorted(set(rows.camera.dropna()))[: detail.sources]
    for row in rows.drop_duplicates(["kind", "camera"], keep="last").itertuples():
        if row.kind == "orthoimage":
            frame["orthoimage"] = {"time": row.time, "picture": album.preview(row.kind, row.image)}
        elif row.camera in cameras:
            seen = frame["sky"].setdefault(row.camera, {"time": row.time})
            seen[row.kind] = album.preview(row.kind, row.image)
            if len(sky) and len(own := sky[(sky.time == row.time) & (sky.camera == row.camera)]):
                seen["cover"] = float(own.cloud_fraction.iloc[0])


def _add_troubles(frames: list[Frame], day: SiteDay) -> None:
    """Add why the shadow map is flagged as `reasons`, and the instruments that had `failed`."""
    names = ["time", "fallbacks", "silent", "wrong"]
    own = ds.field("time").isin([to_datetime(frame["time"]) for frame in frames])
    ticks = day.rows("ticks", where=own) if frames else pd.DataFrame()
    by_time = {row[0]: row[1:] for row in ticks.reindex(columns=names).to_numpy(object)}
    for frame in frames:
        told = by_time.get(frame["time"], [None] * 3)
        fallbacks, silent, wrong = (one if isinstance(one, np.ndarray) else () for one in told)
        frame["reasons"] = [name for name in fallbacks if name.startswith(WEAK_FALLBACKS)]
        frame["failed"] = [*silent, *wrong]


def _add_motion(frames: list[Frame], rows: pd.DataFrame) -> None:
    names = ["source", "layer", "u", "v", "speed", "direction", "height"]
    for frame in frames if len(rows) else ():
        recent = rows[rows.time.between(frame["time"] - 60, frame["time"]) & rows.speed.notna()]
        latest = recent[recent.time == recent.groupby("source").time.transform("max")]
        frame["motion"] = latest[names].astype(dict.fromkeys(names[2:], float)).round(1)
        frame["motion"]["assumed"] = latest.get("height_source") == "default"


def _places(day: SiteDay) -> list[dict[str, Any]]:
    """In metres east and north: instruments `at` a point, and areas as `rings`."""
    found = []
    for row in list_features(day.store.location, day.place.id, day.day).itertuples():
        shape, role = on_ground(row.geometry, day.place), row.role if row.kind == "sensor" else None
        place = {"id": row.id, "kind": row.kind, "role": role}
        if row.kind == "area":
            rings = shapely.get_rings(shapely.get_parts(shape.simplify(1)))
            place["rings"] = [shapely.get_coordinates(ring).round().tolist() for ring in rings]
        else:
            place["at"] = [round(shape.x, 1), round(shape.y, 1)]
        found.append(place)
    return found
