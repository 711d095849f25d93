"""Calibrates a lens from photographs of a checkerboard, whose squares may be of any size."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from ...schemas.arrays import Array, FloatArray
from .lenses import OpenCVFisheyeLens

LEAST_VIEWS = 3
_SEARCH_WIDTH = 1600
_LENS_TERMS = 8


_FOCAL_FROM, _DISTORTION_PRIOR = 0.22, (1, 10, 100, 300)
"""The shortest focal length that is tried, as a share of the image's width, and the weights that
keep the four distortion terms small.
"""


def find_corners(grey: Array, board: tuple[int, int] | None = None) -> FloatArray | None:
    """The board's inner corners in pixels, with shape (rows, columns, 2), or None if none is found.

    Without their count as `board`, as many are taken as can be seen.
    """
    scale = min(_SEARCH_WIDTH / max(grey.shape), 1)
    small = cv2.resize(grey, None, None, scale, scale, cv2.INTER_AREA)
    flags = cv2.CALIB_CB_EXHAUSTIVE | cv2.CALIB_CB_NORMALIZE_IMAGE
    flags |= 0 if board else cv2.CALIB_CB_LARGER
    found, corners, meta = cv2.findChessboardCornersSBWithMeta(small, board or (4, 4), flags)
    if not found:
        return None
    grid = (corners.reshape(*meta.shape, 2) + 0.5) / scale - 0.5
    nearest = min(np.linalg.norm(np.diff(grid, axis=k), axis=2).min() for k in (0, 1))
    reach, until = max(round(nearest / 4), 2), (cv2.TERM_CRITERIA_COUNT, 20, 0)
    flat = grid.reshape(-1, 1, 2).astype(np.float32)
    return cv2.cornerSubPix(grey, flat, (reach, reach), (-1, -1), until).reshape(grid.shape)


@dataclass(frozen=True)
class LensFit:
    """A fitted lens.

    `residuals` holds each photograph's corners, predicted minus found, in pixels.
    """

    lens: OpenCVFisheyeLens
    residuals: list[FloatArray]

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(np.sum(np.concatenate(self.residuals) ** 2, axis=1))))


def fit_lens(views: Sequence[FloatArray], width: int, height: int) -> LensFit:
    """Fit Kannala and Brandt's model to the corners in several photographs of this size.

    The model suits fisheyes and ordinary lenses alike. A corner that is NaN is left out, and a
    board that is held in the hand may bow a little.
    """
    known = [np.isfinite(view[..., 0]) for view in views]
    pixels = [view[there].astype(float) for view, there in zip(views, known, strict=True)]
    boards = [np.argwhere(there) - np.array(there.shape) / 2 for there in known]
    found, on_board = np.concatenate(pixels), np.concatenate(boards)
    bows = on_board[:, [0, 0, 1]] * on_board[:, [0, 1, 1]]
    view_of = np.repeat(np.arange(len(views)), [len(part) for part in pixels])

    def lens_of(x: FloatArray) -> OpenCVFisheyeLens:
        cx, cy, fx, fy, *terms = x[:_LENS_TERMS].tolist()
        return OpenCVFisheyeLens(width, height, (cx, cy), (fx, fy), tuple(terms))

    def residuals(x: FloatArray) -> FloatArray:
        poses = x[_LENS_TERMS:].reshape(-1, 9)
        points = np.column_stack([on_board, np.sum(bows * poses[view_of, 6:], axis=1)])
        rays = Rotation.from_rotvec(poses[:, :3])[view_of].apply(points) + poses[view_of, 3:6]
        return np.nan_to_num(lens_of(x).project(rays) - found, nan=width).ravel()

    def guess(focal: float) -> FloatArray:
        start = np.array([width / 2, height / 2, focal, focal, 0, 0, 0, 0])
        poses = [_pose(lens_of(start).unproject(p), b) for p, b in zip(pixels, boards, strict=True)]
        return np.concatenate([start, *poses])

    guesses = map(guess, max(width, height) * np.geomspace(_FOCAL_FROM, 3, 16))
    start = min(guesses, key=lambda x: float(np.median(np.abs(residuals(x)))))

    def held(x: FloatArray) -> FloatArray:
        """The higher terms and the bows stay small where no corner speaks for them."""
        bow = x[_LENS_TERMS:].reshape(-1, 9)[:, 6:].ravel()
        return np.concatenate([residuals(x), x[4:_LENS_TERMS] * _DISTORTION_PRIOR, 100 * bow])

    best = least_squares(held, start, loss="cauchy", x_scale="jac", ftol=1e-4, max_nfev=60).x
    left = residuals(best).reshape(-1, 2)
    return LensFit(lens_of(best), [left[view_of == k] for k in range(len(views))])


def _pose(rays: FloatArray, board: FloatArray) -> FloatArray:
    """A rotation vector, a shift and no bow, from the homography between board and rays."""
    points = np.column_stack([board, np.ones(len(board))])
    crossed = np.cross(np.nan_to_num(rays)[:, None], np.eye(3))
    system = np.einsum("nji,nk->nijk", crossed, points).reshape(-1, 9)
    matrix = np.linalg.svd(system, full_matrices=False)[2][-1].reshape(3, 3)
    matrix *= np.sign(np.nansum(rays * (points @ matrix.T)))
    matrix /= np.linalg.norm(matrix[:, :2], axis=0).mean() + 1e-12
    turn = Rotation.align_vectors(matrix[:, :2].T + 1e-9, np.eye(3)[:2])[0]
    return np.concatenate([turn.as_rotvec(), matrix[:, 2], np.zeros(3)])
