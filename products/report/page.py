"""Puts the page together: its scripts, the calendar's data, and each day's."""

import base64
import gzip
import json
import math
import os
from collections.abc import Callable, Iterable
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps

from ...connectors.storage.store import Store
from ...schemas.errors import SunfieldError, UsageError
from ...schemas.flags import CellFlag
from ...schemas.site import Place
from ..tables import Moment, to_span
from .accuracy import day_accuracy, scores_of
from .days import SiteDay, find_days, find_sites, summarise_day
from .detail import FULL, Detail, detail_for
from .frames import day_frames
from .health import day_health, site_findings
from .inputs import day_inputs
from .power import day_power
from .trough import day_trough

_SCRIPTS = (
    "dom", "pictures", "maps", "pin", "charts", "tables", "accuracy", "power", "trough", "health",
    "summary", "calendar", "address", "main",
)  # fmt: skip


def write_report(
    out: str | Path,
    to: str | Path | None = None,
    *,
    site: str | None = None,
    start: Moment = None,
    end: Moment = None,
    progress: Callable[[float], None] | None = None,
) -> str:
    """Write the HTML report of what is under `out`.

    Parameters
    ----------
    out : str or Path
        The results: a folder, or an `s3://` or `gs://` URL.
    to : str or Path, optional
        A file or a bucket's URL. By default it is OUT/report.html.
    site : str, optional
        The site's id. It is needed if `out` holds several.
    start, end : datetime or str, optional
        From `start` up to, but without, `end`. They are in UTC unless they have an offset.
    progress : callable, optional
        It is called with the share that is done, from 0 to 1.

    Returns
    -------
    str
        Where the page is.

    Examples
    --------
    >>> write_report("demo/out", "page.html", end="2024-04-15").endswith("page.html")
    True
    """
    store, span = Store(out), to_span(start, end)
    sites = {
        place: [
            (day, summary)
            for day in find_days(store, place, span).values()
            if not (summary := summarise_day(day)).get("empty")
        ]
        for place in find_sites(store, site)
    }
    sites = {place: days for place, days in sites.items() if days}
    if not (total := sum(map(len, sites.values()))):
        of = f' of the site "{site}"' * bool(site)
        raise SunfieldError(f"{out} holds no tables{of} for this period")
    detail, blocks, entries = detail_for(total), list[str](), []
    for place, days in sites.items():
        summaries = []
        for day, summary in days:
            summaries.append(summary | {"block": len(blocks)})
            blocks.append(base64.b64encode(pack_day(day, detail)).decode())
            if progress:
                progress(len(blocks) / total)
        entries.append(site_entry(place, summaries))
        if len(days) > 1:
            entries[-1]["scores"] = scores_of(store.location, site=place.id, start=start, end=end)
    page = render({"sites": entries, "abridged": detail != FULL}, blocks)
    path = str(to or f"{str(out).rstrip('/')}/report.html")
    folder, name = os.path.split(path)
    try:
        if "://" in path or to is None:
            Store(folder).write(name, page)
        else:
            Path(path).expanduser().write_bytes(page)
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror or error}. See --to.") from None
    return path


def site_entry(place: Place, days: list[dict[str, Any]]) -> dict[str, Any]:
    """What the page knows of a site before it opens a day. `days` are from `summarise_day`."""
    return place.model_dump(include={"id", "latitude", "longitude", "simulated"}) | {
        "days": [day | {"findings": len(day.get("findings", ()))} for day in days],
        "findings": site_findings(days),
    }


def pack_day(day: SiteDay, detail: Detail) -> bytes:
    """A day's data as gzipped JSON, which the page unpacks only when the day is opened."""
    data = day_frames(day, detail) | day_accuracy(day, detail) | day_inputs(day, detail)
    data |= day_power(day, detail) | day_health(day)
    data |= day_trough(day, detail, [frame["time"] for frame in data["frames"]])
    return gzip.compress(to_json(data).encode(), 5, mtime=0)


def to_json(data: Any) -> str:
    """Encode data as JSON with no character that could end a script."""
    return json.dumps(_plain(data), separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def _plain(data: Any) -> Any:
    if isinstance(data, pd.DataFrame):
        data = data.to_dict("records")
    if isinstance(data, dict):
        return {key: _plain(value) for key, value in data.items()}
    if isinstance(data, list | tuple | pd.Series):
        return [_plain(value) for value in data]
    data = data.item() if isinstance(data, np.generic) else data
    return None if data is pd.NA or (isinstance(data, float) and not math.isfinite(data)) else data


def render(index: dict[str, Any], days: Iterable[str] = ()) -> bytes:
    def asset(name: str) -> str:
        return (resources.files(__package__) / "assets" / name).read_text("utf-8")

    plotly = (resources.files("plotly") / "package_data" / "plotly.min.js").read_text("utf-8")
    colours = colormaps["cividis"](np.arange(256), bytes=True)[:, :3].tolist()
    data = to_json(
        index | {"colours": colours, "flags": {str(k.name).lower(): k for k in CellFlag}}
    )
    head, body = asset("page.html").split("<!-- style -->")
    parts = [head, f"<style>\n{asset('page.css')}</style>", body]
    parts.append(f'<script type="application/json" id="index">{data}</script>')
    parts += [
        f'<script type="text/plain" id="day-{k}">{day}</script>' for k, day in enumerate(days)
    ]
    scripts = "\n".join(asset(f"{name}.js") for name in _SCRIPTS)
    parts += [f"<script>{plotly}</script>", f'<script type="module">\n{scripts}</script>']
    return "\n".join(parts).encode()
