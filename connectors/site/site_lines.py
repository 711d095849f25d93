"""A pose and a lens as keys and as lines of a site file."""

from dataclasses import asdict

from ...physics.geometry.lenses import OpenCVFisheyeLens, PolynomialLens
from ...physics.geometry.pose import Pose
from ...schemas.site_text import lines


def pose_keys(pose: Pose) -> dict[str, float]:
    return {key: round(getattr(pose, key), 3) for key in ("azimuth", "elevation", "roll")}


def lens_keys(lens: PolynomialLens | OpenCVFisheyeLens) -> dict[str, object]:
    keys = {
        key: tuple(float(f"{n:.7g}") for n in value) if isinstance(value, tuple) else value
        for key, value in asdict(lens).items()
    }
    return {"model": "polynomial" if isinstance(lens, PolynomialLens) else "opencv-fisheye"} | keys


def pose_lines(pose: Pose) -> str:
    return lines(pose_keys(pose))


def lens_line(lens: PolynomialLens | OpenCVFisheyeLens) -> str:
    return lines({"lens": lens_keys(lens)})
