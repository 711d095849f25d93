"""The table of ids and positions from which `[[sensors]]` makes many sensors."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ...schemas.errors import UsageError
from ...schemas.text import folded, printable
from ...schemas.units import unit_in_name
from ..loggers.cells import MARKS, SPACED, split
from ..text import filled_lines, is_comment
from .point_files import LATITUDE, LONGITUDE, named_columns, to_number

Row = dict[str, Any]

_NEEDED = {
    "latitude": LATITUDE,
    "longitude": LONGITUDE,
    "id": r"^id$;^(?:sensor|combiner|inverter|station|device) ?(?:id|name)?$;^name$;id|name|tag",
}
_TEXTS = ("column", "quantity", "role", "block", "plane")
_NUMBERS = ("latitude", "longitude", "dc", "scale")
_RATING = r"dc(?:[ _]*[(\[]?[km]?wp?[)\]]?)?"
_SPREADSHEET_ERROR = r"#(?:[A-Z/0]+[!?]|N/A)"


def with_sensor_tables(
    raw: Mapping[str, Any], folder: Path
) -> tuple[dict[str, Any], dict[tuple[object, ...], str]]:
    """A site file's tables, with a `[[sensor]]` for each row that a `[[sensors]]` names.

    The second result says for messages where each of those came from. Raises UsageError.
    """
    tables, origins = dict(raw), dict[tuple[object, ...], str]()
    groups, sensors = tables.pop("sensors", []), tables.get("sensor", [])
    if not isinstance(groups, list) or not all(isinstance(group, dict) for group in groups):
        raise UsageError("[sensors]: write it with double brackets, as [[sensors]]")
    for group in groups if isinstance(sensors, list) else ():
        shared = dict(group)
        if not isinstance(name := shared.pop("table", None), str):
            raise UsageError(
                "[[sensors]]: table is missing: the path of a file with ids and positions. "
                "Did you mean [[sensor]], which describes one?"
            )
        if own := [key for key in _NEEDED if key in shared]:
            raise UsageError(f"[[sensors]]: {own[0]} is each row's own, in {name}. Delete it here.")
        try:
            rows = read_sensor_table(folder / name.replace("\\", "/"))
        except UsageError as error:
            raise UsageError(f"[[sensors]]: table: {error}") from None
        for number, row in rows.items():
            origins["sensor", len(sensors)] = f"[[sensors]], with line {number} of {name}: "
            sensors = [*sensors, {key: _filled(v, row["id"]) for key, v in shared.items()} | row]
            sensors[-1].setdefault("column", row["id"])
        tables["sensor"] = sensors
    return tables, origins


def _filled(value: Any, name: str) -> Any:
    """A key's value with a sensor's id in place of `{id}`."""
    if isinstance(value, dict):
        return {key: _filled(inner, name) for key, inner in value.items()}
    return value.replace("{id}", name) if isinstance(value, str) else value


def read_sensor_table(path: Path) -> dict[int, Row]:
    """The keys that each row of the file gives its sensor, by line number. Raises UsageError."""
    return parse_sensor_table(list(filled_lines(path)), str(path))


def parse_sensor_table(lines: Sequence[tuple[int, str]], name: str) -> dict[int, Row]:
    """As `read_sensor_table`, from the numbered lines of the file `name`.

    Titles may stand above the header. Columns that name no key of a sensor are ignored.
    """
    first, delimiter, header, places = _header(lines, name)
    rows: dict[int, Row] = {}
    seen: dict[str, int] = {}
    for number, line in lines[first + 1 :]:
        if is_comment(line) or (cells := split(line, delimiter)) == header:
            continue
        try:
            if any(cells[len(header) :]):
                raise ValueError("it has more cells than the header. Quote those with a comma")
            row: Row = dict(_keys(cells + [""] * len(header), header, places))
            if seen.setdefault(row["id"], number) != number:
                raise ValueError(f"its id is also that of line {seen[row['id']]}")
        except ValueError as error:
            raise UsageError(
                printable(f"{name}, line {number}: {error}: {line.strip()[:120]}")
            ) from None
        rows[number] = row
    if not rows:
        raise UsageError(f"{name} has no row under its header")
    return rows


def _header(
    lines: Sequence[tuple[int, str]], name: str
) -> tuple[int, str, list[str], dict[str, int]]:
    """The header's place among the lines, its delimiter, its cells, and each key's column."""
    for k, (_, line) in enumerate(lines[:50]):
        for delimiter in (*MARKS, SPACED[0]):
            cells = split(line.lstrip("# "), delimiter)
            places = named_columns(cells, _NEEDED)
            below = (split(text, delimiter) for _, text in lines[k + 1 :] if not is_comment(text))
            if len(places) < len(_NEEDED) or (
                len(row := next(below, [""] * len(cells))) <= max(places.values())
                or len(named_columns(row, _NEEDED)) == len(_NEEDED)
            ):
                continue  # Or it is a title that has those words.
            for column, cell in enumerate(cells):
                key = "dc" if re.fullmatch(_RATING, folded(cell)) else folded(cell)
                if key in (*_TEXTS, "dc", "scale") and places.setdefault(key, column) != column:
                    raise UsageError(f"{name}: its header names {key} twice")
            return k, delimiter, cells, places
    raise UsageError(f"{name}: no header names the columns id, latitude and longitude")


def _keys(
    cells: Sequence[str], header: Sequence[str], places: Mapping[str, int]
) -> Iterator[tuple[str, str | float]]:
    """Raises ValueError. An empty cell gives no key."""
    for key, column in places.items():
        if not (cell := cells[column]):
            if key in _NEEDED:
                raise ValueError(f"{key} is empty")
        elif re.fullmatch(_SPREADSHEET_ERROR, cell):
            raise ValueError(f"{key} is {cell}")
        elif key not in _NUMBERS:
            yield key, cell.lower() if key in ("quantity", "role") else cell
        else:
            try:
                value = to_number(cell)
            except ValueError:
                raise ValueError(f"{key} is no number") from None
            unit = unit_in_name(header[column].rstrip("pP)] "), ("power",)) if key == "dc" else None
            factor = unit.factor if unit else 1
            grouped = key in ("dc", "scale") and re.fullmatch(r"[1-9]\d{0,2}([.,])\d{3}", cell)
            in_watts = key == "dc" and factor == 1
            if grouped and (in_watts or grouped[1] not in cells[places["latitude"]]):
                raise ValueError(f"{key} may be {value:g} or {1000 * value:g}. Write it plainly")
            yield key, value * factor
