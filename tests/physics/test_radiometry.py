import numpy as np
import pandas as pd
import pvlib
import pytest

from sunfield.connectors.site.site_file import load_site
from sunfield.physics.radiometry.clearsky import ClearSky, Turbidity, ineichen, linke_turbidity
from sunfield.physics.radiometry.conditions import RadiometryState, measure_conditions, screen_ticks
from sunfield.physics.radiometry.sun import Sun, sun_at
from sunfield.physics.radiometry.transposition import (
    decompose,
    global_tilted,
    skartveit_olseth,
    sky_diffuse,
)
from sunfield.physics.validation.baselines import dirint
from sunfield.schemas.flags import SampleFlag
from sunfield.schemas.inputs import Readings
from sunfield.schemas.site import Place, Plane
from sunfield.simulation.site import PLACE, START

from sites import STATION, sensor, write_site

GOLDEN = Place(id="golden", latitude=39.742476, longitude=-105.1786, altitude=1830)
NOON = int(pd.Timestamp("2021-06-15 19:00Z").timestamp())
SECONDS = np.arange(-7, 1193)
HIGH = Sun(180, 60, 1367)


def test_the_sun_stands_where_nrel_says():
    """The worked example of Reda and Andreas 2004."""
    sun = sun_at(GOLDEN, pd.Timestamp("2003-10-17 12:30:30-07:00").timestamp())
    assert (sun.azimuth, 90 - sun.elevation) == pytest.approx((194.34024, 50.11162), abs=0.002)


def test_the_clear_sky_is_pvlibs_and_turbidity_inverts_it():
    air_mass = pvlib.atmosphere.get_relative_airmass(30) * pvlib.atmosphere.alt2pres(500) / 101325
    expected = pvlib.clearsky.ineichen(30, air_mass, 3.4, 500, 1367)
    assert vars(ineichen(HIGH, 500, 3.4)) == pytest.approx(
        {k: float(v) for k, v in expected.items()}
    )
    assert linke_turbidity(float(expected["dni"]), HIGH, 500) == pytest.approx(3.4)


def test_skartveit_olseth_by_hand():
    wall = Plane(id="wall", tilt=90, azimuth=180)
    overcast, clear = skartveit_olseth(np.array([0, 683.5]), np.array([200, 100]), wall, HIGH)
    assert overcast == pytest.approx(200 * 0.7 / 2)
    assert clear == pytest.approx(100 * (0.5 * 0.5 / 0.8660254 + 0.5 / 2))


@pytest.mark.parametrize("model", ["perez", "perez-driesse", "haydavies", "klucher", "isotropic"])
def test_gti_is_pvlibs(model):
    plane, dni, dhi = Plane(id="p", tilt=35, azimuth=220), np.array([700.0]), np.array([150.0])
    ghi = dni * HIGH.cos_zenith + dhi
    ours = global_tilted(dni, ghi, sky_diffuse(dni, dhi, plane, HIGH, model), plane, HIGH, 0.25)
    theirs = pvlib.irradiance.get_total_irradiance(
        35, 220, 30, 180, dni, ghi, dhi, dni_extra=1367, albedo=0.25, model=model
    )
    assert ours == pytest.approx(theirs["poa_global"])


def test_decomposition_keeps_ghi_and_gives_cloud_edge_light_to_the_sky():
    clear, ghi = ineichen(HIGH, 0, 3), np.array([150.0, 600, 1300])
    dni, dhi = decompose(ghi, HIGH, clear)
    assert dni * HIGH.cos_zenith + dhi == pytest.approx(ghi)
    assert dni[0] < 5 < dni[1] < dni[2] == pytest.approx(1.1 * clear.dni)


@pytest.mark.parametrize("elevation", [2, 3.3, 10, 45, 89])
def test_decomposition_is_pvlibs_erbs(elevation):
    sun, ghi = Sun(180, elevation, pvlib.irradiance.get_extra_radiation(100)), np.arange(1400.0)
    expected = pvlib.irradiance.erbs(ghi, 90 - elevation, 100)
    dni, dhi = decompose(ghi, sun, ClearSky(dni=np.inf, ghi=np.inf, dhi=0))
    assert dhi == pytest.approx(expected["dhi"], abs=0.01)
    assert dni == pytest.approx(expected["dni"], abs=0.2)


def run(tmp_path, extra, turbidity=None, **columns):
    """Twenty minutes of readings: the flags by sensor and second, and each tick's conditions."""
    model = load_site(write_site(tmp_path, STATION + extra))
    values = np.column_stack(list(columns.values())).astype(np.float32)
    readings = Readings("log", tuple(columns), (NOON + SECONDS) * 10**6, values)
    state, flags, conditions = RadiometryState.fresh(model.site, NOON, turbidity), [], []
    for k in range(len(SECONDS) // 15):
        part = [readings.rows(slice(15 * k, 15 * k + 15))]
        state, screened, now = measure_conditions(
            state, model.site, model.sensors, NOON + 15 * k, part
        )
        flags.append(screened.flags.reshape(15, -1))
        conditions.append(now)
    fresh = RadiometryState.fresh(model.site, NOON).quality
    at_once = screen_ticks(fresh, model.site, model.sensors, [readings])[2]
    assert at_once.tolist() == np.vstack(flags).ravel().tolist()
    return dict(zip(model.sensors.ids, np.vstack(flags).T, strict=True)), conditions


def clear_day(turbidity=3.0):
    skies = [vars(ineichen(sun_at(GOLDEN, NOON + s), 1829, turbidity)) for s in SECONDS]
    noise = np.random.default_rng(0).normal(0, 0.4, (len(SECONDS), 3))
    return {
        name: column.to_numpy().copy() for name, column in (pd.DataFrame(skies) + noise).items()
    }


def between(first, last):
    return (first <= SECONDS) & (last > SECONDS)


THREE = sensor("dni", "dni") + sensor("dhi", "dhi")


def test_limits_and_gaps_are_flagged_reading_by_reading(tmp_path):
    ghi = clear_day()["ghi"]
    ghi[[10, 20, 30, 40, 50]] = 2500, 1700, -3, -9, np.nan
    flags = run(tmp_path, "", ghi=ghi)[0]["ghi"]
    both = SampleFlag.IMPOSSIBLE | SampleFlag.RARE
    expected = {
        10: both,
        20: SampleFlag.RARE,
        30: SampleFlag.RARE,
        40: both,
        50: SampleFlag.MISSING,
    }
    assert {k: flags[k] for k in np.flatnonzero(flags)} == expected


def test_a_tracker_that_slips_fails_the_three_component_test(tmp_path):
    day = clear_day()
    day["dni"][between(293, 593)] *= 0.6
    flags, conditions = run(tmp_path, THREE, **day)
    for name in day:
        assert ((flags[name] == SampleFlag.INCONSISTENT) == between(293, 593)).all()
    assert np.isnan(conditions[30].dni)


def test_a_faulty_validation_sensor_does_not_taint_the_inputs(tmp_path):
    day = clear_day()
    day["dni"] *= 0.6
    flags, _ = run(tmp_path, sensor("dni", "dni", role="validation") + sensor("dhi", "dhi"), **day)
    assert flags["dni"].all()
    assert not flags["ghi"].any()
    assert not flags["dhi"].any()


def test_a_stuck_sensor_is_flagged_but_zero_dni_under_cloud_is_not(tmp_path):
    day = clear_day()
    day["ghi"][between(300, 698)] = 987.6
    flags, _ = run(tmp_path, sensor("dni", "dni"), ghi=day["ghi"], dni=0 * day["dni"])
    assert (flags["ghi"][between(400, 698)] == SampleFlag.STUCK).all()
    assert not flags["ghi"][~between(380, 698)].any()
    assert not flags["dni"].any()


def test_an_obstructed_pyranometer_is_told_from_a_passing_shadow(tmp_path):
    spots = {"a": (60, 0), "b": (-60, 0), "c": (0, 60), "d": (0, -60), "e": (120, 0)}
    clear = clear_day()["ghi"]
    columns = {
        name: clear * np.where(between(100 + east / 5, 200 + east / 5), 0.3, 1)
        for name, (east, _) in {"ghi": (0, 0), **spots}.items()
    }
    columns["ghi"][between(500, 800)] *= 0.6
    extra = "".join(sensor(name, "ghi", *spot) for name, spot in spots.items())
    flags, _ = run(tmp_path, extra, **columns)
    assert (flags["ghi"][between(560, 800)] == SampleFlag.OBSTRUCTED).all()
    assert not flags.pop("ghi")[~between(490, 870)].any()
    assert not np.any(list(flags.values()))


@pytest.mark.parametrize("cloud", ["thick", "thin and even", "thin and streaky"])
def test_turbidity_is_learnt_from_dni_and_ignores_cloud(tmp_path, cloud):
    dni = clear_day(turbidity=4.2)["dni"]
    dimming = {
        "thick": 0,
        "thin and even": 0.8,
        "thin and streaky": 0.96 + 0.025 * np.sin(SECONDS / 9),
    }
    dni *= np.where(between(300, 1300), dimming[cloud], 1)
    ghi = np.full(len(SECONDS), np.nan)
    _, conditions = run(tmp_path, sensor("dni", "dni"), Turbidity(2.5), ghi=ghi, dni=dni)
    assert conditions[1].turbidity.value == 2.5
    assert conditions[6].turbidity.value == pytest.approx(4.2, abs=0.02)
    assert conditions[-1].turbidity.value == pytest.approx(4.2, abs=0.02)


def test_any_two_components_give_the_third_and_ghi_alone_is_decomposed(tmp_path):
    day = clear_day()
    now = run(tmp_path, sensor("dhi", "dhi"), ghi=day["ghi"], dhi=day["dhi"])[1][0]
    assert now.dni == pytest.approx(day["dni"][7], abs=3)
    assert now.has_dhi
    now = run(tmp_path, "", ghi=day["ghi"])[1][0]
    assert now.decomposed
    assert now.dni == pytest.approx(day["dni"][7], rel=0.12)


def test_dirint_is_pvlibs(site):
    model, rng = load_site(site), np.random.default_rng(0)
    pressure = pvlib.atmosphere.alt2pres(PLACE.altitude)
    for _ in range(60):
        times = START + int(rng.uniform(-3, 7) * 3600) + 30 * np.arange(rng.integers(1, 4))
        suns = [sun_at(PLACE, time) for time in times]
        ghi = (
            rng.uniform(100, 1000)
            * rng.uniform(0.7, 1.1, len(times))
            * [s.cos_zenith for s in suns]
        )
        index = pd.to_datetime(times, unit="s", utc=True)
        zenith = pd.Series([90 - sun.elevation for sun in suns], index)
        theirs = pvlib.irradiance.dirint(
            pd.Series(ghi, index), zenith, index, pressure, len(times) > 1
        )
        assert dirint(model, [*zip(times, ghi, strict=True)]) == pytest.approx(theirs.iloc[-1])
