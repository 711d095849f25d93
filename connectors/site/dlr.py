"""A sky camera's YAML file, as DLR's tools write it."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from ...physics.geometry.lenses import OCamLens
from ...physics.geometry.pose import Pose
from ...schemas.errors import UsageError
from ..text import read_text

SUFFIXES = (".yaml", ".yml")


@dataclass(frozen=True)
class DlrCamera:
    """A camera as DLR's file describes it.

    `keys` are those for the site file that the file has, beside the lens and the pose.
    """

    lens: OCamLens
    pose: Pose | None
    keys: dict[str, float | str]


def read_dlr(path: Path) -> DlrCamera:
    """Read a camera's position, pose and lens from DLR's YAML file.

    Its lens is OCamCalib's, in which x runs down the image and z out of the camera's back.
    """
    try:
        # As text, since YAML itself would not take 1e-7 for a number.
        given = yaml.load(read_text(path), yaml.BaseLoader)
        inner = given["internal_calibration"]
        names = ("width", "height", "yc", "xc", "c", "d", "e")
        width, height, column, row, c, d, e = (float(inner[name]) for name in names)
        direct = tuple(float(term) for term in inner["ss"])
        if not np.isfinite([*direct, column, row, c, d, e]).all() or direct[0] >= 0:
            raise ValueError("ss must start with a negative number")
        if min(width, height) < 16 or c == d * e:
            raise ValueError("the size or the affine terms are impossible")
        lens, pose = OCamLens(int(width), int(height), (column, row), direct, (c, d, e)), None
        if angles := given.get("external_orientation"):
            down, right, back = Rotation.from_euler("XYZ", np.array(angles, float)).as_matrix().T
            pose = Pose.from_axes(np.zeros(3), np.array([right, down, -back]))
        place = ("latitude", "longitude", "altitude")
        keys: dict[str, float | str] = {name: float(given[name]) for name in place if name in given}
    except KeyError as error:
        raise UsageError(f"{path} is not a whole DLR camera file: {error} is missing") from None
    except RecursionError:
        raise UsageError(f"{path} is nested too deeply") from None
    except (yaml.YAMLError, TypeError, ValueError, IndexError, OverflowError) as error:
        raise UsageError(
            f"{path} is not a DLR camera file: {' '.join(str(error).split())}"
        ) from None
    # Unlike the tz database's Etc/GMT+1, theirs is east of Greenwich.
    if zone := re.fullmatch(r"(?:GMT|UTC)(?:([+-])(\d+))?", str(given.get("timezone"))):
        keys["timezone"] = f"{zone[1] or '+'}{int(zone[2] or 0):02}:00"
    return DlrCamera(lens, pose, keys)
