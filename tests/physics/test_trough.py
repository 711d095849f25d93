"""A trough field's parts against values from outside, and its controllers under made-up skies."""

from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

from sunfield.physics.trough.controllers import BY_NAME
from sunfield.physics.trough.field import Field
from sunfield.physics.trough.hydraulics import flow_shares, resistance
from sunfield.physics.trough.layout import collector_ends, pyrheliometer_places
from sunfield.physics.trough.observation import Memory, Observation, SeenMap, SeenNowcast
from sunfield.physics.trough.oil import oil_named
from sunfield.physics.trough.optics import effective_share
from sunfield.physics.trough.revenue import revenue
from sunfield.physics.trough.simulation import Stretch, simulate
from sunfield.physics.trough.transport import advance, even_state
from sunfield.physics.trough.tuning import TUNED
from sunfield.physics.trough.variability import CLASSES, variability_classes
from sunfield.physics.trough.weather import Products, Sunshine
from sunfield.schemas.errors import SunfieldError
from sunfield.schemas.site import Place
from sunfield.schemas.trough import Trough
from sunfield.schemas.trough_table import CONTROLLERS

from trough_sam import steady_loop

PLACE = Place(id="posadas", latitude=37.75, longitude=0, altitude=100)
NOON = 1434888000  # 21 June 2015
SECTIONS = [{"east": 20, "north": 0, "loops": 12}, {"east": -300, "north": 0, "loops": 5}]
SAM = [
    (38.47, 189.08, 900, 291.41, 6.07, 1507.79),
    (70.77, 254.75, 900, 292.65, 8.14, 1997.05),
    (38.08, 189.28, 500, 288.19, 3.14, 798.91),
    (15.56, 204.87, 950, 293.11, 8.67, 2121.40),
    (58.18, 276.42, 650, 291.23, 5.87, 1462.33),
    (52.84, 193.87, 900, 289.00, 4.19, 1061.35),
]
"""From benchmarks/trough_sam.py with PySAM 7.1.1: zenith, azimuth, DNI, inlet, flow and kW."""


@pytest.fixture(scope="module")
def field():
    return Field(Trough(section=SECTIONS), oil_named("TVP1"))


def run(field, controller, dni_at, start=NOON, minutes=60, seen_until=np.inf):
    """Under `dni_at(seconds since the start, metres east)`, with true maps and nowcasts."""
    times, leads = start + np.arange(0, 60 * minutes + 1, 15), np.arange(0, 601, 60)
    east = collector_ends(field.trough, np.zeros(2))[:, :, 0, 0]

    def true(seconds, places=east):
        values = dni_at(np.reshape(seconds - start, seconds.shape + (1,) * places.ndim), places)
        return np.float32(np.broadcast_to(values, seconds.shape + places.shape))

    sensors = true(times, pyrheliometer_places(field.trough, np.zeros(2))[:, 0])
    sunshine = Sunshine(times, true(times), sensors, np.zeros(len(times), np.uint8))
    seen = times[times - start < seen_until]
    classes = variability_classes(times, sunshine.dni.reshape(len(times), -1) / 900)
    ahead = np.stack([true(seen[::4, None] + leads)] * 3, axis=2)
    products = Products(15, seen, true(seen), classes, 60, seen[::4], leads, ahead)
    return simulate(field, controller, Stretch(field, PLACE, times), sunshine, products)


def clouds(seconds, east):
    """Bands of shade that cross the field at 3 m/s."""
    phase = (east - 3 * seconds) / 300
    return 900 * np.clip(0.7 + 2 * np.sin(phase) + np.sin(2.3 * phase), 0, 1)


def test_the_default_field_is_la_africana_and_fits_the_default_maps():
    trough = Trough()
    ends = collector_ends(trough, np.zeros(2))
    assert ends.shape == (4, 168, 2, 2)
    assert 4 * 168 * trough.collector.aperture_area == 549_360
    assert np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=-1) == pytest.approx(150)
    assert np.linalg.norm(ends[1:, :, 0] - ends[:-1, :, 1], axis=-1).max() == pytest.approx(17.2)
    assert len(np.unique(ends.mean(axis=2).reshape(-1, 2), axis=0)) == 672
    assert np.abs(ends).max() < 1000


def test_a_field_turns_clockwise_about_its_power_block():
    trough = Trough(axis_azimuth=90, pyrheliometers=[(0, 100)])
    assert pyrheliometer_places(trough, np.array([5, 7]))[0] == pytest.approx([105, 7])
    assert np.ptp(collector_ends(trough, np.zeros(2))[0, 0], axis=0) == pytest.approx([150, 0])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"outlet_temperature": 300}, "20 K above inlet_temperature"),
        ({"outlet_temperature": 398}, "5 K above outlet_temperature"),
        ({"fluid": "T66"}, "known only up to 380"),
        ({"collectors_per_loop": 3}, "must be even"),
        ({"latitude": 37}, "or neither"),
        ({"min_flow": 20}, "below max_flow"),
        ({"collector": {"length": 100}}, "Give all three"),
        ({"collectors_per_loop": 6}, "sections 1 and 3 overlap"),
    ],
)
def test_a_field_that_cannot_be_built_is_refused(keys, words):
    with pytest.raises(ValidationError, match=words):
        Trough(**keys)


def test_the_optics_lose_by_incidence_at_the_ends_and_to_the_next_row():
    zenith, azimuth = np.array([[0, 180], [50, 90], [80, 90], [50.6845, 180], [95, 90]]).T
    share = effective_share(Trough(), zenith, azimuth)
    assert share[:3] == pytest.approx([1, 1, np.cos(np.radians(80)) * 17.2 / 5.75])
    assert share[3] == pytest.approx(0.6336 * 0.8529 * 0.9881, rel=1e-3)  # SAM's three factors.
    assert share[4] == 0
    across = effective_share(Trough(axis_azimuth=90), zenith, azimuth)
    assert across[3] == pytest.approx(1)


def test_revenue_and_penalties_are_the_thesiss():
    heat, outlet = np.full((3, 2), 40.0), np.repeat([[393.0], [373], [398]], 2, axis=1)
    found = revenue(Trough(), np.full(3, 100.0), np.full(3, 5.0), heat, outlet)
    price, engine = 0.25 * 192.5, (1 - (303.15 / 646.15) ** 0.5) / (1 - (303.15 / 666.15) ** 0.5)
    assert found["storage_penalty"] == pytest.approx([0, 80 * price * 0.2 * 0.33, 0])
    assert found["power_block_penalty"] == pytest.approx([0, 80 * price * (1 - engine), 0])
    assert found["defocus_penalty"] == pytest.approx(5 * price)
    assert found["loss_penalty"] == pytest.approx(15 * price)
    theoretical = found.pop("theoretical_revenue")
    assert theoretical == pytest.approx(100 * price)
    assert sum(found.values()) == pytest.approx(theoretical)


def test_each_sky_has_its_class_and_no_later_map_changes_it():
    times, ones = np.arange(0, 1200, 15), np.ones((80, 10))
    waves = np.sin(times / 40)[:, None]
    parts = [ones * (np.arange(10) >= shaded) for shaded in (3, 7)]
    skies = [ones, ones + 0.09 * waves, ones / 2, ones / 2 + 0.2 * waves, *parts, ones / 20]
    assert [variability_classes(times, sky)[-1] for sky in skies] == [*CLASSES] == [*TUNED.classes]
    turning = np.where(times[:, None] < 600, ones, ones / 20)
    assert set(variability_classes(times, turning)[:40]) == {"sunny"}


def test_a_product_is_seen_only_after_its_time_and_not_for_long():
    times, leads = np.array([600, 660]), np.array([0, 300])
    products = Products(15, times, times, np.array(CLASSES), 60, times, leads, times)
    seen = {now: products.map_at(now) for now in (600, 615, 660, 675, 795, 810)}
    assert [one and one.time for one in seen.values()] == [None, 600, 600, 660, 660, None]
    assert products.nowcast_at(660).valid_times.tolist() == [600, 900]
    assert products.nowcast_at(810) is None


def test_a_short_gap_in_the_maps_is_bridged_and_a_long_one_is_not():
    times = np.array([10, 40, 160, 400, 900, 960])
    sunshine = Sunshine(times, np.float32(times), np.float32(times), times)
    assert [(one[0], one[-1]) for one in sunshine.stretches(10)] == [(15, 150), (900, 960)]
    assert sunshine.at(100) == pytest.approx((100, 100))


@pytest.mark.services
class TestTheFieldInTime:
    """CoolProp takes seconds to load, and the solver to compile."""

    def test_the_oil_and_its_friction(self, field):
        assert field.oil.density_at(393) == pytest.approx(704.75, rel=1e-3)
        assert field.oil.enthalpy(393) - field.oil.enthalpy(293) == pytest.approx(243e3, rel=0.01)
        dynamic = (8 / field.bore) ** 2 / (2 * field.oil.density_at(343))
        drop = resistance(field.oil, np.array(343), 8, 0.066) * 8**2
        assert drop * 0.066 / dynamic == pytest.approx(0.0184, rel=0.02)  # Moody's chart.

    @pytest.mark.parametrize("row", SAM)
    def test_a_loops_heat_is_within_3_percent_of_sams(self, row):
        assert steady_loop(*row[:-1]) == pytest.approx(row[-1], rel=0.03)

    def test_loops_share_evenly_by_design_and_a_cold_one_takes_more(self, field):
        state, means = even_state(field, 293, 393, field.design_flow), np.full(field.shape, 343.0)
        _, even = flow_shares(field, means, state.cold, state.hot, state.flow)
        assert even == pytest.approx(1 / 17)
        means[:, 3] = 293
        pipes, shares = flow_shares(field, means, state.cold, state.hot, state.flow)
        assert (shares.sum(), pipes[0]) == pytest.approx((1, 1))
        assert 1.02 < shares[3] / shares[2] < (824.5 / 768) ** 0.5

    def test_a_front_crosses_a_loop_as_fast_as_its_heat_capacity_allows(self, field):
        state, dark = even_state(field, 293, 293, 5), np.zeros(field.shape)
        state.receivers[:4] += 20
        ends = []
        for _ in range(40):
            state, _ = advance(field, state, 5, dark, dark)
            ends.append(state.ends[-1, 0])
        steel_and_oil = 1850 + 825 * 2295 * np.pi / 4 * 0.066**2
        assert 15 * (np.argmax(ends) + 1) == pytest.approx(575 * steel_and_oil / (5 * 2295), abs=20)

    def test_too_little_flow_defocuses_and_the_oil_stays_within_its_limit(self, field):
        state, sun = even_state(field, 293, 393, 3), np.full(field.shape, 900.0)
        for _ in range(200):
            state, energies = advance(field, state, 3, sun, sun)
            assert state.hottest.max() < 402
        assert 0.55 < energies.defocused / energies.available < 0.65
        assert state.focus[0].min() > 0.99 > 0.2 > state.focus[-1].max()

    @pytest.mark.parametrize("controller", CONTROLLERS)
    def test_energy_balances_and_halved_steps_give_the_same_revenue(self, field, controller):
        found = run(field, controller, clouds, minutes=90)
        spent = sum(found[name].sum() for name in ("defocused", "heat_loss", "heat", "stored"))
        assert found["defocused"].sum() > 0
        assert spent == pytest.approx(found["available"].sum(), rel=1e-3)
        finer = run(replace(field, refinement=2), controller, clouds, minutes=90)
        # The run is cut off under clouds, so the heat that is then in the field counts too.
        coarse, fine = ((one["revenue"] + one["stored_value"]).sum() for one in (found, finer))
        assert fine == pytest.approx(coarse, rel=1e-3)

    @pytest.mark.parametrize("controller", CONTROLLERS)
    def test_a_cold_field_warms_up_at_dawn_and_then_holds_its_outlet(self, field, controller):
        found = run(field, controller, lambda *_: 800, NOON - 24_300, minutes=180)
        assert found["outlet"][0] < 151
        assert np.abs(found["heat"][:10]).max() < 1e-6
        assert found["outlet"][-30:] == pytest.approx(392, abs=3)
        assert found["defocused"][-30:].sum() < 0.005 * found["available"][-30:].sum()
        spent = sum(found[name].sum() for name in ("defocused", "heat_loss", "heat", "stored"))
        assert spent == pytest.approx(found["available"].sum(), rel=1e-3)

    def test_a_field_whose_oil_would_flow_backwards_is_refused(self, field):
        keys = {"min_flow": 0.5, "collectors_per_loop": 16, "receiver": {"heat_loss_factor": 10}}
        with pytest.raises(SunfieldError, match="Raise min_flow"):
            run(Field(Trough(section=SECTIONS, **keys), field.oil), "usual", clouds, minutes=30)

    def test_an_overcast_sky_earns_nothing(self, field):
        found = run(field, "nowcast", lambda *_: 0)
        assert abs(found["revenue"].sum()) < 1e-3
        assert found["outlet"][-1] < 280

    def test_a_true_nowcast_earns_more_than_the_pyrheliometers(self, field):
        usual, ahead = (run(field, name, clouds, minutes=120) for name in ("usual", "nowcast"))
        worth = [found["revenue"].sum() + found["stored_value"].sum() for found in (usual, ahead)]
        assert worth[1] > 1.01 * worth[0]

    def test_without_products_each_controller_is_the_usual_one_and_says_so(self, field):
        found = [run(field, name, clouds, minutes=10, seen_until=0) for name in CONTROLLERS]
        assert [one["fallback"].sum() for one in found] == [0, 600, 600]
        assert all((one["flow"] == found[0]["flow"]).all() for one in found)
        late = run(field, "nowcast", clouds, minutes=10, seen_until=200)["fallback"]
        assert (late[1:5].sum(), late[6:].sum()) == (0, 240)

    def test_the_flow_follows_the_nowcast_and_its_interval(self, field):
        def flow(low, value, high):
            ends, ones = np.linspace(318, 393, 4)[:, None], np.ones(field.shape)
            ahead = np.ones((9, 1, 1, 1)) * np.reshape([low, value, high], (3, 1, 1)) * ones
            products = SeenMap(0, 600 * ones, "veiled"), SeenNowcast(np.arange(0, 540, 60), ahead)
            seen, memory = (
                Observation(15, 293, ends * ones, ones, 5.5, ones[0], 1, *products),
                Memory(),
            )
            for _ in range(8):
                memory, command = BY_NAME["nowcast"](TUNED, field, Memory(plan=memory.plan), seen)
            return command.flow

        assert flow(100, 100, 100) < flow(600, 600, 600) < flow(900, 900, 900)
        assert flow(600, 600, 600) < flow(300, 600, 900)
