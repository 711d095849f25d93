"""Frames and readings as Avro messages, in the single-object encoding.

A message starts with the fingerprint of its schema, which is its version. A published `.avsc`
file never changes: a new version is a new file, and the old ones stay readable.
"""

from __future__ import annotations

import io
import json
from functools import cache
from importlib import resources
from typing import Any

import fastavro
import numpy as np
from fastavro.schema import fingerprint, to_parsing_canonical_form

from .errors import BadInput
from .inputs import Cause, Frame, Readings

_MARKER = b"\xc3\x01"
_SCHEMAS = ("frame.v1", "readings.v1")


@cache
def _schema(name: str) -> tuple[bytes, Any]:
    """A schema's header, and the schema without logical types, so that times stay integers."""
    text = (resources.files(__package__) / "avro" / f"{name}.avsc").read_text()
    canonical = to_parsing_canonical_form(json.loads(text))
    header = _MARKER + bytes.fromhex(fingerprint(canonical, "CRC-64-AVRO"))
    return header, fastavro.parse_schema(json.loads(canonical))


def encode(site: str, item: Frame | Readings) -> bytes:
    record: dict[str, Any]
    if isinstance(item, Frame):
        name, record = "frame.v1", vars(item)
    else:
        values = np.where(np.isnan(item.values), np.array(None), item.values).tolist()
        rows = [{"time": t, "values": v} for t, v in zip(item.times.tolist(), values, strict=True)]
        name, record = "readings.v1", {"logger": item.logger, "sensors": item.sensors, "rows": rows}
    header, schema = _schema(name)
    buffer = io.BytesIO()
    buffer.write(header)
    fastavro.schemaless_writer(buffer, schema, {"site": site, **record})
    return buffer.getvalue()


def decode(message: bytes) -> tuple[str, Frame | Readings]:
    """The site's id and the input. Raises BadInput for anything else."""
    if not message.startswith(_MARKER):
        raise BadInput(Cause.UNREADABLE, "not in Avro's single-object encoding")
    for header, schema in map(_schema, _SCHEMAS):
        if message.startswith(header):
            try:
                record: Any = fastavro.schemaless_reader(io.BytesIO(message[len(header) :]), schema)
                return record.pop("site"), _readings(record) if "rows" in record else Frame(
                    **record
                )
            except (EOFError, ValueError, IndexError, OverflowError, MemoryError) as error:
                raise BadInput(Cause.GARBLED, f"does not follow its schema: {error}") from None
    raise BadInput(Cause.UNKNOWN_SCHEMA, f"unknown schema fingerprint {message[2:10].hex()}")


def _readings(record: dict[str, Any]) -> Readings:
    rows = sorted(record["rows"], key=lambda row: row["time"])
    if any(len(row["values"]) != len(record["sensors"]) for row in rows):
        raise ValueError("a row needs one value for each sensor")
    values = np.array([row["values"] for row in rows], np.float32)
    return Readings(
        record["logger"],
        tuple(record["sensors"]),
        np.array([row["time"] for row in rows], np.int64),
        values.reshape(len(rows), len(record["sensors"])),
    )
