"""The units that loggers state, and how people and programs spell them."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache


@dataclass(frozen=True)
class Unit:
    """A number in this unit, times `factor` and plus `offset`, is in the base unit of its kind."""

    name: str
    kind: str
    factor: float = 1
    offset: float = 0


BASE_UNITS = {
    "power": "W",
    "irradiance": "W/m²",
    "energy": "Wh",
    "irradiation": "Wh/m²",
    "temperature": "°C",
    "height": "m",
    "share": "1",
}
FOOT = 0.3048
"""Metres."""

_PREFIXES = {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}
_OF_WORK = {"W": ("power", 1.0), "Wh": ("energy", 1.0), "J": ("energy", 1 / 3600)}
_PER_AREA = {"power": "irradiance", "energy": "irradiation"}
_AREAS = {"m": 1.0, "cm": 1e-4}
_WORDS = {"kilo": "k", "mega": "M", "giga": "G", "watts?": "W", "hours?|hr": "h", "joules?": "J"}
_WORK = re.compile(
    r"([kmg]?)(wh|w|j)(?:ac|dc|el?)?"
    r"(?:(?:/|per)?(?:(c?m)(?:-?2|\ufffd+|â2|sq)|(?:q|sq|square)(c?m))|/(m))?",
    re.IGNORECASE,
)
_DEGREES = r"(?:â?[°o]|\ufffd+|deg(?:rees?)?)?"
_OTHERS = {
    rf"{_DEGREES}(?:c|celsius)": Unit("°C", "temperature"),
    rf"{_DEGREES}(?:f|fahrenheit)": Unit("°F", "temperature", 5 / 9, -160 / 9),
    rf"{_DEGREES}(?:k|kelvins?)": Unit("K", "temperature", 1, -273.15),
    r"m(?:agl)?": Unit("m", "height"),
    r"k(?:ilo)?m(?:agl)?": Unit("km", "height", 1000),
    r"(?:ft|feet|foot)(?:agl)?": Unit("ft", "height", FOOT),
    r"hft|100ft|ft[x×]100|hundredsoffeet": Unit("hft", "height", 100 * FOOT),
    r"kft": Unit("kft", "height", 1000 * FOOT),
    r"%|percent|pct": Unit("%", "share", 0.01),
}
_LONGEST = 40
"""Characters. Longer text is no unit."""

_BEFORE_A_LETTER = re.compile(
    r"(?i).*(?:temp\w*|power|leistung|height|base)|t|ta|tair|tamb|tmod|air|p|pac|pdc|ac|dc|cbh|in"
)
"""The words after which a lone letter is a unit. After others it may name a row or a side."""
_MOST_WORDS = 4
"""That a unit may take up in a name, as in W per sq m."""


@lru_cache(1024)
def parse_unit(text: str, kinds: tuple[str, ...]) -> Unit | None:
    """The unit that all of `text` spells, such as `kW m-2` or `[deg F]`, if it is of these `kinds`.

    For irradiance, W and kW alone count as if they were per square metre, and so do Wh and kWh.
    """
    if len(text) > _LONGEST:
        return None
    text = unicodedata.normalize("NFKC", text.replace("˚", "°")).replace("−", "-")
    text = re.sub(
        r"(?i)met(?:er|re)s?", "m", re.sub(r"[\s_.*·⋅^()\[\]{}]|(?<=\D)-(?=\D)", "", text)
    )
    others = (unit for form, unit in _OTHERS.items() if re.fullmatch(form, text.lower()))
    unit = next(others, None) or _unit_of_work(text, kinds)
    return unit if unit and unit.kind in kinds else None


def _unit_of_work(text: str, kinds: Collection[str]) -> Unit | None:
    """A unit of power or of energy, which may be per area."""
    for word, symbol in _WORDS.items():
        text = re.sub(f"(?i){word}", symbol, text)
    if not (found := _WORK.fullmatch(text)):
        return None
    prefix, symbol = found[1].upper().replace("K", "k"), found[2].capitalize()
    area = (found[3] or found[4] or found[5] or "").lower()
    (kind, factor), size = _OF_WORK[symbol], _PREFIXES[prefix]
    if prefix == "M" and symbol != "J" and (area or text.startswith("mW")):
        prefix, size = "m", 1e-3
    if not area and kind not in kinds and prefix in ("", "k") and symbol != "J":
        area = "m"
    if area:
        return Unit(f"{prefix}{symbol}/{area}²", _PER_AREA[kind], size * factor / _AREAS[area])
    return Unit(prefix + symbol, kind, size * factor)


@lru_cache(4096)
def unit_in_name(name: str, kinds: tuple[str, ...]) -> Unit | None:
    """The unit of these `kinds` in a column's name, as in `P (kW)`, `temp_F` or `PowerMW`.

    One that follows a number is a rating, as in `Inverter 500 kW`, and does not count.
    """
    name = unicodedata.normalize("NFKC", name[:200])
    for inside in re.findall(r"[(\[{]([^()\[\]{}]*)[)\]}]", name)[::-1]:
        if unit := parse_unit(inside, kinds):
            return unit
    name = re.sub(r"(?<![\w.])[\d.,]+ +(?=[kMG]?W)", "0", name)
    name = re.sub(r"(?<=[a-z]{2})(?=(?:[kKMG]W[hH]?|Wh|[FK])(?![A-Za-z]))", " ", name)
    words = re.findall(r"[^\s_,;:|.()\[\]{}]+", re.sub(r" / |(?<=[^\W\d])-(?=[^\W\d])", " ", name))
    for end in range(len(words), 0, -1):
        if words[end : end + 1] in (["per"], ["m2"]):
            continue
        for start in range(max(end - _MOST_WORDS, 0), end):
            text = "".join(words[start:end])
            lone = len(text) == 1 and text.isalpha()
            if lone and not (start and _BEFORE_A_LETTER.fullmatch(words[start - 1])):
                continue
            if end - start > 1 and not re.search(r"(?i)2|sq|deg|°|hour", text):
                continue
            if unit := parse_unit(text, kinds) or parse_unit(text.partition("/")[2], kinds):
                return unit
    return None
