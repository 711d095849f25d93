"""A day's pictures, each held once. The page colours the grey ones, and reads values off them."""

import base64
from typing import Any

import cv2
import numpy as np

from ...schemas.arrays import Array, FloatArray
from ...schemas.flags import CellFlag

Picture = dict[str, Any]
"""`image` is its number in the album. Code 255 of a map stands for `top` W/m²."""


class Album:
    def __init__(self, side: int) -> None:
        self._side = side
        self._numbers: dict[str, int] = {}

    @property
    def urls(self) -> list[str]:
        return list(self._numbers)

    def irradiance(self, values: FloatArray, side: int | None = None) -> Picture | None:
        if np.isnan(values).all():
            return None
        top = max(float(np.nanmax(values)), 1)
        small = self._fit(np.nan_to_num(values), cv2.INTER_AREA, side)
        return self._add(cv2.convertScaleAbs(small, alpha=255 / top), ".jpg") | {"top": top}

    def shadows(self, flags: Array) -> Picture:
        """Codes 0 to 3: bit 1 is shade, and bit 2 a cell that nothing saw."""
        kept = flags & np.uint8(CellFlag.SHADED | CellFlag.INTERPOLATED)
        return self._add(self._fit(kept, cv2.INTER_NEAREST_EXACT), ".png")

    def preview(self, kind: str, data: bytes) -> Picture | None:
        image = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)
        if image is None:
            return None
        if kind == "clouds":
            return self._add(self._fit(image, cv2.INTER_NEAREST_EXACT), ".png")
        if kind == "orthoimage":
            white = max(float(np.quantile(image, 0.995)), 40)
            image = cv2.convertScaleAbs(image, alpha=245 / white)
        return self._add(self._fit(image, cv2.INTER_AREA), ".jpg")

    def _fit(self, image: Array, how: int, side: int | None = None) -> Array:
        side = min(side or self._side, self._side, len(image))
        return cv2.resize(image, (side, side), interpolation=how)

    def _add(self, image: Array, kind: str) -> Picture:
        jpeg = [cv2.IMWRITE_JPEG_QUALITY, 80, cv2.IMWRITE_JPEG_OPTIMIZE, 1]
        data = cv2.imencode(
            kind, image, jpeg if kind == ".jpg" else [cv2.IMWRITE_PNG_COMPRESSION, 6]
        )
        media = "jpeg" if kind == ".jpg" else "png"
        url = f"data:image/{media};base64,{base64.b64encode(data[1]).decode()}"
        return {"image": self._numbers.setdefault(url, len(self._numbers))}
