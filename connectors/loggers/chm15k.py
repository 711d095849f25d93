"""The NetCDF files of a Lufft CHM 15k ceilometer."""

import threading
from collections.abc import Sequence

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.clock import MICRO, PLAUSIBLE
from ...schemas.errors import BadInput
from ...schemas.inputs import Cause, Reject
from .rows import Rows

_FROM_1904 = 2_082_844_800
"""Seconds from the instrument's epoch to 1970."""
_ONE_AT_A_TIME = threading.Lock()
"""The NetCDF library is not safe for threads."""


def read_chm15k(data: bytes, path: str, columns: Sequence[str]) -> Rows:
    """Each variable's lowest layer, in metres above the instrument. Raises BadInput.

    The instrument writes -1 for no cloud, and may add its own altitude, which it states as `cho`.
    """
    import netCDF4

    if not data:
        raise BadInput(Cause.EMPTY, "the file is empty")
    try:
        with _ONE_AT_A_TIME, netCDF4.Dataset("chm15k", memory=data) as file:
            if lacking := [name for name in ("time", *columns) if name not in file.variables]:
                raise BadInput(Cause.UNREADABLE, f'the file has no variable "{lacking[0]}"')

            def read(name: str) -> FloatArray:
                return np.ma.filled(file[name][...].astype(float), np.nan)

            seconds = read("time") - _FROM_1904
            offset = read("cho") if "cho" in file.variables else 0
            heights = np.column_stack(
                [read(name).reshape(len(seconds), -1)[:, 0] for name in columns]
            )
    except (OSError, RuntimeError, ValueError, IndexError) as error:
        raise BadInput(Cause.UNREADABLE, f"not a whole NetCDF file of a CHM 15k: {error}") from None
    heights = np.where(heights > 0, heights - offset, np.nan).astype(np.float32)
    good = (seconds >= PLAUSIBLE[0]) & (seconds < PLAUSIBLE[1])
    times, lines = np.round(seconds[good] * MICRO).astype(np.int64), np.arange(len(good)) + 1
    when, reason = int(times[0]) if times.size else 0, "the record has no plausible time"
    rejects = [Reject(when, f"{path}:{line}", Cause.CLOCK, reason) for line in lines[~good]]
    return Rows(times, heights[good], lines[good], rejects)
