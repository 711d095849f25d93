"""`sunfield calibrate lens` and `calibrate dlr`: a lens's lines for the site file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from ...connectors.site.camera_files import read_rgb
from ...connectors.site.dlr import read_dlr
from ...connectors.site.site_lines import lens_line, pose_lines
from ...physics.geometry.checkerboard import LEAST_VIEWS, LensFit, find_corners, fit_lens
from ...products.pictures import BLUE, ORANGE, new_figure, save, set_title
from ...schemas.arrays import Array, FloatArray
from ...schemas.errors import UsageError
from ...schemas.site_text import lines

_MISREAD = 2.0
"""Pixels, and ten times the median, beyond which a corner was not one of the board's."""


@dataclass(frozen=True)
class BoardFit:
    """A lens that was fitted to photos of a checkerboard.

    `corners` are of the views that were used, and `image` is the first of them.
    """

    fit: LensFit
    corners: list[FloatArray]
    image: Array

    def site_lines(self) -> str:
        pixels = np.concatenate([view.reshape(-1, 2) for view in self.corners])
        widest = np.degrees(np.arccos(np.nanmin(self.fit.lens.unproject(pixels)[:, 2])))
        count = np.isfinite(pixels[:, 0]).sum()
        return (
            f"{lens_line(self.fit.lens)}\n# {self.fit.rms:.3f} px RMS over {count} corners "
            f"in {len(self.corners)} views, up to {widest:.0f}° off the axis"
        )


def calibrate_lens(
    paths: Sequence[Path],
    board: tuple[int, int] | None = None,
    warn: Callable[[str], None] = lambda _: None,
) -> BoardFit:
    """Fit a lens to photos of a checkerboard. `board` counts its inner corners each way."""
    views: dict[Path, FloatArray] = {}
    size = None
    for path in paths:
        grey = cv2.cvtColor(read_rgb(path), cv2.COLOR_RGB2GRAY)
        if grey.shape != (size := size or grey.shape):
            raise UsageError(f"{path} is not of the size of {paths[0]}. Use one camera's photos.")
        if (corners := find_corners(grey, board)) is None:
            warn(f"{path}: found no checkerboard")
        else:
            views[path] = corners
    while size and len(views) >= LEAST_VIEWS:
        fit = fit_lens(list(views.values()), size[1], size[0])
        errors = [np.linalg.norm(part, axis=1) for part in fit.residuals]
        limit = max(_MISREAD, 10 * float(np.median(np.concatenate(errors))))
        if max(part.max() for part in errors) < limit:
            return BoardFit(fit, list(views.values()), read_rgb(next(iter(views))))
        for (path, view), error in zip(list(views.items()), errors, strict=True):
            view[tuple(np.argwhere(np.isfinite(view[..., 0]))[error >= limit].T)] = np.nan
            if np.isnan(view).mean() > 0.4:
                del views[path]
                warn(f"{path}: left out, as its corners fit no checkerboard")
    raise UsageError(
        f"{len(views)} photo(s) show a checkerboard, and it takes {LEAST_VIEWS}. "
        "Ten or more, out to the picture's edges, are better."
    )


def draw_lens(found: BoardFit, path: str | Path) -> str:
    figure = new_figure(15, 6)
    left, right = figure.subplots(1, 2, width_ratios=[1.4, 1])
    left.imshow(found.image)
    for k, view in reversed(list(enumerate(found.corners))):
        left.plot(
            *view.reshape(-1, 2).T, ".", color=BLUE if k else ORANGE, markersize=3 if k else 7
        )
    set_title(left, "The corners of this view, and of the others")
    right.plot(*np.concatenate(found.fit.residuals).T, ".", color=BLUE)
    right.set(aspect="equal", xlabel="pixels right", ylabel="pixels down")
    set_title(right, f"Predicted minus found: {found.fit.rms:.2f} px RMS")
    return save(figure, path)


def dlr_lines(path: Path) -> str:
    camera = read_dlr(path)
    pose = [pose_lines(camera.pose)] if camera.pose else []
    return "\n".join([lines(camera.keys | {"lens": path.as_posix()}), *pose])
