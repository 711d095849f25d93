"""The tables of a PV plant or of a network, from a table of positions and a logger's columns."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from ...physics.geometry.grid import ground_crs, ring_in_degrees, to_ground
from ...schemas.arrays import FloatArray
from ...schemas.errors import UsageError
from ...schemas.site import MAX_SENSORS, Place
from ...schemas.text import decode_text, folded
from ..loggers.cells import join_quoted
from ..site.sensor_tables import Row, parse_sensor_table
from ..storage.store import Entry, Store
from .logger_zones import latest_readings
from .loggers import Found
from .tables import Draft

_LARGEST = 1 << 20
"""Bytes. A table of as many sensors as a site may have is smaller."""
_POWER = r"(?i)c[om]*b|inv|string|scb|power|leistung|(?<![a-z])(?:[km]w|p_?[ad]c|wr)(?![a-z])"
_METER = r"(?i)meter|plant|total|(?<![a-z])poi|grid|export"
_NO_METER = r"(?i)wh|energ|react|var|volt|freq|setp|limit|pyrano|thermo|anemo|temp"
_LEAST_WATTS = 2000
"""A combiner whose readings stay below this is taken to be read in kW."""
_PEAK = 0.9
"""The share of its rating that a combiner gives at its brightest, with warm modules."""


@dataclass(frozen=True)
class Positions:
    """A table of sensors' ids and positions, at `path` in the archive."""

    path: str
    data: bytes
    rows: list[Row]

    @property
    def middle(self) -> dict[str, float]:
        keys = "latitude", "longitude"
        return {key: round(float(np.median([row[key] for row in self.rows])), 6) for key in keys}

    def ground(self, place: Place) -> FloatArray:
        degrees = ([row[key] for row in self.rows] for key in ("latitude", "longitude"))
        return to_ground(ground_crs(place.latitude, place.longitude), *degrees)

    def column_key(self, found: Found) -> str | None:
        """The `column` key, such as `{id} (kW)`, under which a logger has all rows' columns."""
        names, first = [*found.columns, *found.others], self.rows[0]["id"]
        known = set(map(folded, names))
        keys = ["{id}", *(name.replace(first, "{id}", 1) for name in names if first in name)]
        keys.sort(key=lambda key: (key != "{id}", not re.search(_POWER, key)))
        for key in keys:
            columns = (row.get("column") or key.replace("{id}", row["id"]) for row in self.rows)
            if known.issuperset(map(folded, columns)):
                return key
        return None


def read_positions(store: Store, entry: Entry) -> Positions | None:
    """The table of positions in a file, or None if it is something else.

    Raises UsageError for one with a bad row, and OSError.
    """
    if entry.size > _LARGEST or not re.search(r"(?i)\.(csv|tsv|txt)$", entry.path):
        return None
    data = store.read(entry.path)
    lines = list(enumerate(join_quoted(decode_text(data).split("\n")), 1))
    try:
        rows = parse_sensor_table([one for one in lines if one[1].strip(' \t,;|"')], entry.path)
    except UsageError as error:
        if re.search(r"\d:\d\d|no header names", str(error)):  # Rows with times are a logger's.
            return None
        raise
    return Positions(entry.path, data, [*rows.values()]) if 1 < len(rows) <= MAX_SENSORS else None


def draft_sensors(
    draft: Draft, store: Store, place: Place, found: Found, table: Positions, path: str
) -> list[dict[str, Any]]:
    """Add `[[sensors]]`, with a plant's other tables if they measure power.

    `path` leads to the `table` from the site file. It gives each column that it has taken, with its
    quantity.
    """
    key = table.column_key(found) or "{id}"
    columns = [row.get("column") or key.replace("{id}", row["id"]) for row in table.rows]
    keys: dict[str, Any] = {"table": path, "logger": found.logger.id}
    keys |= {"column": key} if key != "{id}" else {}
    named = found.columns.get(columns[0]) if len(found.columns) < len(columns) else None
    rated = any("dc" in row for row in table.rows)
    quantity = table.rows[0].get("quantity") or named
    if not quantity and (rated or re.search(_POWER, columns[0])):
        quantity = "power"
    quantity = quantity or found.columns.get(columns[0], "ghi")
    taken = [{"column": column, "quantity": quantity.replace("gti", "ghi")} for column in columns]
    draft.ids |= {row["id"] for row in table.rows}
    draft.notes.append(f"{len(columns)} sensors of {quantity} have their places in {table.path}")
    if quantity != "power":
        keys |= {"quantity": quantity} | ({"plane": "panel"} if quantity == "gti" else {})
        sure = named or "quantity" in table.rows[0] or quantity in columns[0].lower()
        draft.add("[[sensors]]", keys, {} if sure else {"quantity": "or dni, dhi, gti or power"})
        return taken
    others = (name for name in found.others if name not in columns)
    meters = [n for n in others if re.search(_METER, n) and not re.search(_NO_METER, n)][:1]
    taken += [{"column": name, "quantity": "power"} for name in meters]
    values = latest_readings(store, place, found.logger, taken)[1]
    peaks = np.array(
        [np.quantile(v[np.isfinite(v)], 0.99) if np.isfinite(v).any() else 0 for v in values.T]
    )
    block = draft.new_id("field", "")
    ratings = _combiners(draft, keys, table.rows, peaks[: len(columns)], block)
    _blocks(draft, place, table, ratings, block)
    for name in meters:
        scale = _scale(peaks[-1], sum(ratings))
        meter = {"id": draft.new_id("meter", ""), "logger": found.logger.id, "column": name}
        meter |= {"quantity": "power", "block": "plant", "role": "input"}
        draft.add(
            "[[sensor]]",
            meter | ({"scale": scale} if scale != 1 else {}) | table.middle,
            {"column": "taken for the AC power of the whole plant"},
        )
    return taken


def _scale(peak: float, rating: float) -> int:
    """The factor of 1, a thousand or a million that brings a peak reading near its rating."""
    return 1000 ** int(np.clip(np.round(np.log10(rating / peak) / 3), 0, 2)) if peak > 0 else 1


def _combiners(
    draft: Draft, keys: Mapping[str, Any], rows: Sequence[Row], peaks: FloatArray, block: str
) -> list[float]:
    """Add `[[sensors]]` for combiners with these peak readings, and give each one's rating."""
    peak = float(np.median(peaks[peaks > 0])) if (peaks > 0).any() else 0
    table, checks = {**keys, "quantity": "power", "role": "input"}, {}
    if not all("block" in row for row in rows):
        table["block"] = block
    if stated := [row["dc"] for row in rows if "dc" in row]:
        rating = float(np.median(stated))
        scale = _scale(peak, rating)
    else:
        scale = 1000 if 0 < peak < _LEAST_WATTS else 1
        rating = float(f"{peak * scale / _PEAK:.2g}") or 100_000
        checks["scale"] = "the readings were taken for kW. For amperes, give the DC voltage"
    if len(stated) < len(rows):
        table["dc"] = round(rating)
        checks["dc"] = "the W of modules behind each. If they differ, give the table a column dc"
    draft.add("[[sensors]]", table | ({"scale": scale} if scale != 1 else {}), checks)
    return [row.get("dc", rating) for row in rows]


def _blocks(
    draft: Draft, place: Place, table: Positions, ratings: Sequence[float], block: str
) -> None:
    """Add each block, with the outline of its combiners as its area. `block` is the default."""
    ground, members = table.ground(place), defaultdict(list)
    for k, row in enumerate(table.rows):
        members[row.get("block", block)].append(k)
    apart = np.sort(np.linalg.norm(ground[:, None] - ground, axis=2), axis=1)[:, 1]
    margin = max(float(np.median(apart)) / 2, 5)
    for name, own in members.items():
        hull = shapely.MultiPoint(ground[own]).convex_hull.buffer(margin, quad_segs=2)
        corners = shapely.get_coordinates(hull)
        ring = ring_in_degrees(ground_crs(place.latitude, place.longitude), corners).round(7)
        shape = {"type": "Polygon", "coordinates": [ring.tolist()]}
        draft.areas.append({"type": "Feature", "properties": {"id": name}, "geometry": shape})
        dc = round(sum(ratings[k] for k in own))
        keys = {"id": name, "area": name, "plane": "panel", "dc": dc, "ac": dc}
        draft.add("[[block]]", keys, {"ac": "the most W that its inverters give, and dc too"})
