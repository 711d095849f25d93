"""Pictures of frames, orthoimages and maps, as PNG files."""

import io
import os
from collections.abc import Callable, Mapping
from pathlib import Path

import matplotlib.patheffects
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from ..connectors.storage.store import Store
from ..schemas.arrays import Array, FloatArray
from ..schemas.errors import UsageError

OUTLINED = [matplotlib.patheffects.withStroke(linewidth=2.5, foreground="black")]
ORANGE, BLUE = "#e69f00", "#56b4e9"
"""From Okabe and Ito's palette, which colour-blind readers can tell apart."""


def new_figure(width: float, height: float) -> Figure:
    return Figure((width, height), dpi=110, layout="constrained")


def save(figure: Figure, path: str | Path) -> str:
    """Save a figure to a file or a bucket, and return its path."""
    kind = Path(path).suffix[1:].lower() or "png"
    return _put(lambda file: figure.savefig(file, format=kind), path)


def save_grey(image: Array, path: str | Path) -> str:
    """Save an 8-bit image as a grey PNG, with its values unchanged."""
    return _put(lambda file: Image.fromarray(image).save(file, "png"), path)


def _put(draw: Callable[[io.BytesIO], None], path: str | Path) -> str:
    picture = io.BytesIO()
    folder, name = os.path.split(path)
    try:
        draw(picture)
        if "://" in folder:
            Store(folder).write(name, picture.getvalue())
        else:
            Path(folder).mkdir(parents=True, exist_ok=True)
            Path(path).write_bytes(picture.getvalue())
    except (OSError, ValueError) as error:
        raise UsageError(f"cannot write {path}: {getattr(error, 'strerror', error)}") from None
    return str(path)


def set_title(axes: Axes, text: str) -> None:
    axes.set_title(text, parse_math=False)


def to_srgb(linear: FloatArray) -> FloatArray:
    """Linear RGB for the screen, brightened to fill the range. NaN becomes a light grey."""
    known = np.isfinite(linear)
    white = float(np.quantile(linear[known], 0.995)) if known.any() else 1.0
    return np.where(known, np.clip(linear / max(white, 1e-6), 0, 1) ** (1 / 2.2), 0.9)


def show_ground(
    axes: Axes, image: Array, half: float, title: str, limits: tuple[float, float] | None = None
) -> None:
    """Draw a square grid with north up: RGB, or with `limits` an irradiance in W/m²."""
    extent = (-half, half, -half, half)
    if limits is None:
        axes.imshow(image, extent=extent)
    else:
        shown = axes.imshow(image, "cividis", extent=extent, vmin=limits[0], vmax=limits[1])
        axes.figure.colorbar(shown, ax=axes, label="W/m²", shrink=0.8)
    axes.set(xlabel="metres east", ylabel="metres north", xlim=extent[:2], ylim=extent[2:])
    set_title(axes, title)


def mark(
    axes: Axes,
    points: Mapping[str, FloatArray | tuple[float, float]],
    colour: str,
    marker: str = "+",
) -> None:
    """Draw named points. Of several at one spot, only the first is labelled."""
    named = set()
    for name, (x, y) in points.items():
        if np.isfinite(x + y) and (round(x), round(y)) not in named:
            named.add((round(x), round(y)))
            axes.plot(
                x,
                y,
                marker,
                color=colour,
                markersize=8,
                fillstyle="none",
                scalex=False,
                scaley=False,
            )
            axes.annotate(
                name,
                (x, y),
                (5, 4),
                textcoords="offset points",
                color="white",
                fontsize=8,
                parse_math=False,
                path_effects=OUTLINED,
            )
