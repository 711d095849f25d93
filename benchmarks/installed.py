"""The figures of docs/accuracy.md from a synthetic scene with the flaws of installed cameras.

python benchmarks/installed.py SCENE SCORER COPIER [FLAW ...]

`python COPIER SCENE COPY FLAW` copies a scene with a flaw, and `python SCORER SCENE OUT --json`
prints the figures.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from sunfield.pipelines.replay import replay

FLAWS = ("none", "text", "tone", "dirt", "survey", "sag", "wet", "clock", "auto-exposure", "all")
FIGURES = (
    "maps.shadow.dni.rmse_%",
    "motion.shadow.vector_mae_m/s",
    "sky.dhi.rmse_%",
    "nowcasts.fused.01min.skill_%",
    "nowcasts.fused.05min.skill_%",
)


def main(scene: str, scorer: str, copier: str, *flaws: str) -> None:
    print("flaw", *FIGURES)
    for flaw in flaws or FLAWS:
        with tempfile.TemporaryDirectory() as scratch:
            copy, out = Path(scene if flaw == "none" else f"{scratch}/scene"), f"{scratch}/out"
            if flaw != "none":
                subprocess.run([sys.executable, copier, scene, copy, flaw], check=True)
            replay(copy / "archive/site.toml", out, workers=1)
            found = json.loads(
                subprocess.check_output([sys.executable, scorer, scene, out, "--json"])
            )
        print(flaw, *(found.get(name) for name in FIGURES), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
