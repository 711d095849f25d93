"""Gives the simulated site's shadow cameras the flaws of installed ones."""

import re
from datetime import datetime, timedelta

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from sunfield.connectors.site.site_file import load_site
from sunfield.physics.images import LINEAR, to_codes

from sites import CLOUDY

SAG = {"cam1": (0.4, 0, 0), "cam3": (0, -0.3, 0.2)}
"""On the cloudy day, in degrees about the image's right, down and forward axes."""
SURVEY = {"cam2": 0.5, "cam4": -0.5}
"""The degrees by which the site file's azimuths are too high."""
DUST, WET, FAST, AHEAD = 0.1, "cam3", "cam2", 30


def add_flaws(site, strength=1):
    """All cameras have an automatic exposure and a curve of their own, and have become dusty."""
    model, tables = load_site(site), re.split(r"\n(?=\[)", site.read_text())
    for name, lens in model.lenses.items():
        pixels = np.dstack(np.meshgrid(np.arange(lens.width), np.arange(lens.height)))
        turn = Rotation.from_rotvec(np.multiply(SAG.get(name, (0, 0, 0)), strength), degrees=True)
        seen = np.float32(lens.project(lens.unproject(pixels.astype(float)) @ turn.as_matrix().T))
        for path in sorted(site.parent.glob(f"{name}/*/*.jpg"), reverse=True):
            light, today = LINEAR[cv2.imread(str(path))], path.parent.name == CLOUDY
            if today:
                light = cv2.remap(light, seen, None, cv2.INTER_CUBIC, None, cv2.BORDER_REPLICATE)
                if name == WET:
                    light[:, 110:150] *= 0.6
                    light[:, 200:230] *= 0.6
                veil = cv2.resize(cv2.blur(light[::10, ::10], (9, 9)), light.shape[1::-1])
                light += DUST * strength * (veil - light)
            light = np.maximum(light * 0.15 / light.mean(), 0)
            path.unlink()
            late = timedelta(seconds=AHEAD * (today and name == FAST))
            path = path.with_stem(f"{datetime.strptime(path.stem, '%H%M%S') + late:%H%M%S}")
            cv2.imwrite(str(path), to_codes(1 - np.exp(-1.2 * light)))
    for k, table in enumerate(tables):
        for name, error in SURVEY.items():
            if f'id = "{name}"' in table:
                azimuth = model.cameras[name].azimuth + error * strength
                tables[k] = re.sub(r"azimuth = .*", f"azimuth = {azimuth}", table)
    site.write_text("\n".join(tables).replace("horizon = 300", "horizon = 0"))
    return site
