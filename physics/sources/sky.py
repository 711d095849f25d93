"""The sky cameras' part of the step, which turns their frames into rows of `sky`."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import cv2
import numpy as np
import pyarrow as pa

from ...schemas.arrays import FloatArray
from ...schemas.clock import DAY, MICRO
from ...schemas.findings import camera_findings
from ...schemas.flags import LOW_SUN_BELOW, Cloud, SkyFlag
from ...schemas.library import CameraLibrary, SensitivitySamples
from ...schemas.tables import rows
from ..methods import METHODS
from ..model import SiteModel
from ..observation import Observation
from ..radiometry.clearsky import climatological_turbidity, ineichen, posterior_turbidity
from ..radiometry.conditions import Conditions
from ..sky.analysis import COLLOCATED, SkyAnalysis, distances
from ..sky.blue_sky import Ratios, dhi_by_blue_sky
from ..sky.clear_sky_image import ClearSkyImage
from ..sky.cloud_detection import CameraHistory
from ..sky.consistency import Consistency, check_consistency, consistency_findings
from ..sky.dome import RECTIFIED_ZENITH, SIDE
from ..sky.logger_clock import SunshineRecord, logger_clock_findings, record_sunshine
from ..sky.sensitivity import Sensitivity, pool_samples, shows_fixed_exposure
from ..sky.shadow_band import find_glint
from ..sky.sun_detection import (
    DETECT_EVERY,
    REFINED_UP_TO,
    SunDetection,
    add_detection,
    diagnose_pose,
    find_disc,
    refine_pose,
)
from ..sky.sun_disc import SEARCHED
from ..validation.baselines import baseline_models
from .sky_frames import analyse_frame, sky_irradiance

_TILE = 128
_TURBIDITY_GAIN = 0.2
"""The share by which a cloudless frame moves the camera's turbidity towards its own."""
_DHI_STANDS = 600
"""The seconds for which a frame's DHI stands, which is as long as its clouds are advected."""


@dataclass(frozen=True)
class SkyCameraState:
    """What is remembered of one sky camera from frame to frame.

    `clear` is its last clear-sky image, and `detections` are its latest of the sun. `ghi` holds the
    time and the reading at its last frame, if it had one. `rotation` corrects its pose, in degrees
    about east, north and up. `turbidity` is the Linke turbidity from the GHI under its last
    cloudless frames.
    """

    clear: ClearSkyImage | None = None
    detections: tuple[SunDetection, ...] = ()
    ghi: tuple[float, ...] = ()
    history: CameraHistory | None = None
    rotation: tuple[float, ...] = ()
    turbidity: float | None = None
    consistency: Consistency = field(default_factory=Consistency)
    ratios: Ratios = ()
    """Of GHI to the DHI that the blue sky gave, while the sun may have been hidden."""
    diffuse: tuple[float, ...] = ()
    """The time of its last frame that gave DHI, and that DHI as a share of the clear sky's GHI."""


@dataclass(frozen=True)
class SkyState:
    """Each sky camera's state, and today's sensitivity samples by camera and kind of exposure.

    `sunshine` holds what each camera and the sensors near it have lately seen of the sun.
    """

    cameras: dict[str, SkyCameraState] = field(default_factory=dict)
    samples: dict[str, SensitivitySamples] = field(default_factory=dict)
    sunshine: dict[str, SunshineRecord] = field(default_factory=dict)


@dataclass(frozen=True)
class SkyProducts:
    """What one tick's sky frames gave: rows of `sky` and of `sky_tiles`, and each one's analysis.

    `at_sensors` holds the value of `sky` and of each baseline model for each sensor. `dhi` holds
    that of each calibrated camera, or where no radiometer tells DHI, that of each camera's latest
    frame. `splits` holds the DNI and DHI of each camera with a GHI sensor beside it. `turbidity` is
    what cloudless frames gave, and `findings` are sentences on what is not working.
    """

    rows: list[pa.RecordBatch] = field(default_factory=list)
    tiles: list[pa.RecordBatch] = field(default_factory=list)
    at_sensors: dict[str, FloatArray] = field(default_factory=dict)
    analyses: dict[str, SkyAnalysis] = field(default_factory=dict)
    dhi: list[float] = field(default_factory=list)
    splits: dict[str, tuple[float, float]] = field(default_factory=dict)
    turbidity: list[float] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)


def is_read(model: SiteModel, table: str) -> bool:
    """Whether a table's rows are written, or may serve a trained model or a plug-in."""
    return model.site.output.has(table) or bool(model.trained or model.plug_ins)


def sky_step(
    state: SkyState,
    model: SiteModel,
    library: Mapping[str, SensitivitySamples],
    frames: Mapping[str, Observation],
    unlit: Iterable[str],
    readings: FloatArray,
    now: Conditions,
    learnt: Mapping[str, CameraLibrary] | None = None,
    clock_offsets: Mapping[str, float] | None = None,
) -> tuple[SkyState, SkyProducts]:
    """Analyse each camera's frame, check its pose, and measure the irradiance.

    `library` and `learnt` hold what earlier days have shown of each camera's sensitivity and of its
    colours. `unlit` names the cameras whose frames were skipped at night. `readings` holds each
    sensor's value at the tick. `clock_offsets` are the seconds by which stereo has found a camera's
    clock ahead.
    """
    cameras, samples, made = dict(state.cameras), dict(state.samples), SkyProducts()
    place, method = model.site.site, METHODS[model.method]
    fit = is_read(model, "sky")  # The clear-sky image only gives a column of that table.

    def add_row(camera: str, flags: SkyFlag, **columns: object) -> None:
        time, name = [now.time * MICRO], model.cameras[camera].name
        made.rows.append(
            rows("sky", model.bands, time=time, camera=name, flags=int(flags), **columns)
        )

    for camera in sorted(set(unlit)):
        add_row(camera, SkyFlag.NIGHT)
    for camera, observation in frames.items():
        if observation.blank:
            add_row(camera, SkyFlag.BLANK)
            continue
        memory = cameras.get(camera, SkyCameraState())
        history = memory.history or CameraHistory((learnt or {}).get(camera, CameraLibrary()))
        known = memory.clear, history, memory.rotation
        frame = analyse_frame(model, observation, readings, *known, fit=fit)
        detections = _detect_sun(model, memory.detections, frame, now.time)
        pose_flag, sun_offset, clock_offset = diagnose_pose(detections)
        rotation = memory.rotation
        # A glint lies on the band and not on the sky, so it is too rough to refine a pose by.
        if detections is not memory.detections and method.sky_feedback and frame.band is None:
            rotation = () if pose_flag == SkyFlag.CLOCK else refine_pose(detections, rotation)
        if rotation:
            pose_flag = SkyFlag.POSE_REFINED
        elif sun_offset > (math.degrees(SEARCHED) if frame.band is None else REFINED_UP_TO):
            # It has looked for the sun in the wrong place.
            frame = replace(frame, transmittance=math.nan, sun_hidden=frame.overcast)

        samples[frame.key] = method.collect_sample(
            samples.get(frame.key, SensitivitySamples()), frame, now
        )
        sensitivity = _sensitivity(model, frame, library.get(frame.key), samples[frame.key])
        turbidity = _turbidity(model, frame, memory.turbidity) if method.sky_feedback else None
        prior = climatological_turbidity(place, now.time // DAY)
        clear_sky = ineichen(frame.sun, place.altitude, turbidity or prior)
        ratios, dhi = memory.ratios, math.nan
        if method.sky_feedback and sensitivity.k_sens is None and frame.collocated:
            ratios, dhi = dhi_by_blue_sky(ratios, frame, clear_sky, now.time)
        values, flags = sky_irradiance(model, frame, sensitivity, clear_sky, dhi)
        consistency = check_consistency(memory.consistency, model, frame, readings, now)
        mismatch, findings = consistency_findings(consistency, model, camera)
        late, of_clocks = logger_clock_findings(
            state.sunshine.get(camera, SunshineRecord()), model, camera
        )
        clear = frame.mask.clear
        flags |= pose_flag | mismatch | late | SkyFlag.NO_CLEAR_SKY * (fit and clear is None)
        flags |= SkyFlag.GREY * frame.history.grey
        add_row(
            camera,
            flags | SkyFlag.NO_EXPOSURE * (observation.exposure.kind == "fixed"),
            cloud_fraction=frame.cloud_fraction,
            thick_fraction=frame.mask.fraction(model.domes[camera], Cloud.THICK),
            clear_sky_error=clear and clear.error,
            sun_offset=sun_offset,
            clock_offset=clock_offset
            if pose_flag == SkyFlag.CLOCK
            else (clock_offsets or {}).get(camera),
            transmittance=frame.transmittance,
            white_level=frame.history.white,
            **vars(sensitivity),
            **values,
        )
        ghi = (float(now.time), frame.ghi) if frame.collocated else ()
        share = values.get("dhi", math.nan) / clear_sky.ghi if clear_sky.ghi else math.nan
        diffuse = (float(now.time), share) if math.isfinite(share) else memory.diffuse
        cameras[camera] = SkyCameraState(
            clear, detections, ghi, frame.history, rotation, turbidity, consistency, ratios, diffuse
        )
        made.analyses[camera] = frame
        made.findings.extend([*findings, *of_clocks])
        faults = flags & ~SkyFlag.GREY if frame.overcast else flags  # Any camera sees that grey.
        made.findings.extend(
            camera_findings(model.cameras[camera].name, faults, sun_offset, clock_offset)
        )
        made.dhi.extend([values["dhi"]] if sensitivity.k_sens else [])
        if math.isfinite(values.get("dni", math.nan)) and method.sky_feedback:
            made.splits[camera] = values["dni"], values["dhi"]
        made.turbidity.extend([turbidity] if turbidity and turbidity != memory.turbidity else [])
        _score(model, frame, values, [memory.ghi, ghi], readings, made.at_sensors)
        if model.site.sky.tiles and model.site.output.has("sky_tiles"):
            made.tiles.extend(_tiles(model, frame, now.time))
    if method.sky_feedback and not made.dhi and math.isnan(now.dhi):
        latest = (memory.diffuse for memory in cameras.values() if memory.diffuse)
        made.dhi.extend(part * now.clear.ghi for at, part in latest if now.time - at <= _DHI_STANDS)
    sunshine = {}
    for camera in model.domes:
        seen = made.analyses[camera].transmittance if camera in made.analyses else math.nan
        past = state.sunshine.get(camera, SunshineRecord())
        sunshine[camera] = record_sunshine(past, model, camera, seen, readings, now)
    return SkyState(cameras, samples, sunshine), made


def _sensitivity(
    model: SiteModel,
    frame: SkyAnalysis,
    earlier: SensitivitySamples | None,
    today: SensitivitySamples,
) -> Sensitivity:
    samples = pool_samples([earlier or SensitivitySamples(), today])
    if frame.observation.exposure.kind == "fixed" and not shows_fixed_exposure(samples):
        return Sensitivity()
    return METHODS[model.method].fit_sensitivity(samples, model.site.site.altitude)


def _turbidity(model: SiteModel, frame: SkyAnalysis, last: float | None) -> float | None:
    """Update the `last` turbidity, if the frame is cloudless and has a GHI sensor beside it."""
    if not (frame.sunny and frame.collocated and frame.sun.elevation > LOW_SUN_BELOW):
        return last
    place = model.site.site
    prior = climatological_turbidity(place, frame.observation.time // MICRO // DAY)
    found = posterior_turbidity(frame.ghi, frame.sun, place.altitude, prior)
    return found if last is None else last + _TURBIDITY_GAIN * (found - last)


def _detect_sun(
    model: SiteModel, detections: tuple[SunDetection, ...], frame: SkyAnalysis, time: int
) -> tuple[SunDetection, ...]:
    """Add a detection of the sun in the site file's pose, if one is due and the sun is seen."""
    dome, image = model.domes[frame.observation.camera], frame.observation.signal
    if detections and time - detections[-1].time < DETECT_EVERY:
        return detections
    ray = None
    if width := model.cameras[frame.observation.camera].shadow_band:
        centre = dome.from_lens_pixels(np.array(dome.lens.centre))
        pixel = find_glint(image, dome.open, centre, width * dome.scale)
        ray = None if pixel is None else dome.directions(pixel)
    elif frame.sums.all_saturated:
        ray = find_disc(cv2.copyTo(image, dome.open.view(np.uint8)), dome.directions)
    if ray is None or np.isnan(ray).any():
        return detections
    return add_detection(
        detections, SunDetection.of(time, ray, frame.sun.vector, model.site.site.latitude)
    )


def _score(
    model: SiteModel,
    frame: SkyAnalysis,
    values: dict[str, float],
    ghi: list[tuple[float, ...]],
    readings: FloatArray,
    into: dict[str, FloatArray],
) -> None:
    """Put the camera's and the baselines' values `into` the arrays, at the nearest sensors."""
    sensors, far = model.sensors, distances(model, frame.observation.camera)
    nearest = np.min([distances(model, other) for other in model.domes], axis=0)
    own = (far < COLLOCATED) & (far <= nearest) & (sensors.quantity != "ghi")
    if not own.any():
        return
    dni, dhi = ([*readings[own & (sensors.quantity == q)], math.nan][0] for q in ("dni", "dhi"))
    recent = [reading for reading in ghi if reading and ghi[-1]]
    for source, bands in (
        {"sky": values} | baseline_models(model, frame.sun, recent, dni, dhi)
    ).items():
        at = into.setdefault(source, np.full(sensors.count, np.nan))
        at[own] = [bands.get(band, math.nan) for band in sensors.band[own]]


def _tiles(model: SiteModel, frame: SkyAnalysis, time: int) -> Iterator[pa.RecordBatch]:
    dome = frame.dome or model.domes[frame.observation.camera]
    reach = math.tan(math.radians(RECTIFIED_ZENITH))
    flat = np.dstack(
        [dome.rectify(frame.observation.signal), dome.rectify(frame.mask.classes, False)]
    )
    step, names = 2 * reach / SIDE, ("red", "green", "blue", "cloud")
    for row in range(0, SIDE, _TILE):
        for column in range(0, SIDE, _TILE):
            bands = flat[row : row + _TILE, column : column + _TILE].reshape(-1, len(names)).T
            yield rows(
                "sky_tiles",
                time=[time * MICRO],
                camera=model.cameras[frame.observation.camera].name,
                west=column * step - reach,
                north=reach - row * step,
                resolution=step,
                width=_TILE,
                height=_TILE,
                **{name: [band.copy()] for name, band in zip(names, bands, strict=True)},
            )
