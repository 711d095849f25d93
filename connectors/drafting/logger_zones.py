"""Tests a drafted logger's time zone against the sun, and against what a sky camera saw."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...physics.radiometry.plausibility import NOON_OFF, noon_offset
from ...physics.sky.logger_clock import clock_ahead
from ...schemas.arrays import FloatArray
from ...schemas.clock import HOUR, MICRO, Day
from ...schemas.errors import BadInput
from ...schemas.site import Logger, Place, Site
from ..archive import Archive
from ..loggers.files import LoggerReader
from ..storage.store import Store
from .sky_cameras import FoundSky
from .zones import likely_offsets, offset_of, offset_text

OWN_STAMPS = "its own stamps"
"""The witness for a logger whose zone in the site file has no effect."""
_DAYS = 4
"""The latest days are read, and so many files for them."""
_PLANT = {
    "plane": [{"id": "plane", "tilt": 0, "azimuth": 0}],
    "block": [{"id": "block", "area": "", "plane": "plane", "dc": 1, "ac": 1}],
}
"""A site needs these tables before it may have a power sensor."""


def latest_readings(
    store: Store, place: Place, logger: Logger, sensors: Sequence[Mapping[str, Any]]
) -> tuple[FloatArray, FloatArray]:
    """The seconds of a logger's latest rows, and their values with shape (rows, sensors).

    Each of the `sensors` has a `column` and a `quantity`, and may have a `where`. There are no rows
    if the files cannot be read.
    """
    tables = [
        {"id": str(k), "logger": logger.id, "latitude": 0, "longitude": 0, **sensor}
        | ({"block": "block"} if sensor["quantity"] == "power" else {})
        for k, sensor in enumerate(sensors)
    ]
    site = Site.model_validate({"site": place, "logger": [logger], "sensor": tables, **_PLANT})
    reader, files = LoggerReader(store, site, logger), Archive(store, site).logger_files(logger)
    try:
        blocks = [block for file in list(files)[-_DAYS:] for block in reader.survey(file)]
        days = sorted({day for block in blocks for day in block.days})[-_DAYS:]
        parts = [reader.read_day([b for b in blocks if d in b.days], Day(d))[0] for d in days]
    except (BadInput, OSError):
        parts = []
    if not parts:
        return np.empty(0), np.empty((0, len(sensors)))
    times = (np.concatenate([part.times for part in parts]) + logger.to_middle) / MICRO
    return times, np.concatenate([part.values for part in parts])


def find_zone(
    store: Store,
    place: Place,
    logger: Logger,
    sensor: Mapping[str, Any],
    skies: Sequence[FoundSky],
) -> tuple[str, str] | None:
    """A logger's zone and the witness to it, by one `sensor`'s readings, or None if none tells.

    A whole day tells it by its noon. Broken cloud tells it by when a camera saw the sun.
    """
    times, values = latest_readings(store, place, logger, [sensor])
    if not times.size:
        return None
    assumed, values = offset_of(logger.timezone, times[-1]), values[:, 0]
    other = logger.model_copy(update={"timezone": offset_text(assumed - HOUR)})
    if np.isin(times[-1], latest_readings(store, place, other, [sensor])[0][-1:]):
        return logger.timezone, OWN_STAMPS
    ahead, witness = noon_offset(place, times, values), "the sun"
    tolerance = NOON_OFF + logger.period / 2
    for sky in skies:
        if ahead is None and (track := sky.calibration.track) and not track.rivals:
            seen = np.isin(np.arange(len(sky.times)), track.numbers)
            ahead = clock_ahead(place, sky.times, seen, times, values, sensor["quantity"] == "dni")
            witness = f'camera "{sky.name}"'
    if ahead is None:
        return None
    if abs(ahead) < tolerance:
        return logger.timezone, witness
    # An error of one tolerance weighs as much as the least usual zone.
    misfits = {
        offset: misfit + (3 * miss / tolerance) ** 2
        for offset, misfit in likely_offsets(place.longitude, None).items()
        if abs(miss := (offset - assumed - ahead + 12 * HOUR) % (24 * HOUR) - 12 * HOUR) < tolerance
    }
    return (offset_text(min(misfits, key=misfits.__getitem__)), witness) if misfits else None
