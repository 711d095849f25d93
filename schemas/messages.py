"""Inputs and results as Avro messages, in the single-object encoding.

A message starts with the fingerprint of its schema, which is its version. A published `.avsc`
file never changes: a new version is a new file, and the old ones stay readable.
"""

import io
import json
from collections.abc import Mapping
from functools import cache
from importlib import resources
from typing import Any

import fastavro
import numpy as np
from fastavro.schema import fingerprint, to_parsing_canonical_form

from .clock import MICRO, PLAUSIBLE
from .errors import BadInput
from .inputs import Cause, EmptyTick, ForecastRun, Frame, Readings, Reject
from .site import Site

Input = Frame | Readings | Reject | ForecastRun | EmptyTick
Record = dict[str, Any]

MAX_FRAME_BYTES = 16 << 20
MAX_MESSAGE_BYTES = MAX_FRAME_BYTES + (64 << 10)
RESULT_TABLES = ("points", "motion", "areas", "ramps")
FURTHER_TABLES = ("quantiles", "power", "power_ramps")
"""What version 2 of a result adds."""
_MARKER = b"\xc3\x01"
_INPUTS = ("frame.v1", "readings.v1", "reject.v1", "forecast.v1", "tick.v1")
_PLAIN = {Frame: "frame.v1", Reject: "reject.v1", EmptyTick: "tick.v1"}
"""The schemas of the inputs whose fields are those of their messages."""


@cache
def _schema(name: str) -> tuple[tuple[bytes, ...], Any]:
    """A schema's headers, and the schema without logical types, so that times stay integers.

    The first header is the specification's. Apache's Python package makes the second, because its
    canonical form keeps the braces around a logical type.
    """
    text = (resources.files(__package__) / "avro" / f"{name}.avsc").read_text()
    canonical = to_parsing_canonical_form(json.loads(text))
    forms = canonical, canonical.replace('"type":"long"', '"type":{"type":"long"}')
    headers = tuple(_MARKER + bytes.fromhex(fingerprint(form, "CRC-64-AVRO")) for form in forms)
    return headers, fastavro.parse_schema(json.loads(canonical))


def _write(name: str, record: Record) -> bytes:
    (header, _), schema = _schema(name)
    buffer = io.BytesIO()
    buffer.write(header)
    fastavro.schemaless_writer(buffer, schema, record)
    return buffer.getvalue()


def _read(message: bytes, names: tuple[str, ...]) -> Record:
    if not message:
        raise BadInput(Cause.EMPTY, "the message is empty")
    if not message.startswith(_MARKER):
        raise BadInput(Cause.UNREADABLE, "not in Avro's single-object encoding")
    for headers, schema in map(_schema, names):
        if message.startswith(headers):
            body = io.BytesIO(message)
            body.seek(len(headers[0]))
            try:
                record: Any = fastavro.schemaless_reader(body, schema)
            except (EOFError, ValueError, LookupError, ArithmeticError, MemoryError) as error:
                raise BadInput(Cause.GARBLED, f"does not follow its schema: {error}") from None
            return record
    raise BadInput(Cause.UNKNOWN_SCHEMA, f"unknown schema fingerprint {message[2:10].hex()}")


def encode(site: str, item: Input) -> bytes:
    """Encode an input as an Avro message.

    Parameters
    ----------
    site : str
        The site's id.
    item : Frame, Readings, Reject or ForecastRun
        The input.

    Returns
    -------
    bytes
        The message's value.

    Examples
    --------
    >>> b"JPEG" in encode("demo", Frame("cam1", 1713434400 * 10**6, b"JPEG", "a.jpg"))
    True
    """
    if isinstance(item, ForecastRun):
        return _write("forecast.v1", {"site": site, **_of_run(item)})
    if not isinstance(item, Readings):
        name = next(name for kind, name in _PLAIN.items() if isinstance(item, kind))
        return _write(name, {"site": site, **vars(item)})
    values = np.where(np.isnan(item.values), np.array(None), item.values).tolist()
    rows = [{"time": t, "values": v} for t, v in zip(item.times.tolist(), values, strict=True)]
    record = {"site": site, "logger": item.logger, "sensors": item.sensors, "rows": rows}
    return _write("readings.v1", record)


def decode(message: bytes) -> tuple[str, Input]:
    """Decode a message of the frames or the samples topic.

    Parameters
    ----------
    message : bytes
        Its value.

    Returns
    -------
    tuple
        The site's id, and a Frame, Readings, Reject, ForecastRun or EmptyTick.

    Raises
    ------
    BadInput
        For anything else.

    Examples
    --------
    >>> site, frame = decode(encode("demo", Frame("cam1", 1713434400 * 10**6, b"JPEG", "a.jpg")))
    >>> site, frame.camera
    ('demo', 'cam1')
    """
    record = _read(message, _INPUTS)
    site = record.pop("site")
    if "rows" in record:
        return site, _run(record) if "forecast" in record else _readings(record)
    if record.keys() == {"time"}:
        return site, EmptyTick(**record)
    return site, Frame(**record) if "data" in record else Reject(**record)


def encode_result(site: str, time: int, rows: Mapping[str, list[Record]]) -> bytes:
    """Encode a tick's `rows` of each of `RESULT_TABLES` as a message. `time` is in microseconds.

    With rows of `FURTHER_TABLES` too, the message has version 2, and with `ticks` version 3.
    """
    version = 3 if "ticks" in rows else 2 if rows.keys() >= {*FURTHER_TABLES} else 1
    return _write(f"result.v{version}", {"site": site, "time": time, **rows})


def decode_result(message: bytes) -> Record:
    """Decode a message of the results topic.

    Parameters
    ----------
    message : bytes
        Its value.

    Returns
    -------
    dict
        It holds `site`, `time` in microseconds, and a list of rows for each of `points`, `motion`,
        `areas` and `ramps`. Version 2 also holds `quantiles`, `power` and `power_ramps`, and
        version 3 `ticks`.

    Raises
    ------
    BadInput
        For anything else.

    Examples
    --------
    >>> message = encode_result("demo", 1713434400 * 10**6, dict.fromkeys(RESULT_TABLES, []))
    >>> decode_result(message)["site"]
    'demo'
    """
    return _read(message, ("result.v1", "result.v2", "result.v3"))


def result_tables(site: Site) -> tuple[str, ...]:
    """The tables in a site's results. They stay at version 1 unless it asks for what that lacks."""
    if site.stream.health:
        return *RESULT_TABLES, *FURTHER_TABLES, "ticks"
    return RESULT_TABLES + FURTHER_TABLES * bool(site.blocks or site.nowcasts.quantiles)


def _readings(record: Record) -> Readings:
    rows = sorted(record["rows"], key=lambda row: row["time"])
    if any(len(row["values"]) != len(record["sensors"]) for row in rows):
        raise BadInput(Cause.GARBLED, "a row needs one value for each sensor")
    if len(set(record["sensors"])) < len(record["sensors"]):
        raise BadInput(Cause.GARBLED, "a sensor is named twice")
    values = np.array([row["values"] for row in rows], np.float32)
    values[np.isinf(values)] = np.nan
    return Readings(
        record["logger"],
        tuple(record["sensors"]),
        np.array([row["time"] for row in rows], np.int64),
        values.reshape(len(rows), len(record["sensors"])),
    )


def _of_run(run: ForecastRun) -> Record:
    latitudes, longitudes = ([], []) if run.positions is None else run.positions.T.tolist()
    rows = zip(run.starts.tolist(), run.ends.tolist(), run.values.tolist(), strict=True)
    return {
        **{name: getattr(run, name) for name in ("forecast", "time", "quantity", "points")},
        "latitudes": latitudes,
        "longitudes": longitudes,
        "rows": [{"start": start, "end": end, "values": values} for start, end, values in rows],
    }


def _run(record: Record) -> ForecastRun:
    rows = sorted(record["rows"], key=lambda row: row["start"])
    points, north, east = (record[name] for name in ("points", "latitudes", "longitudes"))
    places = max(len(points), len(north), 1)
    if not rows:
        raise BadInput(Cause.EMPTY, "the forecast holds no row")
    if record["quantity"] not in ("ghi", "dni", "power"):
        raise BadInput(Cause.GARBLED, "a forecast's quantity must be ghi, dni or power")
    if {len(points), len(north)} - {0, places} or len(north) != len(east):
        raise BadInput(Cause.GARBLED, "a forecast's points, latitudes and longitudes must pair up")
    if any(len(row["values"]) != places for row in rows):
        raise BadInput(Cause.GARBLED, "a row needs one value for each place")
    starts, ends = (np.array([row[key] for row in rows], np.int64) for key in ("start", "end"))
    times = np.concatenate([[record["time"]], starts, ends]) // MICRO
    if times.min() < PLAUSIBLE[0] or times.max() >= PLAUSIBLE[1]:
        raise BadInput(Cause.CLOCK, "a forecast's time is before 1980, or is not in microseconds")
    if (ends < starts).any() or (np.diff(starts + ends) <= 0).any():
        raise BadInput(Cause.GARBLED, "a forecast's row ends before it starts, or comes twice")
    values = np.array([row["values"] for row in rows], np.float32)
    values[np.isinf(values)] = np.nan
    about = record["forecast"], record["time"], record["quantity"]
    positions = np.column_stack([north, east]) if north else None
    return ForecastRun(*about, starts, ends, values, tuple(points), positions)
