"""A pose and a lens as lines of a site file, for commands to print."""

from dataclasses import asdict

from ...physics.geometry.lenses import OpenCVFisheyeLens, PolynomialLens
from ...physics.geometry.pose import Pose
from ...schemas.site_text import lines


def pose_lines(pose: Pose) -> str:
    return lines({key: round(getattr(pose, key), 3) for key in ("azimuth", "elevation", "roll")})


def lens_line(lens: PolynomialLens | OpenCVFisheyeLens) -> str:
    keys = {
        key: tuple(float(f"{n:.7g}") for n in value) if isinstance(value, tuple) else value
        for key, value in asdict(lens).items()
    }
    model = "polynomial" if isinstance(lens, PolynomialLens) else "opencv-fisheye"
    return lines({"lens": {"model": model} | keys})
