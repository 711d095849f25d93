"""The NetCDF files of a Lufft CHM 15k ceilometer."""

from collections.abc import Sequence

import numpy as np

from ...schemas.errors import BadInput
from ...schemas.inputs import Cause
from .netcdf import numbers_of, open_netcdf, to_rows
from .rows import Rows

_FROM_1904 = 2_082_844_800
"""Seconds from the instrument's epoch to 1970."""


def read_chm15k(data: bytes, path: str, columns: Sequence[str]) -> Rows:
    """Each variable's lowest layer, in metres above the instrument. Raises BadInput.

    The instrument writes -1 for no cloud, and may add its own altitude, which it states as `cho`.
    """
    with open_netcdf(data) as file:
        if lacking := [name for name in ("time", *columns) if name not in file.variables]:
            raise BadInput(Cause.UNREADABLE, f'the file has no variable "{lacking[0]}"')
        counts = numbers_of(file["time"])
        if not counts.size:
            raise BadInput(Cause.EMPTY, "the file has no record")
        if odd := [n for n in columns if counts.ndim != 1 or file[n].shape[:1] != counts.shape]:
            raise BadInput(Cause.UNREADABLE, f'"{odd[0]}" does not run along time')
        offset = numbers_of(file["cho"]) if "cho" in file.variables else 0
        heights = np.column_stack(
            [numbers_of(file[name]).reshape(len(counts), -1)[:, 0] for name in columns]
        )
    logged = [f"{end(counts):.15g} seconds since 1904" for end in (np.fmin.reduce, np.fmax.reduce)]
    heights = np.where(heights > 0, heights - offset, np.nan)
    return to_rows(counts - _FROM_1904, heights, path, logged)
