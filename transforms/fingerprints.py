"""Digests of what a day's products depend on, so that a rerun can say what changed."""

import hashlib
import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from .. import connectors, physics, schemas, transforms
from ..connectors.output.ledger import digest
from ..physics.model import SiteModel
from ..schemas.clock import Day, Span
from ..schemas.site import Dated, Sensor

_NO_PART_IN_A_REPLAY = re.compile(
    r"connectors/(drafting|feeding|kafka|live)/|transforms/(kafka_source|live|live_job|session)\.py"
    r"|.*\btrough"
)
_TOKEN = re.compile(
    r"""
    (?P<docstring>^[ ]*\"\"\"(?:[^"\\]++|\\.|"(?!""))*+\"\"\"$)
    | (?P<comment>[ ]*\#[^\n]*)
    | \"\"\"(?:[^"\\]++|\\.|"(?!""))*+\"\"\" | '''.*?'''
    | "(?:[^"\\\n]++|\\.)*+" | '(?:[^'\\\n]++|\\.)*+'
    """,
    re.VERBOSE | re.MULTILINE | re.DOTALL,
)


def without_remarks(source: str) -> str:
    """Python source without its docstrings, comments and empty lines.

    Parsing it would add most of a second to every start. A test holds that nothing else is lost.
    """

    def kept(token: re.Match[str]) -> str:
        if token["docstring"]:
            in_brackets = source[max(token.start() - 2, 0)] in "([{,"
            return token[0] if in_brackets else ""
        return "" if token["comment"] else token[0].replace("\n", "\\n")

    return re.sub(r"\n+", "\n", _TOKEN.sub(kept, source)).strip()


def product_code() -> Iterator[Path]:
    """The source files, and the network's weights, that take part in a replay's products."""
    for package in (schemas, physics, connectors, transforms):
        folder = Path(package.__path__[0])
        for path in sorted([*folder.rglob("*.py"), *folder.rglob("*.onnx")]):
            if not _NO_PART_IN_A_REPLAY.match(path.relative_to(folder.parent).as_posix()):
                yield path


@cache
def code_digest() -> str:
    """Stands for the methods. It changes with their code, and not with its comments."""
    code = hashlib.sha256()
    for path in product_code():
        is_source = path.suffix == ".py"
        code.update(
            without_remarks(path.read_text("utf-8")).encode() if is_source else path.read_bytes()
        )
    return code.hexdigest()[:32]


def _held(entries: tuple[Dated, ...], reach: Span) -> list[dict[str, Any]]:
    """The entries that hold within a span. A start before it, or an end after it, is left out."""
    found = []
    for entry in (entry for entry in entries if entry.span.overlaps(reach)):
        outside = {"start": entry.span.start <= reach.start, "end": entry.span.end >= reach.end}
        found.append(entry.model_dump(mode="json", exclude={k for k, so in outside.items() if so}))
    return found


@lru_cache(2)
def _lasting(model: SiteModel) -> tuple[str, dict[str, str]]:
    """A digest of what holds on every day, and one of each camera's lens, mask and network."""
    dated = {
        "cameras",
        "speed_sensors",
        "sensors",
        "ceilometers",
        "thermometers",
        "limits",
        "loggers",
    }
    unused = {"stream": {"patience", "health"}, "output": {"compacted"}}
    settings = model.site.model_dump(exclude=dict.fromkeys(dated, True) | unused)
    rings = [ring for area in model.areas.values() for polygon in area for ring in polygon]
    ground = hashlib.sha256()
    for array in (model.terrain.heights, model.nowcast_terrain.heights, model.excluded, *rings):
        ground.update(array.tobytes())
    masks = {name: hashlib.sha256(mask.tobytes()).digest() for name, mask in model.masks.items()}
    own = {name: hashlib.sha256(data).digest() for name, data in model.segmentations.items()}
    optics = {key: digest(lens, masks.get(key), own.get(key)) for key, lens in model.lenses.items()}
    lasting = (
        settings,
        model.method,
        model.source_versions,
        model.unchecked,
        list(model.areas),
        ground.digest(),
        hashlib.sha256(model.trained).digest(),
    )
    return digest(*lasting), optics


def site_digests(model: SiteModel, day: Day) -> tuple[str, str]:
    """Digests of the site as it was on a day: without its validation sensors, and of those."""
    changes, known = _changes(model)
    key = bisect_right(changes, day.reach.start), bisect_left(changes, day.reach.end)
    if key not in known:
        known[key] = _site_digests(model, day)
    return known[key]


@lru_cache(2)
def _changes(model: SiteModel) -> tuple[list[float], dict[tuple[int, int], tuple[str, str]]]:
    """The times at which an entry starts or ends, and room for the digests of the days between."""
    entries = *model.site.recorders, *model.site.channels
    return sorted({time for one in entries for time in (one.span.start, one.span.end)}), {}


def _site_digests(model: SiteModel, day: Day) -> tuple[str, str]:
    site, (lasting, optics) = model.site, _lasting(model)

    def of(channels: tuple[Dated, ...]) -> tuple[object, ...]:
        held = _held(channels, day.reach)
        used = {channel["logger"] for channel in held}
        return held, [logger.model_dump() for logger in site.loggers if logger.id in used]

    inputs: tuple[Sensor, ...] = tuple(one for one in site.sensors if one.role == "input")
    recorders = [(one, optics.get(one["id"])) for one in _held(site.recorders, day.reach)]
    channels = *inputs, *site.ceilometers, *site.thermometers, *site.limits
    return digest(lasting, recorders, of(channels)), digest(of(site.sensors))
