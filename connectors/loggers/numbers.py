"""Numbers as spreadsheets write them, in any country."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ...schemas.arrays import BoolArray, FloatArray
from ...schemas.errors import BadInput
from ...schemas.inputs import Cause
from ...schemas.units import Unit, parse_unit

_SPACERS = " '\u2019\u00a0\u202f"
_NEAR_A_THOUSAND = 300
"""W/m². Beside whole numbers this large, 1,023 is no reading of about 1."""
_ENOUGH_TO_ASK = 10
"""Fewer small readings than these may be the first of a dawn."""
_WITH_UNIT = r"^(.*?[0-9])[ \xa0\u202f]*((?![eE][-+0-9])[^-+0-9.,:'\u2019 \xa0\u202f].*)$"
_SIGNALS = ("mv", "m")
"""What a cell may end in and be taken as it stands."""
_GROUPED = r"[-+]?\d{{1,3}}(?:(?:[{0}]\d{{2,3}})+[{0}]\d{{3}}(?:[{1}]\d*)?|[{0}]\d{{3}}[{1}]\d+)"
"""A number that the first mark groups beyond doubt, in threes or as in India."""


def _few(some: int, among: int) -> bool:
    """Whether these cells are odd ones, which decide nothing."""
    return some <= (among >= 4) + among // 100


def may_group_thousands(values: FloatArray) -> bool:
    """Whether a column that was read with a decimal point is worth a look at its text."""
    if _passes_a_thousand(values):
        return True
    if not ((values > 1) & (values < 2)).any():
        return False
    large = values[values >= 2]
    whole = (large > _NEAR_A_THOUSAND).any() and _few((large != np.floor(large)).sum(), len(large))
    return bool(whole or not (np.abs(values - 1.5) > 0.5).any())


def _passes_a_thousand(values: FloatArray) -> bool:
    """Whether large whole numbers have fractions beside them, all far smaller: 950, then 12.400."""
    whole = np.flatnonzero(
        (values > _NEAR_A_THOUSAND) & (values < 1000) & (values == np.floor(values))
    )
    beside = np.clip([whole - 1, whole + 1], 0, len(values) - 1)
    fractions = np.isfinite(values[beside]) & (values[beside] != np.floor(values[beside]))
    return bool(fractions.any() and (values[beside] < values[whole] / 10)[fractions].all())


def to_numbers(text: pd.Series, decimal_commas: bool, decimal: str | None = None) -> pd.Series:
    """Parse a column of text as numbers, with NaN for what is none. Raises BadInput.

    A cell may end in a unit of irradiance or power, and is then given in W/m² or W. The other
    arguments are those of `numbers_and_units`.
    """
    numbers, units = numbers_and_units(text, decimal_commas, decimal, ("irradiance", "power"))
    for unit, rows in units.items():
        numbers = numbers.where(~rows, numbers * unit.factor)
    return numbers


def units_of(cells: pd.Series, kinds: tuple[str, ...]) -> dict[Unit, BoolArray]:
    """Each unit of these `kinds` that some of the cells spell, and which cells those are."""
    spellings: dict[Unit, list[str]] = {}
    for text in cells.dropna().unique():
        if unit := parse_unit(text, kinds):
            spellings.setdefault(unit, []).append(text)
    return {unit: cells.isin(own).to_numpy(bool) for unit, own in spellings.items()}


def _any_of(rows: Iterable[BoolArray], count: int) -> BoolArray:
    return np.any([np.zeros(count, bool), *rows], axis=0)


def numbers_and_units(
    text: pd.Series, decimal_commas: bool, decimal: str | None, kinds: tuple[str, ...]
) -> tuple[pd.Series, dict[Unit, BoolArray]]:
    """The numbers in a column of text, and the cells that end in each unit of these `kinds`.

    Only a number such as 1,023 can be read in two ways. Its mark is a decimal one if it is among
    `decimal`. Without that, the column's other cells tell, or else whether the file is one with
    `decimal_commas`. What is no number is NaN. Raises BadInput.
    """
    text = text.str.replace("−", "-").str.replace(r"^(?:'|=\")([^\"]*)\"?$", r"\1", regex=True)
    units: dict[Unit, BoolArray] = {}
    if text.str.contains(r"[0-9][^-+0-9.,eE]").any():
        parts = text.str.extract(_WITH_UNIT)
        units = units_of(parts[1], kinds)
        signal = parts[1].fillna("").astype(str).str.lower().isin(_SIGNALS)
        text = text.where(~(_any_of(units.values(), len(text)) | signal), parts[0])
    spaced = text.str.fullmatch(rf"[-+]?\d+(?:[{_SPACERS}]\d{{3}})+(?:[.,].*)?|.*[.,]\d+ \d{{3}}")
    text = text.where(~spaced, text.str.replace(f"[{_SPACERS}]", "", regex=True))
    kilo = _any_of((rows for u, rows in units.items() if u.name == "kW/m²"), len(text))
    unclear = text.str.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}") & ~kilo
    plain = text
    for mark, other in (".,", ",."):
        grouped = text.str.fullmatch(_GROUPED.format(mark, other))
        if (own := unclear & text.str.contains(mark, regex=False)).any():
            if decimal:
                grouped |= own & (mark not in decimal)
            elif grouped.sum() > _fractions(text[~unclear & ~grouped], mark):
                grouped |= own
            else:
                grouped |= own & _groups(mark, text, unclear, decimal_commas)
        if grouped.any():
            plain = plain.where(~grouped, text.str.replace(mark, "", regex=False))
    return pd.to_numeric(plain.str.replace(",", "."), errors="coerce"), units


def decimal_of_large(text: pd.Series, decimal_commas: bool) -> str | None:
    """The decimal mark of a column that should hold large numbers, if they all look like 400,000.

    Raises BadInput if that mark is also the one that the file would put before a fraction.
    """
    text = text[text.str.match(r"[-+]?\d")]
    for mark, other in (".,", ",."):
        grouped = text.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}")
        if grouped.any() and (grouped | text.str.fullmatch(r"[-+]?\d{1,3}|-\d+")).all():
            if (mark == ",") != decimal_commas:
                return other
            if grouped.sum() >= _ENOUGH_TO_ASK and not (text == "0").any():
                raise _two_ways(text[grouped].iloc[0])
    return None


def _two_ways(cell: str) -> BadInput:
    small = int(cell[:-4])
    return BadInput(
        Cause.UNREADABLE,
        f'"{cell}" may be about {small} or about {1000 * small}. '
        'Set decimal to "." or ",", whichever the file puts before a fraction.',
    )


def _fractions(text: pd.Series, mark: str) -> int:
    """How many cells have a fraction after this mark. Marks for missing values have no say."""
    return int((text.str.fullmatch(rf"-?[\d.,]*[{mark}]\d*") & ~text.str.match("-[679]99")).sum())


def _groups(mark: str, text: pd.Series, unclear: pd.Series, decimal_commas: bool) -> bool:
    """Whether this mark groups thousands in a column. Marks for missing values have no say."""
    numbers = pd.to_numeric(text.str.replace(",", "."), errors="coerce")
    numbers = numbers.where(~unclear, np.floor(numbers) + 0.5)  # 800.000 is no whole number.
    certain = _fractions(text[~unclear], mark)
    if _fractions(text[~unclear], ".,".replace(mark, "")) > certain + text.size // 100 or (
        not certain and _passes_a_thousand(numbers.to_numpy(float, na_value=np.nan))
    ):
        return True
    unclear = unclear & (numbers.abs() < 10)  # Nothing tells against 812,345 being about 812.
    if not (unclear & text.str.contains(mark, regex=False)).any():
        return False
    clear = text[~unclear & text.str.fullmatch(r"-?[\d.,]+") & ~text.str.match(r"-[679]99")]
    own, other = (_fractions(clear, one) for one in (mark, ".,".replace(mark, "")))
    whole = pd.to_numeric(clear[clear.str.fullmatch(r"\d+")], errors="coerce")
    if other > own or ((whole > _NEAR_A_THOUSAND).any() and _few(own, len(clear))):
        return True
    if clear.empty and (mark == ",") != decimal_commas and text[unclear].str.match("1").all():
        raise _two_ways(text[unclear].iloc[0])
    return False
