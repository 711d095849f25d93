"""The figures from synthetic scenes in docs/accuracy.md.

python benchmarks/scenes.py SCENE SCORER [CASE ...]

SCENE holds `archive/` and its truth. `python SCORER SCENE OUT --json` prints the figures.
"""

import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from sunfield.connectors.archive.opening import open_archive
from sunfield.connectors.site.site_file import read_site
from sunfield.schemas.clock import Span

from archives import without_nowcasts

THRESHOLDS = (0.14, 0.08, 0.04, 0.02, 0.01, 0.005, 0)
CASES = {
    "default": {},
    "no-overcast": {"without_days": [0]},
    "no-clear": {"without_days": [1]},
    "no-references": {"without_days": [0, 1]},
    "dead-camera": {"dead_camera": True},
    "ghi-only": {"inputs": ["ghi"]},
    "no-radiometer": {"inputs": []},
    **{f"paper-{threshold}": {"threshold": threshold} for threshold in THRESHOLDS},
}
FIGURES = ("dni.rmse_%", "ghi.rmse_%", "gti.rmse_%", "dni.cover_%", "vector_mae_m/s")


def prepare(
    scene: Path,
    folder: Path,
    without_days: list[int] | None = None,
    dead_camera: bool = False,
    inputs: list[str] | None = None,
    threshold: float | None = None,
    nowcasts: bool = False,
) -> list[str]:
    """A copy of the archive, in links, with something taken away. Gives replay's arguments."""
    shutil.copytree(scene / "archive", folder, copy_function=lambda a, b: Path(b).symlink_to(a))
    path = folder / "site.toml"
    site, text = read_site(path), path.read_text()
    archive = open_archive(path, site, None)
    days = sorted(archive.days(site.cameras[0], Span()))
    doomed = []
    for day in (days[k] for k in without_days or []):
        doomed += [file.path for file in archive.frames_of(day)]
        logs = (file for logger in site.loggers for file in archive.logger_files(logger))
        doomed += [file.path for file in logs if file.named and file.named / 1e6 in day.span]
    if dead_camera:
        doomed += [file.path for file in archive.frames(site.cameras[1], days[-1].span)]
    if inputs is not None:
        tables = re.split(r"\n(?=\[)", text)
        wanted = [t for t in tables if "[[sensor]]" not in t or any(f'"{q}"' in t for q in inputs)]
        text = "\n".join(wanted)
    if threshold is not None:  # The paper's exclusion of dark cells suits its own exposure.
        text += f"\n[shadow]\nthreshold = {threshold}\ndark = 0.01\n"
    if not nowcasts:
        text = without_nowcasts(text)
    for name in [*doomed, path.name]:
        (folder / name).unlink()
    path.write_text(text)
    return [str(path), "--method", "default" if threshold is None else "paper"]


if __name__ == "__main__":
    scene, scorer, *chosen = sys.argv[1:]
    print(f"{'case':<16}", *(f"{name:>14}" for name in FIGURES))
    for case in chosen or CASES:
        with tempfile.TemporaryDirectory() as scratch:
            arguments = prepare(Path(scene).resolve(), Path(scratch, "archive"), **CASES[case])
            replay = ["-m", "sunfield.pipelines.cli", "replay", "--workers", "1", *arguments]
            out = f"{scratch}/out"
            subprocess.run([sys.executable, *replay, "--out", out], check=True, capture_output=True)
            found = json.loads(
                subprocess.check_output([sys.executable, scorer, scene, out, "--json"])
            )
        values = [found.get(f"maps.shadow.{n}", found.get(f"motion.shadow.{n}")) for n in FIGURES]
        print(f"{case:<16}", *(f"{value!s:>14}" for value in values), flush=True)
