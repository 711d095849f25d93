"""The figures of docs/accuracy.md for hours ahead: a station's year, trained until September.

python benchmarks/station.py DATA

DATA holds the folder stations, with bangkok and its scorer, score.py. It takes about 25 minutes.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from sunfield.pipelines.processes.process import prepare_process
from sunfield.pipelines.replay import replay
from sunfield.pipelines.train import train
from sunfield.products.tables import to_span

UNSEEN = "2023-09-30T17:00Z"
"""The local midnight from which on days are scored."""
MORE = """
[[forecast]]
id = "nwp"
files = "nwp/*.csv.gz"

[output]
tables = ["samples", "points"]
"""


def scores(station: Path, site: Path, past: Path, out: Path) -> dict[str, float]:
    """The scorer's figures for the unseen days, replayed with the library of the `past` ones."""
    shutil.copytree(past / "library", out / "library")
    replay(site, out, archive=station, window=to_span(UNSEEN, None))
    scorer = [sys.executable, station.parent / "score.py", station, out, "--json"]
    return json.loads(subprocess.check_output(scorer))


def main(station: Path, scratch: Path) -> None:
    site, past = scratch / "site.toml", scratch / "past"
    text = (station / "site.toml").read_text().replace("horizon = 3600", "horizon = 10800") + MORE
    site.write_text(text)
    replay(site, past, archive=station, window=to_span(None, UNSEEN))
    print("untrained:", scores(station, site, past, scratch / "untrained"), flush=True)
    print("days:", len(train(site, past, scratch / "model.npz", end=UNSEEN).days))
    site.write_text(text.replace("[site]", '[site]\nmodel = "model.npz"'))
    print("trained:", scores(station, site, past, scratch / "trained"))


if __name__ == "__main__":
    prepare_process()
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1]).resolve() / "stations/bangkok", Path(folder))
