"""Numbers as spreadsheets write them, in any country."""

import numpy as np
import pandas as pd

from ...schemas.arrays import FloatArray
from ...schemas.errors import BadInput
from ...schemas.inputs import Cause

_SPACERS = " '\u2019\u00a0\u202f"
_NEAR_A_THOUSAND = 300
"""W/m². Beside whole numbers this large, 1,023 is no reading of about 1."""
_UNIT = "(?i)([0-9])[ \xa0]*(?:k?W(?:[ /*·.]?m[-⁻^]*[2²\ufffd]|/qm)|mV|m)$"


def _few(some: int, among: int) -> bool:
    """Whether these cells are odd ones, which decide nothing."""
    return some <= (among >= 4) + among // 100


def may_group_thousands(values: FloatArray) -> bool:
    """Whether a column that was read with a decimal point is worth a look at its text."""
    if not ((values > 1) & (values < 2)).any():
        return False
    large = values[values >= 2]
    whole = (large > _NEAR_A_THOUSAND).any() and _few((large != np.floor(large)).sum(), len(large))
    return bool(whole or not (np.abs(values - 1.5) > 0.5).any())


def to_numbers(text: pd.Series, decimal_commas: bool, decimal: str | None = None) -> pd.Series:
    """Parse a column of text as numbers, with NaN for what is none. Raises BadInput.

    A cell may end in its unit, and kW/m² becomes W/m². Only a number such as 1,023 can be read in
    two ways. Its mark is a decimal one if it is among `decimal`. Without that, the column's other
    cells tell, or else whether the file is one with `decimal_commas`.
    """
    text = text.str.replace("−", "-").str.replace(r"^(?:'|=\")([^\"]*)\"?$", r"\1", regex=True)
    kilo = text.str.contains("kW", case=False)
    text = text.str.replace(_UNIT, r"\1", regex=True)
    text = text.str.replace(rf"(\d)[{_SPACERS}](\d{{3}})\b", r"\1\2", regex=True)
    unclear = text.str.fullmatch(r"-?[1-9][.,]\d{3}") & ~kilo
    for mark in ".,":
        own = unclear & text.str.contains(mark, regex=False)
        if own.any() and (
            mark not in decimal if decimal else _groups(mark, text, unclear, decimal_commas)
        ):
            text = text.where(~own, text.str.replace(mark, "", regex=False))
    text = text.str.replace(r"^(-?\d{1,3}),(\d{3}\.\d+)$", r"\1\2", regex=True)
    text = text.str.replace(r"^(-?\d{1,3})\.(\d{3}),(\d+)$", r"\1\2,\3", regex=True)
    numbers = pd.to_numeric(text.str.replace(",", "."), errors="coerce")
    return numbers.where(~kilo, numbers * 1000) if kilo.any() else numbers


def _groups(mark: str, text: pd.Series, unclear: pd.Series, decimal_commas: bool) -> bool:
    """Whether this mark groups thousands in a column. Marks for missing values have no say."""
    clear = text[~unclear & text.str.fullmatch(r"-?[\d.,]+") & ~text.str.match(r"-[679]99")]
    own, other = (
        int(clear.str.contains(rf"[{m}]\d*$").sum()) for m in (mark, ".,".replace(mark, ""))
    )
    whole = pd.to_numeric(clear[clear.str.fullmatch(r"\d+")], errors="coerce")
    if other > own or ((whole > _NEAR_A_THOUSAND).any() and _few(own, len(clear))):
        return True
    if clear.empty and (mark == ",") != decimal_commas and text[unclear].str.match("1").all():
        raise BadInput(
            Cause.UNREADABLE,
            f'"{text[unclear].iloc[0]}" may be about 1 or about 1000. '
            'Set decimal to "." or ",", whichever the file puts before a fraction.',
        )
    return False
