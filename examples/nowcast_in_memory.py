"""A nowcast from a DataFrame and sky images, without Beam. Run it beside the demo's folder."""

import tomllib
from pathlib import Path

import pandas as pd

from sunfield.products.notebook import Nowcaster, analyse_image, site_from_dict

archive = Path("demo/archive")
tables = tomllib.loads((archive / "site.toml").read_text("utf-8"))
cameras = [camera for camera in tables["camera"] if camera["kind"] == "sky"]
sensors = [sensor for sensor in tables["sensor"] if sensor["logger"] == "network"]
site = site_from_dict(
    {
        "site": {"id": "demo", "latitude": 38.2, "longitude": -3.1, "altitude": 600},
        "maps": {"size": 1000, "resolution": 10},
        "nowcasts": {"size": 2000, "resolution": 40, "horizon": 180},
        "camera": cameras,
        "logger": [{"id": "network", "period": 1}],
        "sensor": sensors,
    }
)

nowcaster = Nowcaster(site)
readings = pd.read_csv(archive / "loggers/network_20240418.csv", index_col="time", parse_dates=True)
nowcaster.add_readings(readings.tz_localize("+01:00"))
for camera in cameras:
    for path in sorted(archive.glob(f"{camera['id']}/20240418/*.jpg")):
        nowcaster.add_frame(camera["id"], f"20240418T{path.stem}+01:00", path.read_bytes())
results = nowcaster.run()

print(results.nowcasts().dni.isel(time=-1).mean(["y", "x"]).to_series().round())
points = results.table("points").query("source == 'fused' and quantity == 'ghi' and lead == 60")
print(points[points.point == sensors[0]["id"]].set_index("time")[["value", "low", "high"]].round())

sky = analyse_image(path.read_bytes())
print(f"{path}: {sky.cloud_fraction:.0%} cloud, and {sky.transmittance:.0%} of the sun's beam")
