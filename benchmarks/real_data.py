"""The figures from real data in docs/accuracy.md.

python benchmarks/real_data.py DATA

DATA holds the folders melpitz, drone and golden-planes.
"""

import sys
import tempfile
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd

from sunfield.connectors.site.camera_files import read_image, read_ocamcalib
from sunfield.physics.radiometry.sun import sun_at
from sunfield.physics.radiometry.transposition import global_tilted, sky_diffuse
from sunfield.pipelines.cli.calibrate_pose import PoseFit, calibrate_pose
from sunfield.pipelines.processes.process import prepare_process
from sunfield.products.metrics import summarise
from sunfield.products.tables import read_table
from sunfield.schemas.flags import SampleFlag
from sunfield.schemas.site import Place, Plane, Transposition

GOLDEN = Place(id="golden", latitude=39.74, longitude=-105.18, altitude=1829)
GOLDEN_PLANES = {
    "Gc1": Plane(id="40° south", tilt=40, azimuth=180),
    "Gc2": Plane(id="north", tilt=90, azimuth=0),
    "Gc3": Plane(id="east", tilt=90, azimuth=90),
    "Gc4": Plane(id="south", tilt=90, azimuth=180),
    "Gc5": Plane(id="west", tilt=90, azimuth=270),
}


def melpitz(folder: Path, out: Path) -> dict[str, float]:
    from sunfield.pipelines.replay import replay

    nowcasts = "[nowcasts]\nsize = 2400\nperiod = 15\nstep = 15\nhorizon = 60\n"
    (out / "site.toml").write_text(f"{(folder / 'site.toml').read_text()}\n{nowcasts}")
    replay(out / "site.toml", out, archive=folder)
    scores = summarise(out).query("source == 'network' and lead > 0 and role == 'validation'")
    errors = scores.set_index("lead")[["rmse", "rmse_persistence"]].pow(2).groupby("lead").mean()
    skills = 100 * (1 - (errors.rmse / errors.rmse_persistence) ** 0.5)
    motion, samples = read_table(out, "motion"), read_table(out, "samples")
    held_out = set(read_table(out, "metrics").query("role == 'validation'").point)
    points = read_table(out, "points").query(
        "quantity == 'ghi' and source == 'network' and lead == 0"
    )
    pairs = points[points.point.isin(held_out)].merge(
        samples, left_on=["time", "point"], right_on=["time", "sensor"]
    )
    obstructed = samples["flags"] & SampleFlag.OBSTRUCTED.value > 0
    known = samples.time.between("2013-09-08 09:28Z", "2013-09-08 09:49Z") & (
        samples.sensor == "p28"
    )
    return {
        "median speed, m/s": motion.speed.median(),
        "median direction from north, degrees": ((motion.direction + 180) % 360 - 180).median(),
        "RMSE at the validation sensors, W/m²": ((pairs.value_x - pairs.value_y) ** 2).mean()
        ** 0.5,
        "sensor 28 flagged while obstructed, %": 100 * obstructed[known].mean(),
        "all other readings flagged as obstructed, %": 100 * obstructed[~known].mean(),
        **{f"skill at {lead} s, %": skill for lead, skill in skills.items()},
        "inside the interval, %": 100 * scores.hit_rate.mean(),
    }


def drone(folder: Path, view: str) -> PoseFit:
    lens = read_ocamcalib(folder / "calib_results.txt")
    height, width = read_image(folder / f"{view}.jpg", lens).shape[:2]
    return calibrate_pose(folder / f"{view}_points.txt", lens, size=(width, height))


def golden(folder: Path) -> pd.DataFrame:
    """RMSE in W/m² by model and plane, with the measured albedo and the sun at mid-interval."""
    rows = pd.read_csv(folder / "NREL.csv", parse_dates=["Tm"])
    errors = []
    for row in rows.itertuples():
        sun = sun_at(GOLDEN, row.Tm.tz_localize("-07:00").timestamp() - 450)
        dni, dhi, ghi = np.array([[row.I], [row.Dh], [row.Gh]])
        for model in get_args(Transposition):
            for column, plane in GOLDEN_PLANES.items():
                sky = sky_diffuse(dni, dhi, plane, sun, model)
                gti = global_tilted(dni, ghi, sky, plane, sun, row.rho)[0]
                errors.append((model, plane.id, (gti - getattr(row, column)) ** 2))
    squares = pd.DataFrame(errors, columns=["model", "plane", "square"])
    return squares.pivot_table("square", "model", "plane", sort=False) ** 0.5


if __name__ == "__main__":
    prepare_process()
    data = Path(sys.argv[1])
    with tempfile.TemporaryDirectory() as scratch:
        print(pd.Series(melpitz(data / "melpitz", Path(scratch))).round(2).to_string(), "\n")
    for name in ("becker", "elgin"):
        found = drone(data / "drone", name)
        print(f"{name}: {found.rms:.3f}° RMS, {found.pose.up:.1f} m up")
    print("\n", golden(data / "golden-planes").round(1))
