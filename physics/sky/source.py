"""A tick's sky frames become rows of `sky`, and values to score."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from ...schemas.arrays import FloatArray
from ...schemas.clock import MICRO
from ...schemas.flags import Cloud, SkyFlag
from ...schemas.library import SkyEvidence
from ...schemas.tables import rows
from ..model import SiteModel
from ..observe import Observation
from ..radiometry.conditions import Conditions
from .calibration import calibrate, pooled
from .clouds import ClearImage
from .dome import FLAT_ZENITH, SIDE
from .irradiance import irradiance
from .rivals import rivals
from .sightings import SIGHT_EVERY, Sighting, find_disc, judge, remember
from .survey import BESIDE, Survey, distances, learn, survey

_TILE = 128


@dataclass(frozen=True)
class CameraMemory:
    """`ghi` holds the time and the reading of its last frame, if it had one."""

    clear: ClearImage | None = None
    sightings: tuple[Sighting, ...] = ()
    ghi: tuple[float, ...] = ()


@dataclass(frozen=True)
class SkyState:
    """`evidence` is today's, by the library's keys."""

    cameras: dict[str, CameraMemory] = field(default_factory=dict)
    evidence: dict[str, SkyEvidence] = field(default_factory=dict)


@dataclass(frozen=True)
class SkyProducts:
    """`at_sensors` holds each source's value for each sensor, and `dhi` each camera's own."""

    rows: list[pa.RecordBatch] = field(default_factory=list)
    tiles: list[pa.RecordBatch] = field(default_factory=list)
    at_sensors: dict[str, FloatArray] = field(default_factory=dict)
    surveys: dict[str, Survey] = field(default_factory=dict)
    dhi: list[float] = field(default_factory=list)


def sky_step(
    state: SkyState,
    model: SiteModel,
    library: Mapping[str, SkyEvidence],
    frames: Mapping[str, Observation],
    unlit: Iterable[str],
    readings: FloatArray,
    now: Conditions,
) -> tuple[SkyState, SkyProducts]:
    """`unlit` names the cameras whose frames were left unopened, as it is night."""
    cameras, evidence, made = dict(state.cameras), dict(state.evidence), SkyProducts()
    paper = model.method == "paper"

    def add_row(camera: str, flags: SkyFlag, **columns: object) -> None:
        time, name = [now.time * MICRO], model.cameras[camera].name
        made.rows.append(
            rows("sky", model.bands, time=time, camera=name, flags=int(flags), **columns)
        )

    for camera in sorted(set(unlit)):
        add_row(camera, SkyFlag.NIGHT)
    for camera, seen in frames.items():
        if seen.blank:
            add_row(camera, SkyFlag.BLANK)
            continue
        memory = cameras.get(camera, CameraMemory())
        frame = survey(model, seen, readings, memory.clear)
        evidence[frame.key] = learn(evidence.get(frame.key, SkyEvidence()), frame, now, paper)
        both = pooled([library.get(frame.key, SkyEvidence()), evidence[frame.key]])
        known = calibrate(both, model.site.site.altitude, paper)
        values, flags = irradiance(model, frame, known, now.clear)
        sightings = _look_for_the_sun(model, memory.sightings, frame, now.time)
        astray, sun_offset, clock_offset = judge(sightings)
        clear = frame.clouds.clear
        flags |= astray | SkyFlag.NO_CLEAR_SKY * (clear is None)
        add_row(
            camera,
            flags | SkyFlag.NO_EXPOSURE * (seen.exposure.kind == "fixed"),
            cloud_fraction=frame.cover,
            thick_fraction=frame.clouds.share(model.domes[camera], Cloud.THICK),
            clear_sky_error=clear and clear.error,
            sun_offset=sun_offset,
            clock_offset=clock_offset,
            **vars(known),
            **values,
        )
        ghi = (float(now.time), frame.ghi) if frame.beside else ()
        cameras[camera] = CameraMemory(clear, sightings, ghi)
        made.surveys[camera] = frame
        made.dhi.extend([values["dhi"]] if known.k_sens else [])
        _score(model, frame, values, [memory.ghi, ghi], readings, made.at_sensors)
        if model.site.sky.tiles:
            made.tiles.extend(_tiles(model, frame, now.time))
    return SkyState(cameras, evidence), made


def _look_for_the_sun(
    model: SiteModel, sightings: tuple[Sighting, ...], frame: Survey, time: int
) -> tuple[Sighting, ...]:
    dome = model.domes[frame.seen.camera]
    if (sightings and time - sightings[-1].time < SIGHT_EVERY) or not frame.sums.all_burnt:
        return sightings
    ray = find_disc(frame.seen.signal * dome.open[..., None], dome.directions)
    if ray is None:
        return sightings
    return remember(sightings, Sighting.of(time, ray, frame.sun.vector, model.site.site.latitude))


def _score(
    model: SiteModel,
    frame: Survey,
    values: dict[str, float],
    ghi: list[tuple[float, ...]],
    readings: FloatArray,
    into: dict[str, FloatArray],
) -> None:
    """For the sensors that have this camera beside them, and no other nearer."""
    sensors, far = model.sensors, distances(model, frame.seen.camera)
    nearest = np.min([distances(model, other) for other in model.domes], axis=0)
    own = (far < BESIDE) & (far <= nearest) & (sensors.quantity != "ghi")
    if not own.any():
        return
    dni, dhi = ([*readings[own & (sensors.quantity == q)], math.nan][0] for q in ("dni", "dhi"))
    recent = [reading for reading in ghi if reading and ghi[-1]]
    for source, bands in ({"sky": values} | rivals(model, frame.sun, recent, dni, dhi)).items():
        at = into.setdefault(source, np.full(sensors.count, np.nan))
        at[own] = [bands.get(band, math.nan) for band in sensors.band[own]]


def _tiles(model: SiteModel, frame: Survey, time: int) -> Iterator[pa.RecordBatch]:
    dome, reach = model.domes[frame.seen.camera], math.tan(math.radians(FLAT_ZENITH))
    flat = np.dstack([dome.flatten(frame.seen.signal), dome.flatten(frame.clouds.classes, False)])
    step, names = 2 * reach / SIDE, ("red", "green", "blue", "cloud")
    for row in range(0, SIDE, _TILE):
        for column in range(0, SIDE, _TILE):
            bands = flat[row : row + _TILE, column : column + _TILE].reshape(-1, len(names)).T
            yield rows(
                "sky_tiles",
                time=[time * MICRO],
                camera=model.cameras[frame.seen.camera].name,
                west=column * step - reach,
                north=reach - row * step,
                resolution=step,
                width=_TILE,
                height=_TILE,
                **{name: [band.copy()] for name, band in zip(names, bands, strict=True)},
            )
