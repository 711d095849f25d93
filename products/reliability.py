"""How often the nowcasts' quantiles held, for a reliability diagram."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.dataset as ds

from ..physics.validation.probabilistic import MIDDLES
from ..schemas.clock import Span
from .metrics import POOLED, against
from .tables import Moment, scan, to_span


def reliability(
    out: str | Path, *, site: str | None = None, start: Moment = None, end: Moment = None
) -> pd.DataFrame:
    """Give the share of outcomes below each of the nowcasts' quantiles.

    Calibrated quantiles give a share that equals their level.

    Parameters
    ----------
    out : str or Path
        The results: a folder, or an `s3://` or `gs://` URL.
    site : str, optional
        The id of one site. By default it takes all.
    start, end : datetime or str, optional
        From `start` up to, but without, `end`. They are in UTC unless they have an offset.

    Returns
    -------
    pandas.DataFrame
        For each source, quantity, lead and `level`, the share of `n` outcomes that were `below`.

    Examples
    --------
    >>> bool(reliability("demo/out").below.between(0, 1).all())
    True
    """
    span, parts = to_span(start, end), []
    columns = ["source", "lead", "quantity", "point", "role", "pit"]
    period = Span(span.start + 1e-3, span.end + 1e-3)
    for part in scan(out, "comparisons", period, site, ds.field("pit").is_valid(), columns):
        rows = part.to_pandas()
        side = np.sign(np.round(MIDDLES - rows.pit.to_numpy(float)[:, None], 3))
        below = pd.DataFrame((1 + side) / 2, columns=MIDDLES).assign(n=1)
        keys = rows.assign(against=against(rows))[POOLED]
        parts.append(below.set_axis(pd.MultiIndex.from_frame(keys)).groupby(level=POOLED).sum())
    if not parts:
        return pd.DataFrame(columns=[*POOLED, "n", "level", "below"])
    total = pd.concat(parts).groupby(level=POOLED).sum().reset_index()
    found = total.melt([*POOLED, "n"], var_name="level", value_name="below")
    found = found.assign(level=found.level.astype(float), below=found.below / found.n)
    return found.sort_values([*POOLED, "level"], ignore_index=True)
