"""The figures of the nowcasts on real sensor networks in docs/accuracy.md.

python benchmarks/networks.py DATA [NAME ...]

DATA holds the folders melpitz and networks, and networks holds its scorer, score.py.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from sunfield.pipelines.processes.process import prepare_process
from sunfield.products.tables import read_table

FOLDERS = {"melpitz": "melpitz"} | {
    name: f"networks/{name}" for name in ("varennes", "varennes-winter", "oahu")
}
LEADS = (15, 30, 60, 120)
NOWCASTS = "[nowcasts]\nsize = 2400\nresolution = 40\nperiod = 15\nstep = 15\nhorizon = 120\n"


def as_the_others(melpitz: Path, folder: Path) -> Path:
    """Melpitz with the others' nowcasts, and with columns that bear its sensors' ids."""
    folder.mkdir()
    text = re.sub(r'column = "(\d+)"', r'column = "p\1"', (melpitz / "site.toml").read_text())
    (folder / "site.toml").write_text(f"{text}\n{NOWCASTS}")
    pd.read_csv(melpitz / "ghi_1s.csv", index_col=0).add_prefix("p").to_csv(folder / "ghi_1s.csv")
    return folder


def quantile_scores(out: Path) -> pd.DataFrame:
    """By role and lead, in percent, with the sun above 15° and without a day's first half hour."""
    fused = [("source", "==", "fused"), ("lead", "in", LEADS)]
    rows = read_table(out, "comparisons", filters=fused)
    rows["issued"] = rows.time - pd.to_timedelta(rows.lead, "s")
    ticks = read_table(out, "ticks", columns=["time", "sun_elevation"]).set_index("time")
    day = (ticks.index.to_series().diff() > pd.Timedelta("1h")).cumsum()
    age = ticks.index - ticks.index.to_series().groupby(day).transform("min")
    rows = rows[rows.issued.map((ticks.sun_elevation > 15) & (age >= pd.Timedelta("30min")))]
    ends = [("quantity", "==", "ghi"), ("lead", "in", LEADS), ("level", "in", (0.05, 0.95))]
    ends = read_table(out, "quantiles", filters=ends)
    ends = ends.pivot(index=["time", "lead", "point"], columns="level", values="value")
    rows = rows.join(ends, on=["issued", "lead", "point"])
    rows["in 68 %"] = rows.observed.between(rows.low, rows.high)
    rows["in 90 %"] = rows.observed.between(rows[0.05], rows[0.95])
    means = rows.groupby(["role", "lead"])[
        ["in 68 %", "in 90 %", "crps", "crps_persistence"]
    ].mean()
    means["CRPS skill"] = 1 - means.pop("crps") / means.pop("crps_persistence")
    return 100 * means.astype(float)


def figures(data: Path, name: str, scratch: Path) -> pd.DataFrame:
    """The quantiles' scores, and at the inputs the scorer's own."""
    from sunfield.pipelines.replay import replay

    folder = data / FOLDERS[name]
    folder = as_the_others(folder, scratch / name) if name == "melpitz" else folder
    replay(folder / "site.toml", out := scratch / "out", workers=1)
    scorer = [sys.executable, data / "networks/score.py", folder, out, "--json"]
    scored, found = json.loads(subprocess.check_output(scorer)), quantile_scores(out)
    for column, key in {"skill": "product", "ridge": "ridge", "in band": "in_band"}.items():
        found[column] = pd.Series({("input", k): scored[f"ahead.{k}s.{key}"] for k in LEADS})
    return found


if __name__ == "__main__":
    prepare_process()
    for name in sys.argv[2:] or FOLDERS:
        with tempfile.TemporaryDirectory() as scratch:
            print(
                name, figures(Path(sys.argv[1]), name, Path(scratch)).round(1), sep="\n", flush=True
            )
