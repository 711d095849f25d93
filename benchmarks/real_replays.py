"""The figures of docs/accuracy.md from replays of real sky cameras, and from `calibrate sky`.

python benchmarks/real_replays.py DATA

DATA holds the folders fehmarn and skies, and skies holds its scorers, score.py and score_power.py.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from datetime import datetime, timedelta
from pathlib import Path

import cv2

from sunfield.connectors.archive.opening import open_archive
from sunfield.connectors.site.site_file import load_site
from sunfield.physics.geometry.sun_track import TrackFit
from sunfield.pipelines.cli.calibrate_sky import calibrate_sky
from sunfield.pipelines.processes.process import prepare_process
from sunfield.pipelines.replay import replay

SITES = {
    "psa": "skies/psa/site.toml",
    "psa with GHI": "skies/psa/site-with-ghi.toml",
    "tsi-2016": "skies/tsi-2016/site.toml",
    "tsi-2017": "skies/tsi-2017/site.toml",
    "fehmarn": "fehmarn/site-pair.toml",
}
SET_ASIDE = ("2017-07-05", "2018-01-07")
"""The local days at Stanford that nothing was tuned on."""


def power_scores(data: Path, scratch: Path) -> dict[str, dict[str, float]]:
    """The scorer's figures at Stanford: for the days set aside, for the others, and for all."""
    site = data / "skies/stanford"
    replay(site / "site.toml", scratch / "out", workers=1)
    folders = {"set aside": scratch / "aside", "others": scratch / "others", "all": site}
    for frame in site.glob("frames/*.jpg"):
        day = (datetime.strptime(frame.stem, "%Y%m%d%H%M") - timedelta(hours=8)).date()
        folder = folders["set aside" if str(day) in SET_ASIDE else "others"]
        (folder / "frames").mkdir(parents=True, exist_ok=True)
        shutil.copyfile(frame, folder / "frames" / frame.name)
    for name in ("set aside", "others"):
        shutil.copyfile(site / "power.csv", folders[name] / "power.csv")

    def scored(name: str) -> dict[str, float]:
        scorer = [sys.executable, data / "skies/score_power.py", folders[name], scratch / "out"]
        training = ["--train", folders["others"]] if name == "set aside" else []
        return json.loads(subprocess.check_output([*scorer, *training, "--json"]))

    return {name: scored(name) for name in folders}


def scores(data: Path, site: Path, out: Path) -> tuple[dict[str, float], list[str]]:
    """The scorer's figures for a replay of `site`, and the run's findings."""
    findings = replay(site, out, workers=1).findings
    scorer = [sys.executable, data / "skies/score.py", site.parent, out, "--json"]
    return json.loads(subprocess.check_output(scorer)), findings


def skills(figures: dict[str, float]) -> list[float]:
    """At each lead, over damped persistence."""
    return [value for name, value in figures.items() if name.endswith("skill_%")]


def dimmed(site: Path, folder: Path, white: int = 160) -> Path:
    """A copy of the site in `folder`, whose frames are scaled so that code 255 becomes `white`."""
    shutil.copytree(site.parent, folder, copy_function=shutil.copyfile)
    for path in folder.glob("*/*.jpg"):
        frame = cv2.convertScaleAbs(cv2.imread(path), alpha=white / 255)
        cv2.imwrite(path, frame, [cv2.IMWRITE_JPEG_QUALITY, 95])
    return folder / site.name


def pose(site: Path) -> tuple[TrackFit, float]:
    """`calibrate sky` of the first camera, and the degrees from its pose to the site file's."""
    model = load_site(site)
    camera, archive = model.site.cameras[0], open_archive(site, model.site, None)
    fit = calibrate_sky(model, archive, camera).fit
    return fit, fit.pose.degrees_from(model.pose(camera))


if __name__ == "__main__":
    prepare_process()
    data = Path(sys.argv[1])
    with tempfile.TemporaryDirectory() as scratch:
        for days, figures in power_scores(data, Path(scratch)).items():
            print(f"stanford, {days}: {figures}", flush=True)
    for name, path in SITES.items():
        with tempfile.TemporaryDirectory() as scratch:
            sites = {"as it is": data / path, "white 160": dimmed(data / path, Path(scratch, "in"))}
            for how, site in sites.items():
                figures, findings = scores(data, site, Path(scratch, how))
                fit, apart = pose(site)
                print(f"{name}, {how}: {figures}", *findings, sep="\n  ")
                print(
                    f"  calibrate sky: {fit.rms:.2f}° RMS over {fit.used.sum()} detections, "
                    f"{apart:.1f}° from the site file's pose, "
                    f"standard error {fit.standard_error:.1f}°",
                    flush=True,
                )
