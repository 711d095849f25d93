"""The figures of minute means and of a PV plant on the synthetic scenes in docs/accuracy.md.

python benchmarks/power.py SCENE SCORER

The arguments are as for scenes.py. The plant is four blocks on trackers, each 400 m square.
"""

import itertools
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from nowcasts import last_day, site_of

from sunfield.connectors.site.site_file import read_site
from sunfield.physics.geometry.grid import ground_crs, to_degrees
from sunfield.products.metrics import summarise
from sunfield.schemas.clock import to_datetime
from sunfield.schemas.site_text import lines
from sunfield.simulation.plant import TRACKER

from runs import COMMAND


def add_plant(site: Path) -> None:
    place, features = read_site(site).site, []
    text = re.sub(r"^areas = .*\n", "", site.read_text(), flags=re.MULTILINE)
    text = text.replace("[site]", '[site]\nareas = "blocks.geojson"')
    text += f"\n[[plane]]\n{lines({'id': 'tracker', 'tracker': TRACKER})}\n"
    for k, (west, south) in enumerate(itertools.product((-400, 0), repeat=2)):
        corners = [
            (west + x, south + y) for x, y in ((0, 0), (400, 0), (400, 400), (0, 400), (0, 0))
        ]
        crs = ground_crs(place.latitude, place.longitude)
        ring = [[*map(float, to_degrees(crs, *corner)[::-1])] for corner in corners]
        geometry = {"type": "Polygon", "coordinates": [ring]}
        features.append({"type": "Feature", "properties": {"id": f"b{k}"}, "geometry": geometry})
        block = {"id": f"b{k}", "area": f"b{k}", "plane": "tracker", "dc": 12e6, "ac": 10e6}
        text += f"\n[[block]]\n{lines(block)}\n"
    collection = {"type": "FeatureCollection", "features": features}
    site.with_name("blocks.geojson").write_text(json.dumps(collection))
    site.write_text(text)


def show(scene: Path, scorer: str, folder: Path) -> None:
    site, out = site_of(scene, folder / "archive"), folder / "out"
    add_plant(site)
    start = to_datetime(last_day(site)[0] - 60).isoformat()
    replay = [*COMMAND, "replay", site, "--out", out, "--start", start, "--workers", "1"]
    subprocess.run(replay, check=True, capture_output=True)
    scores = summarise(out, start=start)
    maps = scores.query("source == 'shadow' and lead == 0 and point != 'spatial-average'")
    percent = maps.set_index("quantity").filter(regex="^rmse.*percent$").astype(float)
    print(percent.pow(2).groupby("quantity").mean().pow(0.5).round(1))
    plant = scores.query("source == 'fused' and point == 'plant'").set_index("lead")
    print((100 * plant[["skill", "crps_skill", "hit_rate"]]).round().T.to_string())
    found = json.loads(subprocess.check_output([sys.executable, scorer, scene, out, "--json"]))
    print({name: value for name, value in found.items() if re.match("nowcasts.fused", name)})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        show(Path(sys.argv[1]).resolve(), sys.argv[2], Path(scratch))
