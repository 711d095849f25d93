"""The Arrow schemas of the product tables. docs/tables.md describes every column."""

import json
from collections.abc import Sequence
from enum import IntFlag
from functools import cache, lru_cache, partial
from typing import Any
from urllib.parse import quote

import numpy as np
import pyarrow as pa

from .flags import CellFlag, SampleFlag, SkyFlag
from .inputs import Reject
from .site import Place
from .trough_table import TROUGH_COLUMNS

FORMAT_VERSION = 1
COMPACTED_VERSION = 2
"""The format of a compacted file, of which a release that knows only 1 would read a part."""
TIME = pa.timestamp("us", "UTC")
_FLOAT = pa.float32()
_KEPT_ROWS = 20_000
FUSED = "fused"
"""The `source` of the nowcast that is made from all sources."""
UNTRAINED = "untrained"
"""The `source` of the values of `fused` that a trained model has replaced."""
SPATIAL_AVERAGE = "spatial-average"
"""The `point` of the rows that hold the mean over stations against the mean of their cells."""


def _numbers(unit: str, *names: str, kind: pa.DataType | None = None) -> list[pa.Field]:
    return [pa.field(name, kind or pa.float32(), metadata={"units": unit}) for name in names]


def _texts(*names: str) -> list[pa.Field]:
    return [pa.field(name, pa.string()) for name in names]


def _counts(*names: str) -> list[pa.Field]:
    return [pa.field(name, pa.int32()) for name in names]


def _truths(*names: str) -> list[pa.Field]:
    return [pa.field(name, pa.bool_()) for name in names]


def _lists(*names: str) -> list[pa.Field]:
    return [pa.field(name, pa.list_(pa.string())) for name in names]


_W = "W m-2"
_AHEAD = [*_texts("source"), *_numbers("s", "lead", kind=pa.int32())]
_SERIES = [*_AHEAD, *_texts("point", "quantity")]
_VALUE = [*_numbers(f"{_W}, or W of power", "value"), pa.field("flags", pa.uint8())]
_TILE = [
    *_numbers("m", "west", "north", "resolution", kind=pa.float64()),
    *_counts("width", "height"),
]
_COLUMNS: dict[str, list[pa.Field]] = {
    "maps": [*_texts("source"), *_TILE],
    "nowcasts": [*_AHEAD, pa.field("valid_time", TIME), *_TILE],
    "points": [*_SERIES, *_numbers(_W, "value", "low", "high"), pa.field("flags", pa.uint8())],
    "motion": [
        *_texts("source"),
        *_counts("layer"),
        *_numbers("m s-1", "u", "v", "speed"),
        *_numbers("degree", "direction"),
        *_numbers("m", "height"),
        *_numbers("1", "quality"),
        *_texts("height_source"),
        *_numbers("s", "age", "height_age"),
    ],
    "events": [
        *_texts("sensor"),
        pa.field("start", TIME),
        pa.field("end", TIME),
        *_numbers("s", "duration"),
        *_numbers("1", "strength"),
        *_texts("strength_class", "duration_class"),
        *_lists("detected_by"),
    ],
    "clouds": [
        *_counts("layer"),
        *_numbers("m", "east", "north", "height", "thickness"),
        *_numbers("m2", "area"),
        *_numbers("m s-1", "u", "v"),
        *_numbers("1", "transmittance"),
        *_texts("height_source"),
        *_truths("hides_sun"),
    ],
    "areas": [
        *_AHEAD,
        *_texts("area"),
        *_numbers(_W, "dni"),
        *_numbers("1", "shaded_fraction"),
        *_texts("temporal_class", "spatial_class"),
        pa.field("flags", pa.uint8()),
    ],
    "ramps": [
        *_AHEAD,
        *_texts("area"),
        *_numbers(_W, "drop"),
        *_numbers("1", "probability"),
        pa.field("flags", pa.uint8()),
    ],
    "quantiles": [*_SERIES, *_numbers("1", "level", kind=pa.float64()), *_VALUE],
    "scenarios": [*_SERIES, *_counts("member"), *_VALUE],
    "intervals": [
        *_SERIES,
        pa.field("start", TIME),
        pa.field("end", TIME),
        *_numbers(f"{_W}, or W of power", "mean"),
        *_numbers("1", "level", kind=pa.float64()),
        *_VALUE,
    ],
    "weights": [*_AHEAD, *_texts("quantity"), *_numbers("1", "weight")],
    "means": [
        *_texts("source", "point", "quantity"),
        *_numbers(_W, "value"),
        *_truths("advected"),
        pa.field("flags", pa.uint8()),
    ],
    "power": [
        *_AHEAD,
        *_texts("point"),
        *_numbers("W", "value", "low", "high"),
        pa.field("flags", pa.uint8()),
    ],
    "power_ramps": [
        *_AHEAD,
        *_texts("point"),
        *_numbers("W", "drop"),
        *_numbers("1", "probability"),
        pa.field("flags", pa.uint8()),
    ],
    "sky": [
        *_texts("camera"),
        *_numbers("1", "cloud_fraction", "thick_fraction", "clear_sky_error", "k_sens", "k_glare"),
        *_numbers("degree", "sun_offset"),
        *_numbers("s", "clock_offset"),
        pa.field("flags", pa.uint16()),
        *_numbers(_W, "dhi"),
        *_numbers("1", "transmittance", "white_level"),
    ],
    "health": [
        *_texts("camera"),
        *_numbers("degree", "shift", "azimuth_error", "elevation_error", "roll_error"),
        *_numbers("s", "clock_offset"),
        *_numbers("1", "gain", "soiling", "changed_fraction", "match"),
    ],
    "sky_tiles": [
        *_texts("camera"),
        *_numbers("1", "west", "north", "resolution", kind=pa.float64()),
        *_counts("width", "height"),
        *_numbers("1", "red", "green", "blue", "cloud", kind=pa.list_(pa.uint8())),
    ],
    "previews": [*_texts("kind", "camera"), pa.field("image", pa.binary())],
    "samples": [
        *_texts("sensor", "quantity"),
        *_numbers(_W, "value"),
        pa.field("flags", pa.uint16()),
        *_texts("label"),
        *_numbers("s", "period"),
    ],
    "ticks": [
        *_numbers("degree", "sun_azimuth", "sun_elevation"),
        *_numbers(_W, "clear_dni", "clear_ghi", "clear_dhi"),
        *_numbers("1", "linke_turbidity"),
        *_numbers("s", "turbidity_age"),
        *_numbers(_W, "dni", "dhi", "ghi"),
        *_lists("cameras", "loggers", "fallbacks"),
        *_counts("frames", "frames_night", "frames_surplus", "frames_sky", "samples", "rejects"),
        *_counts("bursts"),
        pa.field("sunny_reference", TIME),
        pa.field("shaded_reference", TIME),
        *_lists("findings", "working", "degraded", "silent", "wrong"),
    ],
    "comparisons": [
        *_SERIES,
        *_texts("role"),
        *_numbers(_W, "value", "observed", "low", "high", "persistence"),
        *_truths("ramp", "warned"),
        *_numbers(_W, "crps", "crps_persistence", "pinball"),
        *_numbers("1", "pit"),
        *_counts("n_instants"),
        *_numbers(_W, "mean_instants", "rmse_instants", "minute_mean", "observed_mean"),
        *_numbers(_W, "damped_persistence"),
        *_truths("trained_on"),
    ],
    "metrics": [
        *_SERIES,
        *_texts("role"),
        *_counts("n"),
        *_numbers(_W, "mean_observed", "rmse", "mae", "std", "bias", kind=pa.float64()),
        *_numbers("1", "skill", "hit_rate", kind=pa.float64()),
        *_numbers(_W, "rmse_persistence", kind=pa.float64()),
        *_counts("ramps", "ramps_warned", "false_alarms", "n_instants", "n_minutes", "n_crps"),
        *_numbers(_W, "mean_instants", "rmse_instants", kind=pa.float64()),
        *_numbers(_W, "mean_minutes", "rmse_minutes", kind=pa.float64()),
        *_numbers(_W, "crps", "crps_persistence", "pinball", kind=pa.float64()),
        *_numbers("1", "crps_skill", "skill_damped", kind=pa.float64()),
        *_counts("n_damped"),
        *_numbers(_W, "rmse_paired", "rmse_damped_persistence", kind=pa.float64()),
        *_truths("trained_on"),
    ],
    "rejects": _texts("origin", "cause", "reason"),
    "trough": TROUGH_COLUMNS,
}
TABLES = tuple(_COLUMNS)
TILED = ("maps", "nowcasts")
SCORES = ("comparisons", "metrics")
_FLAGS: dict[str, type[IntFlag]] = {"samples": SampleFlag, "sky": SkyFlag}


def table_schema(
    table: str, bands: Sequence[str] = (), crs: str = "", place: Place | None = None
) -> pa.Schema:
    """A table's columns and footer. `bands` are the irradiance columns of maps and `sky`."""
    fields = [pa.field("time", TIME), *_COLUMNS[table]]
    if table in TILED:
        interval = ("dni_low", "dni_high") if table == "nowcasts" else ()
        fields += _numbers(_W, *bands, *interval, kind=pa.list_(pa.int16()))
        fields.append(pa.field("flags", pa.list_(pa.uint8())))
    if table == "sky":
        diffuse = [band.replace("gti_", "gti_diffuse_", 1) for band in bands if band[:4] == "gti_"]
        fields += _numbers(_W, *bands, *diffuse)
    units = {field.name: field.metadata[b"units"].decode() for field in fields if field.metadata}
    footer = {
        "sunfield.table": table,
        "sunfield.format_version": str(FORMAT_VERSION),
        "sunfield.units": json.dumps(units),
        "sunfield.crs": crs,
    }
    if place:
        told = {"id", "latitude", "longitude", "altitude", *["simulated"] * place.simulated}
        footer["sunfield.site"] = place.model_dump_json(include=told)
    if any(field.name == "flags" for field in fields):
        bits = _FLAGS.get(table, CellFlag)
        footer["sunfield.flags"] = json.dumps({str(bit.name).lower(): bit.value for bit in bits})
    return pa.schema(fields, footer)


class _Column:
    """Turns what `rows` is given for a field into its column."""

    def __init__(self, field: pa.Field) -> None:
        self.name, self._kind = field.name, field.type
        self._numbers = np.dtype(np.int64) if field.type == TIME else None
        if pa.types.is_integer(field.type) or pa.types.is_floating(field.type):
            self._numbers = np.dtype(field.type.to_pandas_dtype())
        self._of_texts = field.type == pa.list_(pa.string())
        self._repeated = lru_cache(32)(partial(_repeat, kind=field.type))

    def __call__(self, values: Any, count: int) -> pa.Array:
        if isinstance(values, np.ndarray):
            return self._of_array(values)
        if isinstance(values, pa.Array):
            return values
        if isinstance(values, list):
            if self._of_texts and len(values) == 1 and isinstance(values[0], list):
                return self._repeated(tuple(values[0]), 1)
            return pa.array(values, self._kind, from_pandas=True)
        if isinstance(values, float | np.floating):  # Measurements seldom come again.
            if values != values:
                return self(None, count)
            if count != 1 or self._numbers != np.float32:
                return self._of_array(np.full(count, values))
            return pa.Array.from_buffers(_FLOAT, 1, [None, pa.py_buffer(np.float32(values).data)])
        if count > _KEPT_ROWS:
            return _repeat(values, count, self._kind)
        return self._repeated(values, count)

    def _of_array(self, values: np.ndarray) -> pa.Array:
        numbers = self._numbers
        if numbers is None or (numbers != values.dtype and numbers.kind != "f"):
            return pa.array(values, self._kind, from_pandas=True)  # It refuses what does not fit.
        values, known = np.ascontiguousarray(values, numbers), None
        if numbers.kind == "f" and np.count_nonzero(valid := values == values) < len(values):
            known = pa.py_buffer(np.packbits(valid, bitorder="little"))
        return pa.Array.from_buffers(self._kind, len(values), [known, pa.py_buffer(values)])


def _repeat(value: Any, count: int, kind: pa.DataType) -> pa.Array:
    return pa.repeat(pa.scalar(value, kind), count)


@cache
def _plain_schema(table: str, bands: tuple[str, ...]) -> tuple[pa.Schema, list[_Column]]:
    schema = table_schema(table, bands).remove_metadata()
    return schema, [*map(_Column, schema)]


@cache
def _column_of(kind: pa.DataType) -> _Column:
    return _Column(pa.field("", kind))


def repeated(value: Any, kind: pa.DataType, count: int) -> pa.Array:
    """A column of one value. NaN is null."""
    return _column_of(kind)(value, count)


def rows(table: str, bands: tuple[str, ...] = (), /, **columns: Any) -> pa.RecordBatch:
    """Rows of a flat table. `time` has one element for each, in microseconds.

    A single value is repeated. A column that is left out is null, and so is NaN.
    """
    (schema, fields), count = _plain_schema(table, bands), len(columns["time"])
    arrays = [field(columns.pop(field.name, None), count) for field in fields]
    if columns:
        raise KeyError(f"{table} has no column {', '.join(columns)}")
    return pa.RecordBatch.from_arrays(arrays, schema=schema)


def reject_rows(rejects: Sequence[Reject]) -> pa.RecordBatch:
    names = ("time", "origin", "cause", "reason")
    return rows("rejects", **{name: [getattr(r, name) for r in rejects] for name in names})


def site_folder(table: str, site: str) -> str:
    """Where a site's part of a table lives under OUT. Readers of hive paths undo the quoting."""
    return f"{table}/site={quote(site, safe='')}"
