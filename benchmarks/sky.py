"""The sky cameras' figures from synthetic scenes in docs/accuracy.md.

python benchmarks/sky.py SCENE SCORER

The arguments are as for scenes.py. The site keeps its sky cameras, and of its inputs only GHI.
"""

import json
import re
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from sunfield.connectors.archive.opening import open_archive
from sunfield.connectors.site.site_file import load_site
from sunfield.physics.numerics.threads import use_one_thread
from sunfield.pipelines.cli.calibrate_sky import calibrate_sky
from sunfield.pipelines.processes.process import prepare_process

from runs import COMMAND
from scenes import prepare


def accuracy(scene: Path, scorer: str, site: Path) -> None:
    for method in ("default", "paper"):
        out = site.parent / method
        replay = [*COMMAND, "replay", site, "--out", out, "--method", method, "--workers", "1"]
        subprocess.run(replay, check=True, capture_output=True)
        found = json.loads(subprocess.check_output([sys.executable, scorer, scene, out, "--json"]))
        print(method, {k: v for k, v in found.items() if k.startswith("sky") and "rmse" in k})


def poses(site: Path) -> None:
    """Each camera is given a pose that is wrong by 5°."""
    model = load_site(site)
    archive = open_archive(site, model.site, None)
    for name, dome in model.domes.items():
        camera = model.cameras[name]
        wrong = camera.model_copy(update={"elevation": camera.elevation - 5})
        given = replace(model, site=model.site.model_copy(update={"cameras": (wrong,)}))
        found = calibrate_sky(given, archive, wrong).fit.pose
        miss = found.degrees_from(dome.pose)
        print(f"{name}: pose recovered to {miss:.2f}°")


if __name__ == "__main__":
    prepare_process()
    use_one_thread()
    scene = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as scratch:
        site = Path(prepare(scene, Path(scratch, "archive"), inputs=["ghi"])[0])
        tables = re.split(r"\n(?=\[)", site.read_text())
        site.write_text("\n".join(t for t in tables if 'kind = "shadow"' not in t))
        poses(site)
        accuracy(scene, sys.argv[2], site)
