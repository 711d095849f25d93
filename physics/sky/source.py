"""A tick's sky frames become rows of `sky`, and values to score."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from ...schemas.arrays import FloatArray
from ...schemas.clock import DAY, MICRO
from ...schemas.findings import camera_findings
from ...schemas.flags import LOW_SUN_BELOW, Cloud, SkyFlag
from ...schemas.library import CameraLibrary, SkyEvidence
from ...schemas.tables import rows
from ..model import SiteModel
from ..observe import Observation
from ..radiometry.clearsky import ineichen, likely_turbidity, usual_turbidity
from ..radiometry.conditions import Conditions
from .agreement import Agreement, agreement_findings, compare
from .calibration import Calibration, calibrate, pooled, shows_fixed_exposure
from .clouds import ClearImage
from .dome import FLAT_ZENITH, SIDE
from .history import History
from .irradiance import irradiance
from .rivals import rivals
from .shadow_band import find_glint
from .sightings import REFINED_UP_TO, SIGHT_EVERY, Sighting, find_disc, judge, refine_pose, remember
from .survey import BESIDE, Survey, distances, learn, survey

_TILE = 128
_TURBIDITY_PACE = 0.2


@dataclass(frozen=True)
class CameraMemory:
    """`ghi` holds the time and the reading of its last frame, if it had one.

    `rotation` corrects its pose, in degrees about east, north and up. `turbidity` is the Linke
    turbidity by the GHI under its last cloudless frames.
    """

    clear: ClearImage | None = None
    sightings: tuple[Sighting, ...] = ()
    ghi: tuple[float, ...] = ()
    history: History | None = None
    rotation: tuple[float, ...] = ()
    turbidity: float | None = None
    agreement: Agreement = field(default_factory=Agreement)


@dataclass(frozen=True)
class SkyState:
    """`evidence` is today's, by the library's keys."""

    cameras: dict[str, CameraMemory] = field(default_factory=dict)
    evidence: dict[str, SkyEvidence] = field(default_factory=dict)


@dataclass(frozen=True)
class SkyProducts:
    """`at_sensors` holds each source's value for each sensor, and `dhi` each camera's own.

    `splits` holds the DNI and DHI of each camera that has GHI beside it, and `turbidity` is what a
    cloudless frame gave. `findings` are sentences on what is not working.
    """

    rows: list[pa.RecordBatch] = field(default_factory=list)
    tiles: list[pa.RecordBatch] = field(default_factory=list)
    at_sensors: dict[str, FloatArray] = field(default_factory=dict)
    surveys: dict[str, Survey] = field(default_factory=dict)
    dhi: list[float] = field(default_factory=list)
    splits: dict[str, tuple[float, float]] = field(default_factory=dict)
    turbidity: list[float] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)


def sky_step(
    state: SkyState,
    model: SiteModel,
    library: Mapping[str, SkyEvidence],
    frames: Mapping[str, Observation],
    unlit: Iterable[str],
    readings: FloatArray,
    now: Conditions,
    learnt: Mapping[str, CameraLibrary] | None = None,
    clock_offsets: Mapping[str, float] | None = None,
) -> tuple[SkyState, SkyProducts]:
    """`unlit` names the cameras whose frames were left unopened, as it is night.

    `learnt` is what earlier days have shown of each camera. `clock_offsets` are the seconds by
    which stereo has found a camera's clock ahead of its partner's.
    """
    cameras, evidence, made = dict(state.cameras), dict(state.evidence), SkyProducts()
    place, paper = model.site.site, model.method == "paper"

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
        history = memory.history or History((learnt or {}).get(camera, CameraLibrary()))
        frame = survey(model, seen, readings, memory.clear, history, memory.rotation)
        sightings = _look_for_the_sun(model, memory.sightings, frame, now.time)
        astray, sun_offset, clock_offset = judge(sightings)
        rotation = memory.rotation
        # A glint lies on the band and not on the sky, so it is too rough to refine a pose by.
        if sightings is not memory.sightings and not paper and frame.band is None:
            rotation = () if astray == SkyFlag.CLOCK else refine_pose(sightings, rotation)
        if rotation:
            astray = SkyFlag.POSE_REFINED
        elif sun_offset > REFINED_UP_TO:  # It has looked for the sun in the wrong place.
            frame = replace(frame, transmittance=math.nan, sun_hidden=frame.overcast)

        evidence[frame.key] = learn(evidence.get(frame.key, SkyEvidence()), frame, now, paper)
        known = _calibration(model, frame, library.get(frame.key), evidence[frame.key])
        turbidity = None if paper else _turbidity(model, frame, memory.turbidity)
        usual = usual_turbidity(place, now.time // DAY)
        clear_sky = ineichen(frame.sun, place.altitude, turbidity or usual)
        values, flags = irradiance(model, frame, known, clear_sky)
        agreement = compare(memory.agreement, model, frame, readings, now)
        mismatch, findings = agreement_findings(agreement, model, camera)
        clear = frame.clouds.clear
        flags |= astray | mismatch | SkyFlag.NO_CLEAR_SKY * (clear is None)
        flags |= SkyFlag.GREY * frame.history.grey
        add_row(
            camera,
            flags | SkyFlag.NO_EXPOSURE * (seen.exposure.kind == "fixed"),
            cloud_fraction=frame.cover,
            thick_fraction=frame.clouds.share(model.domes[camera], Cloud.THICK),
            clear_sky_error=clear and clear.error,
            sun_offset=sun_offset,
            clock_offset=clock_offset
            if astray == SkyFlag.CLOCK
            else (clock_offsets or {}).get(camera),
            transmittance=frame.transmittance,
            white_level=frame.history.white,
            **vars(known),
            **values,
        )
        ghi = (float(now.time), frame.ghi) if frame.beside else ()
        cameras[camera] = CameraMemory(
            clear, sightings, ghi, frame.history, rotation, turbidity, agreement
        )
        made.surveys[camera] = frame
        made.findings.extend(findings)
        made.findings.extend(
            camera_findings(model.cameras[camera].name, flags, sun_offset, clock_offset)
        )
        made.dhi.extend([values["dhi"]] if known.k_sens else [])
        if math.isfinite(values.get("dni", math.nan)) and not paper:
            made.splits[camera] = values["dni"], values["dhi"]
        made.turbidity.extend([turbidity] if turbidity and turbidity != memory.turbidity else [])
        _score(model, frame, values, [memory.ghi, ghi], readings, made.at_sensors)
        if model.site.sky.tiles:
            made.tiles.extend(_tiles(model, frame, now.time))
    return SkyState(cameras, evidence), made


def _calibration(
    model: SiteModel, frame: Survey, earlier: SkyEvidence | None, today: SkyEvidence
) -> Calibration:
    evidence = pooled([earlier or SkyEvidence(), today])
    if frame.seen.exposure.kind == "fixed" and not shows_fixed_exposure(evidence):
        return Calibration()
    return calibrate(evidence, model.site.site.altitude, model.method == "paper")


def _turbidity(model: SiteModel, frame: Survey, last: float | None) -> float | None:
    """A cloudless frame with GHI beside it moves the `last` one on."""
    if not (frame.sunny and frame.beside and frame.sun.elevation > LOW_SUN_BELOW):
        return last
    place = model.site.site
    usual = usual_turbidity(place, frame.seen.time // MICRO // DAY)
    found = likely_turbidity(frame.ghi, frame.sun, place.altitude, usual)
    return found if last is None else last + _TURBIDITY_PACE * (found - last)


def _look_for_the_sun(
    model: SiteModel, sightings: tuple[Sighting, ...], frame: Survey, time: int
) -> tuple[Sighting, ...]:
    """In the site file's pose."""
    dome, picture = model.domes[frame.seen.camera], frame.seen.signal
    if sightings and time - sightings[-1].time < SIGHT_EVERY:
        return sightings
    ray = None
    if width := model.cameras[frame.seen.camera].shadow_band:
        centre = dome.from_calibration(np.array(dome.lens.centre))
        pixel = find_glint(picture, dome.open, centre, width * dome.scale)
        ray = None if pixel is None else dome.directions(pixel)
    elif frame.sums.all_burnt:
        ray = find_disc(picture * dome.open[..., None], dome.directions)
    if ray is None or np.isnan(ray).any():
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
    dome, reach = frame.dome or model.domes[frame.seen.camera], math.tan(math.radians(FLAT_ZENITH))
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
