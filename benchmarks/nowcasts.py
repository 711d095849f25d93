"""The nowcasts' figures from synthetic scenes in docs/accuracy.md.

python benchmarks/nowcasts.py SCENE SCORER [speed | CASE ...]

The arguments are as for scenes.py.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from sunfield.connectors.archive.opening import open_archive
from sunfield.connectors.site.site_file import read_site
from sunfield.pipelines.processes.process import prepare_process
from sunfield.schemas.clock import Span, to_datetime

from runs import COMMAND, decode_seconds, run
from scenes import prepare

CASES = {
    "default": {},
    "one-camera": {"without": 'id = "sky[^1]'},
    "paper": {"without": '"shadow"', "method": "paper"},
    "carving": {"without": '"shadow"', "method": "paper", "add": 'heights = "carving"'},
}
LEADS = ("01", "05", "10", "15")


def site_of(scene: Path, folder: Path, without: str = "$^", add: str = "") -> Path:
    site = Path(prepare(scene, folder, nowcasts=True)[0])
    tables = re.split(r"\n(?=\[)", site.read_text().replace("[nowcasts]", f"[nowcasts]\n{add}"))
    site.write_text("\n".join(table for table in tables if not re.search(without, table)))
    return site


def last_day(site: Path) -> list[int]:
    """The times of the first camera's frames, in seconds."""
    settings = read_site(site)
    archive, camera = open_archive(site, settings, None), settings.cameras[0]
    day = max(archive.days(camera, Span()))
    return sorted(file.time // 10**6 for file in archive.frames(camera, day.span))


def accuracy(scene: Path, scorer: str, folder: Path, method: str = "default", **edits: str) -> None:
    site, out = site_of(scene, folder / "archive", **edits), folder / "out"
    start = to_datetime(last_day(site)[0] - 60).isoformat()
    replay = [*COMMAND, "replay", site, "--out", out, "--method", method, "--start", start]
    subprocess.run([*replay, "--workers", "1"], check=True, capture_output=True)
    found = json.loads(subprocess.check_output([sys.executable, scorer, scene, out, "--json"]))
    print(" ", {k: v for k, v in found.items() if re.match(r"motion.sky|maps.sky.dni", k)})
    for source in sorted({name.split(".")[1] for name in found if name.startswith("nowcasts")}):
        for figure in ("skill_%", "in_band_%"):
            values = (found.get(f"nowcasts.{source}.{lead}min.{figure}") for lead in LEADS)
            print(f"  {source:<8}{figure:<10}", *(f"{value!s:>7}" for value in values), flush=True)


def speed(scene: Path, folder: Path) -> None:
    """The sky cameras alone, with a nowcast of 8 km at 20 m for each set of frames.

    The cost is the difference between the whole day and its first fifth, so start-up drops out.
    """
    site = site_of(scene, folder / "archive", without=r'"shadow"|\[nowcasts]')
    site.write_text(f"{site.read_text()}\n[nowcasts]\nperiod = 30\n")
    settings, times = read_site(site), last_day(site)
    archive, runs = open_archive(site, settings, None), []
    first, cut = times[0] - 60, times[len(times) // 5] - 15
    frames = [file for camera in settings.cameras for file in archive.frames(camera, Span(cut))]
    decode = decode_seconds(site.parent / file.path for file in frames)
    for out in ("whole", "part"):
        start = to_datetime(first).isoformat()
        runs.append(run("replay", site, "--out", folder / out, "--start", start))
        for file in frames:
            (site.parent / file.path).unlink(missing_ok=True)
        for log in site.parent.glob(f"loggers/*{to_datetime(first):%Y%m%d}*"):
            lines = log.read_bytes().splitlines(keepends=True)
            log.unlink()  # It is a link.
            log.write_bytes(b"".join(lines[: len(lines) // 5]))
    spent, sets = runs[0].cpu - runs[1].cpu, len(frames) / len(settings.cameras)
    size = sum(path.stat().st_size for path in folder.glob("whole/nowcasts/*/*/*")) / len(times)
    print(
        f"  {len(settings.cameras)} frames to two written nowcasts: {spent / sets:.2f} s, "
        f"{spent / decode:.0f} × imdecode; peak {runs[0].peak:.0f} MB; {size / 1e6:.1f} MB written"
    )


if __name__ == "__main__":
    prepare_process()
    scene = Path(sys.argv[1]).resolve()
    for case in sys.argv[3:] or ["speed", *CASES]:
        print(case)
        with tempfile.TemporaryDirectory() as scratch:
            if case == "speed":
                speed(scene, Path(scratch))
            else:
                accuracy(scene, sys.argv[2], Path(scratch), **CASES[case])
