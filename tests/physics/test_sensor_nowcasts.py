"""`fused` at the input sensors, on sites that are stepped in memory."""

import numpy as np
import pandas as pd
import pytest

from sunfield.products.notebook import Nowcaster, site_from_dict
from sunfield.schemas.flags import SampleFlag

from plug_ins import STATION


@pytest.mark.parametrize(("share", "expected"), [(0.3, 260), (0.01, 800)])
def test_an_obstructed_sensor_stays_in_its_shade_unless_it_is_dead(share, expected):
    place, spots = STATION["site"], [(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1)]
    sensors = [
        {"id": f"s{k}", "quantity": "ghi", "latitude": place["latitude"] + 3e-4 * north}
        | {"longitude": place["longitude"] + 3e-4 * east}
        for k, (east, north) in enumerate(spots)
    ]
    times = pd.date_range("2024-04-18 11:00", periods=16, freq="min", tz="UTC")
    ghi = pd.DataFrame(np.random.default_rng(0).normal(800, 2, (16, 5)), times).add_prefix("s")
    ghi.iloc[4:, 0] *= share
    nowcaster = Nowcaster(site_from_dict(STATION | {"sensor": sensors}))
    nowcaster.add_readings(ghi)
    results = nowcaster.run()
    assert (
        results.table("samples").query("sensor == 's0'")["flags"].iloc[-1] == SampleFlag.OBSTRUCTED
    )
    last = results.table("points").query("source == 'fused' and quantity == 'ghi' and lead == 60")
    last = last[last.time == times[-1]].set_index("point").value
    assert last["s0"] == pytest.approx(expected, abs=40)
    assert last[["s1", "s2", "s3", "s4"]].to_numpy() == pytest.approx(800, abs=25)


def test_a_dull_day_is_expected_to_brighten_only_at_a_site_whose_earlier_days_were_bright():
    nowcasts = {"period": 3600, "step": 1800, "horizon": 3600}
    site = site_from_dict(STATION | {"maps": {"period": 60}, "nowcasts": nowcasts})
    noise, found = np.random.default_rng(1).uniform(-100, 100, 190), []
    for earlier in (250, 800):
        nowcaster = Nowcaster(site)
        for start, level, count in (("04-17 10:30", earlier, 190), ("04-18 11:50", 250, 11)):
            times = pd.date_range(f"2024-{start}", periods=count, freq="min", tz="UTC")
            nowcaster.add_readings(pd.DataFrame({"ghi": level + noise[:count]}, times))
        points = nowcaster.run().table("points").query("point == 'ghi' and quantity == 'ghi'")
        found.append(points.query("lead == 3600").value.iloc[-1])
    assert found[0] == pytest.approx(250, abs=40)
    assert found[1] > found[0] + 70
