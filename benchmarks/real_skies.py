"""The sky cameras' figures from single real frames in docs/accuracy.md.

python benchmarks/real_skies.py DATA

DATA holds the folders fehmarn and lenses, and the three whose names begin with cloud-masks.
"""

import sys
from pathlib import Path

import cv2
import numpy as np
import pandas as pd

from sunfield.connectors.archive.opening import open_archive
from sunfield.connectors.site.camera_files import read_rgb
from sunfield.connectors.site.dlr import read_dlr
from sunfield.connectors.site.site_file import load_site
from sunfield.physics.clouds.composite import CLOUDY
from sunfield.physics.clouds.rectification import SKY_GRID
from sunfield.physics.geometry.checkerboard import LensFit
from sunfield.physics.geometry.sun_track import TrackFit
from sunfield.physics.images import to_codes
from sunfield.physics.loop.observe import observe
from sunfield.physics.radiometry.sun import sun_at
from sunfield.physics.sky.blueness import CLIPPED
from sunfield.physics.sky.clear_sky_image import clear_radiance, fit_clear_sky_image
from sunfield.physics.sky.cloud_mask import mask_single_image
from sunfield.physics.sky.uncalibrated import segment_uncalibrated
from sunfield.physics.sources.clouds import CloudState, clouds_step
from sunfield.physics.sources.sky_frames import analyse_frame
from sunfield.pipelines.cli.calibrate_lens import calibrate_lens
from sunfield.pipelines.cli.calibrate_sky import calibrate_sky
from sunfield.schemas.clock import Span
from sunfield.schemas.flags import Cloud


def cloud_masks(folder: Path) -> float:
    """The share of the labelled pixels that are right."""
    right = labelled = 0
    for path in sorted((folder / "images").iterdir()):
        label = cv2.imread(folder / "labels" / f"{path.stem}.png", cv2.IMREAD_GRAYSCALE)
        cloudy = segment_uncalibrated(read_rgb(path)) >= Cloud.THIN
        right += (cloudy == (label == 255))[label > 0].sum()
        labelled += (label > 0).sum()
    return right / labelled


def checkerboards(folder: Path) -> LensFit:
    return calibrate_lens(sorted((folder / "checkerboard").glob("*.jpg"))).fit


def dlr_rays(folder: Path) -> float:
    """The worst miss, in degrees."""
    camera = read_dlr(folder / "ASI_Template.yaml")
    table = pd.read_csv(folder / "ASI_Template_rays.csv")
    rays = camera.lens.unproject(table[["x_right", "y_down"]].to_numpy()) @ camera.pose.axes
    return np.degrees(np.linalg.norm(rays - table[["east", "north", "up"]], axis=1).max())


def sun_track(folder: Path) -> TrackFit:
    model = load_site(folder / "site.toml")
    archive = open_archive(folder / "site.toml", model.site, None)
    track = folder / "cam3_sun_track.csv"
    return calibrate_sky(model, archive, model.cameras["cam3"], track=track).fit


def clear_sky(folder: Path) -> pd.DataFrame:
    """Each formula's error in codes on the same clear pixels, of frames that are a third clear."""
    model = load_site(folder / "site.toml")
    archive, dome = open_archive(folder / "site.toml", model.site, None), model.domes["cam3"]
    errors = []
    for file in archive.frames(model.cameras["cam3"], Span()):
        picture = observe(model, archive.read(file)).signal
        spa = dome.angles_to(sun_at(model.site.site, file.time / 1e6).vector)
        clear = dome.high & (mask_single_image(picture, dome, spa).classes == Cloud.CLEAR)
        clear &= picture.max(axis=2) < CLIPPED
        fits = {f: fit_clear_sky_image(picture, dome, spa, clear, f) for f in ("chauvin", "perez")}
        for name, fit in fits.items():
            if all(fits.values()) and clear.sum() > dome.high.sum() / 3:
                light = (clear_radiance(name, c, dome.rays[2], spa) for c in (fit.red, fit.blue))
                codes = np.dstack([to_codes(part * dome.solid_angle) for part in light])
                miss = np.abs(codes - picture[..., ::2]).mean(axis=2)
                near = miss[clear & (spa < np.radians(20))]
                errors.append((name, miss[clear].mean(), near.mean() if near.size else np.nan))
    table = pd.DataFrame(errors, columns=["formula", "whole sky", "within 20°"])
    return table.groupby("formula").agg(["mean", "count"])


def moved_masks(folder: Path) -> pd.DataFrame:
    """By minutes of lead: the share of the sky within 60° of the zenith on which a mask is right,
    as it is and with each layer's part moved by its measured drift.

    What no lower layer holds is the highest one's, which also has what it remembers behind them.
    """
    model = load_site(folder / "site.toml")
    archive, dome = open_archive(folder / "site.toml", model.site, None), model.domes["cam3"]
    states, masks, history = [CloudState()], [], None
    for file in sorted(archive.frames(model.cameras["cam3"], Span())):
        frame = analyse_frame(model, observe(model, archive.read(file)), np.empty(0), None, history)
        history = frame.history
        states.append(clouds_step(states[-1], model, file.time // 10**6, {"cam3": frame}))
        masks.append(dome.rectify(frame.mask.classes, smooth=False))
    middle, rows = np.linalg.norm(SKY_GRID.centres(), axis=2) < 3**0.5, []
    for lead in (2, 5):
        for state, now, later in zip(states[3:], masks[2:], masks[2 + lead :], strict=False):
            cloud, moved = now >= Cloud.THIN, np.zeros(SKY_GRID.shape, bool)
            *lower, highest = (picture.composite.opacity for picture in state.layer_clouds)
            parts = [cloud & (opacity > CLOUDY) for opacity in lower]
            parts.append(np.where(np.any(parts, axis=0), highest > CLOUDY, cloud))
            for part, layer in zip(parts, state.layers, strict=True):
                shift = np.array(layer.flow or (0, 0)) * 60 * lead
                moved |= SKY_GRID.resample(np.float32(part), SKY_GRID, shift) > 0.5
            judged, true = middle & (later > 0) & (now > 0), later >= Cloud.THIN
            rows.append((lead, *(100 * (mask == true)[judged].mean() for mask in (cloud, moved))))
    return pd.DataFrame(rows, columns=["lead", "unmoved", "moved"]).groupby("lead").mean()


if __name__ == "__main__":
    data = Path(sys.argv[1])
    for name in ("cloud-masks-lenghu-unseen", "cloud-masks", "cloud-masks-lenghu"):
        print(f"{name}: {cloud_masks(data / name):.1%} of pixels right")
    board, track = checkerboards(data / "lenses"), sun_track(data / "fehmarn")
    print(f"checkerboards: {board.rms:.3f} px RMS in {len(board.residuals)} views")
    print(f"sun track: {np.sqrt(np.mean(track.residuals**2)):.3f}° RMS over all sightings")
    print(f"DLR's rays: at most {dlr_rays(data / 'lenses'):.5f}° off")
    print(clear_sky(data / "fehmarn").round(2))
    print(moved_masks(data / "fehmarn").round(1))
