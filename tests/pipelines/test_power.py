"""PV plants: their power against pvlib's and the simulation's, and their meters as sensors."""

import numpy as np
import pandas as pd
import pytest

from sunfield.connectors.output.library import LibraryStore
from sunfield.connectors.site.site_file import load_site
from sunfield.connectors.storage.store import Store
from sunfield.physics.geometry.grid import ground_crs, to_degrees
from sunfield.physics.loop.step import State, step
from sunfield.physics.loop.tick import Tick
from sunfield.physics.radiometry.conditions import RadiometryState, measure_conditions
from sunfield.physics.radiometry.sun import sun_at
from sunfield.pipelines.replay import replay
from sunfield.products.metrics import summarise
from sunfield.products.tables import read_table
from sunfield.schemas.clock import to_datetime
from sunfield.schemas.errors import UsageError
from sunfield.schemas.flags import SampleFlag
from sunfield.schemas.inputs import Readings
from sunfield.schemas.site import Place
from sunfield.schemas.site_text import lines
from sunfield.simulation.plant import AC, DC, TRACKER, model_chain, true_power
from sunfield.simulation.site import PLACE, START
from sunfield.simulation.weather import Weather

from sites import (
    COARSE_NOWCASTS,
    STATION,
    WITH_PLANT,
    assert_same_rows,
    sensor,
    sunfield,
    write_site,
)

GOLDEN = Place(id="station", latitude=39.74, longitude=-105.18, altitude=1829)
BLOCK = f"""
[[plane]]
{lines({"id": "tracker", "tracker": TRACKER})}

[[block]]
id = "b1"
plant = "farm"
area = "field"
plane = "tracker"
dc = {DC}
ac = {AC}
"""
THERMOMETER = 'thermometer = "t"\n\n[[thermometer]]\nid = "t"\nlogger = "log"\ncolumn = "t"\n'


def plant_site(folder, more="", period=1):
    crs = ground_crs(GOLDEN.latitude, GOLDEN.longitude)
    ring = [to_degrees(crs, *spot)[::-1] for spot in ((-200, -200), (200, -200), (0, 200))]
    polygon = (
        f'{{"type": "Polygon", "coordinates": [{[list(map(float, p)) for p in ring * 2][:4]}]}}'
    )
    feature = f'{{"type": "Feature", "properties": {{"id": "field"}}, "geometry": {polygon}}}'
    (folder / "areas.geojson").write_text(feature)
    text = STATION.replace("1829", '1829\nareas = "areas.geojson"')
    return write_site(folder, text.replace("period = 1\n", f"period = {period}\n") + BLOCK + more)


@pytest.mark.parametrize("thermometer", [None, "air", "module"])
def test_under_an_even_sky_power_is_that_of_pvlibs_model_chain(tmp_path, thermometer):
    times = pd.date_range("2021-06-15 12:30Z", "2021-06-16 01:30Z", freq="10min", name="time")
    suns, random = [sun_at(GOLDEN, time.timestamp()) for time in times], np.random.default_rng(0)
    cos_zenith = np.array([sun.cos_zenith for sun in suns])
    dni = 1000 * cos_zenith**0.3 * random.choice([0, 0.4, 1], len(times))
    dhi = cos_zenith * random.uniform(120, 300, len(times))
    sky = pd.DataFrame({"dni": dni, "dhi": dhi, "ghi": dni * cos_zenith + dhi}, times)
    log = sky.assign(GHI=sky.ghi, t=random.uniform(-5, 45, len(times)))
    log.to_csv(tmp_path / "log.csv")
    more = f'{THERMOMETER}of = "{thermometer}"\n' if thermometer else ""
    more += sensor("dni", "dni") + sensor("dhi", "dhi") + "\n[nowcasts]\nhorizon = 0\n"
    replay(plant_site(tmp_path, more, 600), tmp_path / "out", workers=1)

    chain = model_chain(GOLDEN)
    known = {None: {}, "air": {"temp_air": log.t}, "module": {"module_temperature": log.t}}
    chain.run_model(sky.assign(**known[thermometer]))
    if thermometer == "module":
        poa = chain.results.total_irrad.assign(module_temperature=log.t)
        chain.run_model_from_poa(poa)
    power = read_table(tmp_path / "out", "power").pivot(
        index="time", columns="point", values="value"
    )
    assert power.b1.to_numpy() == pytest.approx(chain.results.ac.to_numpy(), rel=0.005)
    assert power.farm.equals(power.b1)
    assert thermometer == "module" or power.b1.max() == AC


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('area = "field"', 'area = "feld"', 'block "b1": area: areas.geojson has no "feld"'),
        ('plane = "tracker"', 'plane = "roof"', 'block "b1": plane: no [[plane]] is "roof"'),
        ('id = "tracker"', 'id = "tracker"\ntilt = 20', "either tilt and azimuth, or a tracker"),
        (f"ac = {AC}", "ac = 5000", "dc is 1200 times ac. Give both in W."),
        ('plant = "farm"', 'plant = "b1"', '"b1" is the id of a block'),
        ('plant = "farm"', 'thermometer = "t"', 'no [[thermometer]] is "t"'),
        ('quantity = "ghi"', 'quantity = "power"', 'block goes with quantity = "power"'),
        ('quantity = "ghi"', 'quantity = "power"\nblock = "b2"', 'or plant is "b2"'),
        ("gcr", "grc", "grc is not a known key. Did you mean gcr?"),
        ("[[plane]]", "[nowcasts]\nquantiles = [5, 95]\n[[plane]]", "less than or equal to 0.999"),
    ],
)
def test_a_wrong_plant_is_named(tmp_path, old, new, words):
    site = plant_site(tmp_path)
    site.write_text(site.read_text().replace(old, new))
    with pytest.raises(UsageError) as caught:
        load_site(site)
    assert words in str(caught.value)


@pytest.mark.services
def test_check_knows_a_meter_in_kilowatts(tmp_path):
    times = pd.date_range("2021-06-15 18:00Z", periods=30, freq="60s", name="time")
    pd.DataFrame({"GHI": 900 + np.arange(30), "m": 4000.0 + np.arange(30)}, times).to_csv(
        tmp_path / "log.csv"
    )
    for scale, status in ((1, 1), (1000, 0)):
        meter = sensor("m", "power", extra=f'block = "farm"\nscale = {scale}')
        done = sunfield("check", plant_site(tmp_path, meter, 60), cwd=tmp_path)
        assert ("so that its readings are in W" in done.stdout + done.stderr) == bool(status)
        assert status or done.returncode == 0, done.stderr


def test_the_plants_power_now_and_ahead(plant_out):
    begin = to_datetime(START)
    power = read_table(plant_out, "power", start=begin)
    now = power.query("source == 'shadow' and lead == 0")
    now = now.pivot(index="time", columns="point", values="value")
    true = true_power(PLACE, WITH_PLANT.weather, WITH_PLANT.ticks)[now.columns]
    assert (np.sqrt(np.square(now - true).mean()) / true.mean()).max() < 0.03

    ahead = power.query("source == 'fused'").set_index(["time", "lead", "point"])
    assert ((ahead.low <= ahead.value) & (ahead.value <= ahead.high)).all()
    by_point = ahead.value.unstack()
    assert by_point.plant.to_numpy() == pytest.approx(by_point.west + by_point.east)
    quantiles = read_table(plant_out, "quantiles", start=begin).query("quantity == 'power'")
    assert quantiles.groupby("point").value.max().le([AC, 2 * AC, AC]).all()
    ramps = read_table(plant_out, "power_ramps", start=begin).query("point == 'plant'")
    assert sorted(set(ramps["drop"])) == [0.2 * AC, 0.5 * AC, AC]
    assert ramps.probability.between(0, 1).all()

    scores = (
        summarise(plant_out, start=begin).query("point == 'meter'").set_index(["source", "lead"])
    )
    assert scores.rmse_instants_percent["shadow", 0] < 3
    assert scores.skill["fused", 60] > 0.2
    samples = read_table(plant_out, "samples", start=begin).query("sensor == 'meter'")
    assert samples.value.to_numpy() == pytest.approx(true.plant.to_numpy(), rel=1e-6)
    assert (set(samples.quantity), set(samples["flags"])) == ({"power"}, {0})


def test_a_metered_blocks_nowcast_begins_at_its_meters_reading(tmp_path):
    times = pd.date_range("2021-06-15 16:00Z", periods=3, freq="min", name="time")
    power = AC * np.array([0.5, 0.3, 0.4])
    pd.DataFrame({"GHI": [500, 300, 400], "meter": power}, times).to_csv(tmp_path / "log.csv")
    more = sensor("meter", "power", 0, 0, extra='block = "b1"') + COARSE_NOWCASTS
    replay(plant_site(tmp_path, more, 60), out := tmp_path / "out", workers=1)
    now = read_table(out, "power").query("source == 'fused' and lead == 0 and point == 'b1'")
    assert now.value.to_numpy() == pytest.approx(power, rel=1e-4)


def test_a_plants_combiners_are_a_sensor_network(tmp_path):
    times = pd.date_range("2021-06-15 16:00Z", periods=480, freq="2s", name="time")
    weather = Weather(int(times[0].timestamp()), 0.4)
    spots = {f"c{k}": (130 * (k % 4) - 195, 130 * (k // 4) - 195) for k in range(16)}
    suns, where = (
        [sun_at(GOLDEN, time.timestamp()) for time in times],
        np.array([[*spots.values()]]),
    )
    light = [weather.light(t.timestamp(), sun, where) for t, sun in zip(times, suns, strict=True)]
    log, more, (dni, dhi) = {}, "", np.array(light)[:, :, 0].transpose(1, 2, 0)
    ghi = dni * [sun.cos_zenith for sun in suns] + dhi
    for k, (name, spot) in enumerate(spots.items()):
        sky = pd.DataFrame({"dni": dni[k], "dhi": dhi[k], "ghi": ghi[k]}, times)
        log[name] = model_chain(GOLDEN, 1e5).run_model(sky).results.dc
        more += sensor(name, "power", *spot, extra='block = "b1"\ndc = 1e5')
    log["c0"].iloc[300] *= 1000
    pd.DataFrame(log).assign(GHI=ghi[5]).to_csv(tmp_path / "log.csv")
    grid = "size = 800\nresolution = 40\n"
    more += f"\n[maps]\n{grid}\n[nowcasts]\n{grid}period = 15\nstep = 15\nhorizon = 30\n"
    site = plant_site(tmp_path, more, 2)
    site.write_text(
        site.read_text().replace('column = "GHI"', 'column = "GHI"\nrole = "validation"')
    )
    replay(site, out := tmp_path / "out", workers=1)

    motion = read_table(out, "motion").dropna(subset="u")
    assert np.hypot(motion.u - 7, motion.v - 3).median() < 1.5
    points = read_table(out, "points").query("source == 'network' and lead == 0")
    found = points.query("point == 'c5' and quantity == 'ghi'").set_index("time").value
    errors = (found - pd.Series(ghi[5], times)).dropna()
    assert errors.abs().median() < 0.06 * ghi[5].mean()
    scores = summarise(out, start=times[150]).query("source == 'fused' and quantity == 'power'")
    assert (scores.groupby("lead").skill.median() > 0.15).all()
    assert read_table(out, "power").query("source == 'fused'").value.between(0, AC).all()
    samples = read_table(out, "samples")
    wrong = samples[samples["flags"] & SampleFlag.IMPOSSIBLE.value > 0]
    assert (wrong.sensor.tolist(), wrong.time.tolist()) == (["c0"], [times[300]])
    assert "ghi-from-power" in read_table(out, "ticks").fallbacks.iloc[-1]
    replay(site, tmp_path / "alone", workers=1, samples_only=True)
    assert_same_rows(out, tmp_path / "alone", ["samples"])


@pytest.mark.parametrize("method", ["default", "paper"])
def test_power_becomes_ghi_by_the_methods_own_transposition(tmp_path, method):
    site = plant_site(tmp_path, sensor("m", "power", extra='block = "b1"'))
    model, time = load_site(site, method), int(pd.Timestamp("2021-06-15 15:00Z").timestamp())
    readings = [Readings("log", ("ghi", "m"), np.array([time * 10**6]), np.array([[np.nan, 2e6]]))]
    fresh = RadiometryState.fresh(model.site, time)
    ghi = {
        one: measure_conditions(fresh, model.site, model.sensors, time, readings, one)[2].ghi
        for one in ("perez-driesse", "skartveit-olseth")
    }
    assert abs(np.subtract(*ghi.values())) > 2
    library = LibraryStore(Store(tmp_path / "out"), model).open([])
    products = step(
        model, library, State.fresh(model, library, time), Tick(time, readings=readings)
    )
    assert products[1].rows["ticks"][0]["ghi"].to_pylist() == [
        pytest.approx(ghi[model.transposition])
    ]
