"""The irradiance at a point, or its mean over a polygon, through time."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds

from ..connectors.storage.store import Store
from ..schemas.arrays import Array, FloatArray, IntArray
from ..schemas.clock import MICRO, Span
from ..schemas.errors import SunfieldError, UsageError
from ..schemas.site import Place
from .catalogue import list_sites, only_site
from .datasets import cells_at
from .features import Where
from .map_stack import PREFERRED, NoMaps, Stack, find_stack
from .tables import Moment, scan, to_span

_CELLS_AT_ONCE = 16_000_000
_SUN_STEP = 300
"""Seconds between the sun's positions. A straight line between two is right to 0.1 W/m²."""
_LEAD_SLOTS = 4096
"""Above any lead. A row's key is its time in seconds times this, plus its lead."""

_Rows = tuple[IntArray, dict[str, Array]]
"""The keys of a series' rows in order, and its columns by band."""


def read_series(
    out: str | Path,
    at: Where,
    source: str | None = None,
    *,
    table: str = "maps",
    bands: Sequence[str] | str | None = None,
    site: str | None = None,
    start: Moment = None,
    end: Moment = None,
    lead: int | None = None,
) -> pd.DataFrame:
    """Read the irradiance at a point, or its mean over a polygon.

    A point gets its cell. A polygon gets the cells whose centres it holds, or if there are none,
    those that it touches. An id's values come from the `points` table where that has them, which is
    much quicker.

    Parameters
    ----------
    out : str or Path
        The results: a folder, or an `s3://` or `gs://` URL.
    at : str, tuple or shape
        The id of a sensor or an area, (latitude, longitude), or a shape in degrees.
    source : str, optional
        By default it is the best that has values.
    table : {"maps", "nowcasts", "points"}
        With `points` the values come from there alone, and are nowcasts for `fused` or with a
        `lead`.
    bands : str or list of str, optional
        Such as `dni`. By default it reads all.
    site : str, optional
        The site's id. It is needed if `out` holds several.
    start, end : datetime or str, optional
        From `start` up to, but without, `end`. They are in UTC unless they have an offset.
    lead : int, optional
        One lead of the nowcasts, in seconds.

    Returns
    -------
    pandas.DataFrame
        In W/m². The index is the UTC `time`, and for nowcasts also the `lead` in seconds.

    Examples
    --------
    >>> list(read_series("demo/out", "field", bands=["dni", "ghi"]))
    ['dni', 'ghi']
    """
    if table not in (*PREFERRED, "points"):
        raise UsageError(f'the table must be maps or nowcasts, or points, not "{table}"')
    if table == "points" and not isinstance(at, str):
        raise UsageError("points holds only the sensors and the areas, so give the id of one")
    if table == "maps" and lead:
        raise UsageError("a lead goes with the table nowcasts")
    ahead = table == "nowcasts" or (table == "points" and (source == "fused" or bool(lead)))
    span, wanted = to_span(start, end), [bands] if isinstance(bands, str) else bands
    stack, found, lacking = None, list[_Rows](), None
    try:
        stack = None if table == "points" else find_stack(out, table, source, site, span)
    except NoMaps as error:  # They may have been pruned.
        lacking = error
    if stack and lead is not None and lead not in stack.leads:
        raise UsageError(f"there is no lead {lead}, only {', '.join(map(str, stack.leads))}")
    if isinstance(at, str) and list_sites(store := Store(out), "points"):
        site = stack.place.id if stack else only_site(store, "points", site)
        source = stack.source if stack else source
        for name in (source,) if source else PREFERRED["nowcasts" if ahead else "maps"]:
            # At lead 0, `points` has the other sources' maps in place of their nowcasts.
            if not found and not (stack and ahead and name != "fused" and not lead):
                found = list(_from_points(out, site, span, at, name, lead if ahead else 0))
    if not stack and not found:
        raise lacking or SunfieldError(f'{out} holds no points at "{at}" for this period')

    known = [name for name in stack.bands if name != "flags"] if stack else []
    known += [name for _, own in found for name in own if name != "dhi"]
    known = [*dict.fromkeys(known), "dhi"]
    if unknown := [band for band in wanted or () if band not in known]:
        raise UsageError(f'there is no band "{unknown[0]}", only {", ".join(known)}')
    wanted = list(wanted or known)
    if stack:
        covered = np.concatenate([[], *(np.unique(keys // _LEAD_SLOTS) for keys, _ in found)])
        times = np.flatnonzero(~np.isin(stack.times // MICRO, covered.astype(np.int64)))
        found += _from_tiles(stack, at, times, lead, wanted) if times.size else ()
    return _to_frame(found, wanted, ahead)


def _from_points(
    out: str | Path, site: str, span: Span, point: str, source: str, lead: int | None
) -> Iterator[_Rows]:
    where = (ds.field("point") == point) & (ds.field("source") == source)
    where &= ds.field("value").is_valid() & (
        ds.scalar(True) if lead is None else ds.field("lead") == lead
    )
    columns = [
        "time",
        "lead",
        "quantity",
        "value",
        *("low", "high") * (lead != 0 or source == "fused"),
    ]
    for part in scan(out, "points", span, site, where, columns):
        seconds = part["time"].cast(pa.int64()).to_numpy() // MICRO
        keys, row = np.unique(seconds * _LEAD_SLOTS + part["lead"].to_numpy(), return_inverse=True)
        found = {}
        for quantity in pc.unique(part["quantity"]).to_pylist():
            own = pc.equal(part["quantity"], quantity).to_numpy()
            ends = {f"dni_{end}": end for end in columns[4:] if quantity == "dni"}
            for band, column in ({quantity: "value"} | ends).items():
                found[band] = np.full(len(keys), np.nan, np.float32)
                found[band][row[own]] = part[column].to_numpy()[own]
        yield keys, found


def _from_tiles(
    stack: Stack, at: Where, times: IntArray, lead: int | None, bands: list[str]
) -> Iterator[_Rows]:
    """The maps hold no DHI, so it is what GHI has beyond the beam."""
    inside = cells_at(stack, at)
    rows, columns = (np.flatnonzero(inside.any(axis=axis)) for axis in (1, 0))
    leads = np.flatnonzero((stack.leads == lead) | (lead is None))
    inside, needed = inside[np.ix_(rows, columns)], {*bands, *("dni", "ghi") * ("dhi" in bands)}
    stored = [band for band in stack.bands if band in needed]
    parts = math.ceil(len(times) * len(leads) * inside.size * len(stored) / _CELLS_AT_ONCE)
    for some in np.array_split(times, min(max(parts, 1), len(times))):
        cells = stack.read_bands(stored, some, leads, rows, columns)
        means = {band: own[..., inside].mean(-1, float).ravel() for band, own in cells.items()}
        seconds = stack.times[some, None] // MICRO
        if "dhi" in bands:
            beam = means["dni"] * _cos_zenith(stack.place, (seconds + stack.leads[leads]).ravel())
            means["dhi"] = np.maximum(means["ghi"] - beam, 0)
        yield (seconds * _LEAD_SLOTS + stack.leads[leads]).ravel(), means


def _cos_zenith(place: Place, seconds: IntArray) -> FloatArray:
    steps = np.unique(seconds // _SUN_STEP)
    knots = np.union1d(steps, steps + 1) * _SUN_STEP
    sun = pvlib.solarposition.get_solarposition(
        pd.to_datetime(knots, unit="s", utc=True), place.latitude, place.longitude, place.altitude
    )
    return np.maximum(np.interp(seconds, knots, np.sin(np.radians(sun.apparent_elevation))), 0)


def _to_frame(parts: list[_Rows], bands: list[str], ahead: bool) -> pd.DataFrame:
    keys = np.concatenate([own for own, _ in parts])
    order = slice(None) if (np.diff(keys) > 0).all() else np.argsort(keys)
    values = np.empty((len(bands), len(keys)))
    for row, band in zip(values, bands, strict=True):
        row[:] = np.concatenate([own.pop(band, k * np.nan) for k, own in parts])[order]
    seconds, leads = np.divmod(keys[order], _LEAD_SLOTS)
    index = pd.to_datetime(seconds * MICRO, unit="us", utc=True).rename("time")
    if ahead:
        index = pd.MultiIndex.from_arrays([index, leads.astype(np.int32)], names=["time", "lead"])
    return pd.DataFrame(values.T, index, bands, copy=False)
