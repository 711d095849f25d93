"""Numbers as spreadsheets write them, in any country."""

import numpy as np
import pandas as pd

from ...schemas.arrays import FloatArray

_SPACERS = " '\u2019\u00a0\u202f"
_NEAR_A_THOUSAND = 300
"""W/m². Beside whole numbers this large, 1,023 is no reading of about 1."""


def may_group_thousands(values: FloatArray) -> bool:
    """Whether a column that was read with a decimal point is worth a look at its text."""
    large = values[values >= 2]
    whole = (large > _NEAR_A_THOUSAND).any() and (large == np.floor(large)).all()
    return bool(whole and ((values > 1) & (values < 2)).any())


def to_numbers(text: pd.Series, decimal_commas: bool) -> pd.Series:
    """Parse a column of text as numbers, with NaN for what is none.

    The column's own cells tell which mark is the decimal one. Without `decimal_commas`, a comma is
    one only if no cell has a point.
    """
    text = text.str.replace("−", "-").str.replace(
        rf"(\d)[{_SPACERS}](\d{{3}})\b", r"\1\2", regex=True
    )
    marked = text[text.str.contains("[.,]")]
    plain = pd.to_numeric(text[~text.str.contains("[.,]")], errors="coerce")
    if marked.str.fullmatch(r"-?[1-9][.,]\d{3}").all() and (plain > _NEAR_A_THOUSAND).any():
        return pd.to_numeric(text.str.replace("[.,]", "", regex=True), errors="coerce")
    text = text.str.replace(r"^(-?\d{1,3}),(\d{3}\.\d+)$", r"\1\2", regex=True)
    text = text.str.replace(r"^(-?\d{1,3})\.(\d{3}),(\d+)$", r"\1\2,\3", regex=True)
    if decimal_commas or not text.str.contains(".", regex=False).any():
        text = text.str.replace(",", ".")
    return pd.to_numeric(text, errors="coerce")
