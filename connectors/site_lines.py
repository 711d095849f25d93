"""Keys of a site file as text, for commands to print."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict

from ..physics.geometry.lenses import OpenCVFisheyeLens, PolynomialLens
from ..physics.geometry.pose import Pose


def _value(value: object) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{key} = {_value(item)}" for key, item in value.items()) + " }"
    if isinstance(value, tuple):
        return "[" + ", ".join(map(_value, value)) + "]"
    plain = float(f"{value:.11g}") if isinstance(value, float) else value
    return json.dumps(plain, ensure_ascii=False)


def lines(keys: Mapping[str, object]) -> str:
    return "\n".join(f"{key} = {_value(value)}" for key, value in keys.items())


def pose_lines(pose: Pose) -> str:
    return lines({key: round(getattr(pose, key), 3) for key in ("azimuth", "elevation", "roll")})


def lens_line(lens: PolynomialLens | OpenCVFisheyeLens) -> str:
    keys = {
        key: tuple(float(f"{n:.7g}") for n in value) if isinstance(value, tuple) else value
        for key, value in asdict(lens).items()
    }
    model = "polynomial" if isinstance(lens, PolynomialLens) else "opencv-fisheye"
    return lines({"lens": {"model": model} | keys})
