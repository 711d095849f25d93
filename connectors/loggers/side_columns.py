"""The columns in which a historian tells each value's quality, or its unit."""

import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from ...schemas.arrays import BoolArray
from ...schemas.text import folded

QUALITY = r"(?:opc|data|is)?(?:quality|qual|qualität|qualité|calidad|status|good|questionable)(?:code|flag)?"  # noqa: E501
UNIT = r"(?:eng|engineering)?(?:units?|uom|einheit|unidad|unité)(?:ofmeasure)?"
_VALUE = r"(?:value|val|wert|valor|valeur)$"
_BAD = (
    r"(?:opc.?(?:quality.?)?)?(?:bad|uncertain|questionable|suspect|doubtful|invalid|stale|not.?good"
    r"|not.?connected|comm\w*.?(?:fail|err|los)|no.?data|i/o|schlecht|unsicher|ungültig|mal[ao]\b)"
)
_OPC_DA_GOOD = (192, 216)
"""Good, and good under a local override. OPC DA's codes below these are bad or uncertain."""
_OPC_UA_UNCERTAIN = 1 << 30
"""From this code on, a status of OPC UA is uncertain or bad. Its 0 is good."""
_SWITCH = dict.fromkeys(("true", "yes", "on", "active", "wahr", "ja"), 1.0)
_SWITCH |= dict.fromkeys(("false", "no", "off", "inactive", "falsch", "nein"), 0.0)


@lru_cache(16)
def _stems(header: tuple[str, ...], side: str) -> tuple[list[str], dict[int, str]]:
    """Each name's letters and digits, and for each column of this `side` what it is named after."""
    bare = (re.sub(r"[(\[].*?[)\]]", "", folded(name)) for name in header)
    names = [re.sub(r"[\W_]+", "", name) for name in bare]
    found = {k: re.fullmatch(f"(.*?){side}|{side}(.*)", name) for k, name in enumerate(names)}
    return names, {k: match[1] or match[2] or "" for k, match in found.items() if match}


def side_columns(header: Sequence[str], column: int, side: str) -> list[int]:
    """The columns that tell the `side`, which is QUALITY or UNIT, of the values in `column`.

    They are named after it, as in `GHI.Quality`, or have no further name. Of several of those with
    one name, it is the next to its right.
    """
    names, stems = _stems(tuple(header), side)
    own = {names[column], re.sub(_VALUE, "", names[column])} - {""}
    if named := [k for k, stem in stems.items() if stem in own and k != column]:
        return named
    plain: dict[str, int] = {}
    for k in sorted((k for k in stems if not stems[k]), key=lambda k: (k < column, k)):
        plain.setdefault(names[k], k)
    return [k for k in plain.values() if k != column]


def switch_values(cells: pd.Series) -> pd.Series:
    """1 for words such as `true` and `on`, 0 for their opposites, and NaN for other text."""
    return cells.str.lower().map(_SWITCH).astype(float)


def judge_quality(name: str, cells: pd.Series) -> tuple[BoolArray, set[str]]:
    """Which rows a column of quality with this `name` calls bad, and its codes that tell nothing.

    0 is bad in OPC DA and good in OPC UA, so small codes are bad only once a 192 has shown the one.
    """
    index, texts = pd.factorize(cells)
    words = pd.Series(texts, dtype=str).str.lower()
    codes = np.array([_code(word) for word in words], float)
    bad = words.str.match(_BAD).to_numpy(bool) | (np.abs(codes) >= _OPC_UA_UNCERTAIN)
    if "status" in (name := folded(name)):  # Its small numbers are a device's states.
        return bad[index], set()
    if name.endswith(("good", "questionable")):
        state = np.where(np.isnan(codes), switch_values(words), np.abs(codes))
        return (state == name.endswith("questionable"))[index], set()
    of_opc_da = np.logical_or.accumulate(np.isin(codes, _OPC_DA_GOOD)[index])
    bad = (bad | (switch_values(words) == 0).to_numpy())[index]
    bad |= of_opc_da & (codes < _OPC_DA_GOOD[0])[index]
    left = np.unique(index[~bad])
    return bad, {texts[k] for k in left if words[k] and not words[k].startswith("good")}


def _code(word: str) -> float:
    try:
        return int(word, 16) if word.startswith("0x") else float(word)
    except (ValueError, OverflowError):
        return np.nan
