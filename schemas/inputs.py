"""What enters the pipeline, from an archive or from a message."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum

from .arrays import FloatArray, IntArray


class Cause(StrEnum):
    """Why an input was rejected: the `cause` column of `rejects`."""

    EMPTY = "empty"
    TRUNCATED = "truncated"
    UNREADABLE = "unreadable"
    WRONG_SIZE = "wrong-size"
    BLANK = "blank"
    REPEATED = "repeated"
    GARBLED = "garbled"
    CLOCK = "clock"
    UNKNOWN_SCHEMA = "unknown-schema"
    UNKNOWN_SOURCE = "unknown-source"
    OVERSIZED = "oversized"
    LATE = "late"
    GAP = "gap"
    FAILED = "failed"


@dataclass(frozen=True)
class Frame:
    """One image file, still encoded.

    Parameters
    ----------
    camera : str
        The camera's id.
    time : int
        Its stamp, in microseconds since 1970.
    data : bytes
        The file's content.
    origin : str
        A name by which `rejects` can tell of it, such as its path.

    Examples
    --------
    >>> with open("demo/archive/cam1/20240418/110000.jpg", "rb") as file:
    ...     frame = Frame("cam1", 1713434400 * 10**6, file.read(), file.name)
    """

    camera: str
    time: int
    data: bytes
    origin: str


@dataclass(frozen=True)
class Readings:
    """Rows of one logger in time order.

    Parameters
    ----------
    logger : str
        The logger's id.
    sensors : tuple of str
        The ids of its columns.
    times : ndarray of shape (rows,)
        As stamped, in microseconds since 1970.
    values : ndarray of shape (rows, sensors)
        In W/m², with NaN for missing.

    Examples
    --------
    >>> import numpy as np
    >>> Readings("log", ("ghi",), np.array([1713434400 * 10**6]), np.array([[812.0]])).values.shape
    (1, 1)
    """

    logger: str
    sensors: tuple[str, ...]
    times: IntArray
    values: FloatArray

    def rows(self, which: slice | IntArray) -> Readings:
        return Readings(self.logger, self.sensors, self.times[which], self.values[which])


@dataclass(frozen=True, eq=False)
class ForecastRun:
    """What an outside forecast said of one quantity at one time of issue.

    Parameters
    ----------
    forecast : str
        The id of its `[[forecast]]`.
    time : int
        Its time of issue, in microseconds since 1970.
    quantity : {"ghi", "dni", "power"}
        What its values are.
    starts, ends : ndarray of shape (times,)
        The interval that each row is a mean over, in microseconds. They are equal for an instant.
    values : ndarray of shape (times, places)
        In W/m², or in W of power, with NaN for missing.
    points : tuple of str, optional
        Each place's id: that of a sensor, an area, a block or a plant.
    positions : ndarray of shape (places, 2), optional
        Each place's latitude and longitude. One place without either stands for the whole site.
    late : int
        The seconds after its issue and delay at which a stream got it, if that was too late.

    Examples
    --------
    >>> import numpy as np
    >>> valid = np.array([1713434400, 1713438000]) * 10**6
    >>> ForecastRun("nwp", 1713420000 * 10**6, "ghi", valid, valid, np.array([[640], [710]])).points
    ()
    """

    forecast: str
    time: int
    quantity: str
    starts: IntArray
    ends: IntArray
    values: FloatArray
    points: tuple[str, ...] = ()
    positions: FloatArray | None = None
    late: int = 0


@dataclass(frozen=True)
class EmptyTick:
    """Asks for the tick at this `time`, in microseconds, though no instrument has input for it."""

    time: int


@dataclass(frozen=True, order=True)
class Reject:
    """An input that was not used. `time`, in microseconds, is as near to its own as is known."""

    time: int
    origin: str
    cause: str
    reason: str
    camera: str = field(default="", compare=False)
    """The id of the camera whose frame it was, once that has reached the loop. It is not stored."""
