"""The interface of a source: what a plug-in may give, and what becomes of one that fails."""

import pickle
import threading
from dataclasses import dataclass, replace

import numpy as np
import pytest

from sunfield.connectors.output.library import LibraryStore
from sunfield.physics.loop import containment
from sunfield.physics.loop import step as loop
from sunfield.physics.loop.state import State, pack, unpack
from sunfield.physics.loop.tick import Tick
from sunfield.physics.sources import Estimate, Forecast, Motion, Source
from sunfield.physics.sources.network import Network
from sunfield.products.notebook import site_from_dict
from sunfield.products.notebook.memory_store import MemoryStore
from sunfield.schemas.errors import Unavailable, UsageError
from sunfield.schemas.flags import CellFlag
from sunfield.schemas.inputs import Readings
from sunfield.simulation.site import START

from plug_ins import STATION, Counter, Given, run, true_ghi

pytestmark = pytest.mark.filterwarnings("ignore:the code of")


def values(results, source, point="ghi", quantity="ghi", lead=0):
    points = results.table("points")
    own = (points.source == source) & (points.point == point) & (points.quantity == quantity)
    return points[own & (points.lead == lead)].value.to_numpy()


def steps(model, minutes, state=None, step=loop.step):
    library, made = LibraryStore(MemoryStore(), model).open([]), []
    state = state or State.fresh(model, library, START)
    for time in (START + 60 * minute for minute in minutes):
        ghi = Readings("log", ("ghi",), np.array([time * 10**6]), np.float32([[true_ghi(time)]]))
        state, products = step(model, library, state, Tick(time, readings=(ghi,)))
        made.append(products)
    return state, made


def test_a_source_that_knows_the_future_earns_its_weight_beside_one_of_noise():
    def oracle(inputs):
        return Forecast(ghi=true_ghi(inputs.time + np.array(inputs.leads)))

    def noise(inputs):
        return Forecast(ghi=np.random.default_rng(inputs.time).uniform(0, 1000, 3))

    def error(*sources):
        results = run(*sources, minutes=40)
        rows = results.table("comparisons").query("point == 'east' and lead == 60")
        late = rows[rows.time > rows.time.median()]
        assert set(results.table("metrics").source) >= {"fused", *(one.name for one in sources)}
        return ((late.value - late.observed) ** 2).groupby(late.source).mean() ** 0.5

    alone, helped = error(), error(Given("oracle", ahead=oracle), Given("noise", ahead=noise))
    assert helped["oracle"] < 1
    assert helped["fused"] < alone["fused"] / 2 < helped["noise"] / 2


@pytest.mark.parametrize("maps", [False, True])
def test_values_at_points_stay_what_they_are_and_unknown_ones_stay_null(maps):
    source = Given(
        "mine",
        lambda inputs: Estimate(ghi=[np.nan, 500], motion=Motion(3, 4, 1), findings=["it is late"]),
        lambda inputs: Forecast(ghi=[[1, 2], [np.nan, 610], [420, 430]], dni=[0, 300, 100]),
    )
    results = run(source, *[Given("other", maps=True)] * maps)
    assert not results.failures
    assert values(results, "mine", "east") == pytest.approx([500] * 4)
    assert values(results, "mine", "east", lead=60) == pytest.approx([610] * 4, abs=1)
    assert values(results, "mine", "east", "dni", 60) == pytest.approx([300] * 4, abs=1)
    assert values(results, "mine", lead=120) == pytest.approx([420] * 4, abs=1)
    assert np.isnan([values(results, "mine"), values(results, "mine", lead=60)]).all()
    ahead = results.table("points").query("source == 'mine' and point == 'east' and lead > 0")
    assert (ahead.low <= ahead.high).all()
    assert results.table("motion").speed.tolist() == [5] * 4
    assert results.table("ticks").findings[0].tolist() == ['source "mine": it is late']
    assert len(results.table("comparisons").query("source == 'mine' and lead == 0")) == 8
    with pytest.raises(Exception, match="no nowcasts of mine"):
        results.nowcasts("mine")


def test_maps_at_a_site_without_cameras_keep_their_place_and_flag_their_gaps():
    def dni(inputs):
        east, north = np.moveaxis(inputs.grid.centres(), -1, 0)
        return np.where(north > 300, np.nan, 400 + east / 2 + north / 10)

    source = Given(
        "satellite",
        lambda inputs: Estimate(dni=dni(inputs), dhi=90),
        lambda inputs: Forecast(dni=[dni(inputs).clip(0)] * 3),
        maps=True,
    )
    results = run(source)
    for data in (results.maps(), results.nowcasts("satellite").sel(lead=60)):
        assert data.dni.sel(x=250, y=-50).values.tolist() == [520] * 4
        filled = data["flags"].isel(time=0).sel(x=250, y=[350, 250]) & CellFlag.INTERPOLATED.value
        assert filled.values.tolist() == [CellFlag.INTERPOLATED, 0]
    assert values(results, "satellite", "east", "dhi") == pytest.approx([90] * 4)
    assert results.nowcasts().ghi.sel(lead=0, x=50, y=50).values == pytest.approx(
        true_ghi(START + 60 * np.arange(4)), abs=1
    )


def test_a_source_reads_those_that_it_needs_and_no_validation_sensor():
    def doubled(inputs):
        assert (set(inputs.estimates), set(inputs.measured)) == ({"first", "network"}, {"ghi"})
        assert inputs.estimates["network"].ghi[0] == pytest.approx(inputs.measured["ghi"])
        inputs.estimates["network"].dni[:] = 0
        return Estimate(ghi=2 * inputs.estimates["first"].ghi)

    results = run(Given("second", doubled, needs=("first", "network")), Counter("first"))
    assert values(results, "second") == pytest.approx([200, 400, 600, 800])
    assert values(results, "network") == pytest.approx(true_ghi(START + 60 * np.arange(4)))


@pytest.mark.parametrize(
    ("now", "ahead", "cause"),
    [
        (lambda inputs: 1 / 0, None, "ZeroDivisionError"),
        (lambda inputs: {"ghi": 1}, None, "must give an Estimate or None, not dict"),
        (lambda inputs: Estimate(ghi=[1, 2, 3]), None, "(3,), but must have () for the site"),
        (lambda inputs: Estimate(ghi=np.ones((8, 8))), None, "set maps = True"),
        (lambda inputs: Estimate(ghi=2.5e6), None, "holds 2.5e+06, but must be from 0 to 2200"),
        (lambda inputs: Estimate(dhi=1), None, "must have ghi or dni"),
        (lambda inputs: Estimate(ghi=1, flags=0.5), None, "flags must be bits"),
        (lambda inputs: Estimate(motion=(1, 2)), None, "finite Motion"),
        (lambda inputs: Estimate(findings="late"), None, "list of sentences"),
        (None, lambda inputs: 1 / 0, "ZeroDivisionError"),
        (None, lambda inputs: np.ones(3), "must give a Forecast or None, not ndarray"),
        (None, lambda inputs: Forecast(ghi=[1, 2]), "must have (3,) for the site"),
        (None, lambda inputs: Forecast(ghi=[1, 2, np.inf]), "holds inf"),
        (None, lambda inputs: Forecast(ghi=[1, np.nan, 3]), "no value at lead 60"),
        (None, lambda inputs: Forecast(spread=[1, 2, 3]), "must have ghi or dni"),
    ],
)
def test_a_source_that_fails_loses_only_its_own_rows(now, ahead, cause):
    _, (sound,) = steps(site_from_dict(STATION, sources=[Counter("other")]), [0])
    model = site_from_dict(STATION, sources=[Given("mine", now, ahead), Counter("other")])
    _, (products,) = steps(model, [0])
    (failure,) = products.failures
    assert (failure.part, cause in failure.cause) == ('the source "mine"', True), failure.cause
    assert products.rows.pop("ticks")[0]["findings"].to_pylist() == [[failure.finding]]
    assert products.rows == {table: rows for table, rows in sound.rows.items() if table != "ticks"}


def test_a_built_in_source_that_fails_leaves_the_others(monkeypatch):
    monkeypatch.setattr(Network, "update", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match='(?s)the source "network" failed.*Traceback'):
        results = run(Counter("mine"))
    assert values(results, "fused", "east", lead=60) == pytest.approx([100, 200, 300, 400], abs=40)
    assert (len(values(results, "network")), len(results.table("rejects"))) == (0, 0)


def test_a_stores_fault_is_not_contained():
    def full(inputs):
        raise Unavailable("the bucket is away")

    with pytest.raises(Unavailable, match="is away"):
        run(Given("mine", full))


def test_a_post_processor_that_fails_leaves_the_present(monkeypatch):
    model = site_from_dict(STATION, sources=[Given("mine", lambda _: Estimate(300), maps=True)])
    monkeypatch.setattr(loop, "post_process", lambda *_: 1 / 0)
    _, (products,) = steps(model, [0])
    assert [failure.part for failure in products.failures] == ["the post-processor"]
    assert (products.maps["mine"]["ghi"] == 300).all()
    assert [batch["source"][0].as_py() for batch in products.rows["points"]] == ["network", "mine"]


@pytest.mark.filterwarnings("ignore:the source")
def test_a_state_is_kept_through_one_failure_and_begun_afresh_after_two():
    class Spoilt(Counter):
        def update(self, state, inputs):
            assert inputs.time != START + 60 * self.gain // 100
            return super().update(state, inputs) if state["ticks"] < 3 else 1 / 0

    assert values(run(Spoilt("mine"), minutes=6), "mine").round().tolist() == [
        100,
        200,
        300,
        100,
        200,
    ]


def test_the_steps_own_failure_costs_no_more_than_it_must():
    model = site_from_dict(STATION, sources=[Counter("mine")])
    state, _ = steps(model, [0])
    spoilt = replace(state, radiometry=None)
    state, (products, after) = steps(model, [1, 2], spoilt, containment.step_contained)
    assert ([one.part for one in products.failures], after.failures) == (["the step"], ())
    assert "the step failed" in products.rows["ticks"][0]["findings"][0][0].as_py()
    assert unpack(Counter("mine"), state.sources["mine"])["ticks"] == 3


def test_a_plug_ins_state_goes_through_a_checkpoint_until_its_version_changes():
    model = site_from_dict(STATION, sources=[Counter("mine")])
    saved = steps(model, [0, 1])[0].to_bytes()
    resumed = steps(pickle.loads(pickle.dumps(model)), [2], State.from_bytes(saved))[1]
    assert resumed[0].rows == steps(model, [0, 1, 2])[1][2].rows
    newer = Counter("mine")
    newer.version = "2"
    state, _ = steps(site_from_dict(STATION, sources=[newer]), [2], State.from_bytes(saved))
    assert unpack(newer, state.sources["mine"])["ticks"] == 1
    assert "mine" not in steps(site_from_dict(STATION), [2], State.from_bytes(saved))[0].sources


@dataclass
class Typed:
    last: np.ndarray
    ticks: int = 0


def test_a_state_keeps_its_types_and_holds_no_objects():
    source = Counter("mine")
    state = source.start(None, None)
    assert repr(unpack(source, pack(source, state))) == repr(state)
    for wrong in (Typed(np.ones(2)), {1, 2}, np.array([object()]), np.ma.ones(2)):
        with pytest.raises(TypeError, match="a state cannot hold this"):
            pack(source, {"in": [wrong]})
    source.state_type = Typed
    assert repr(unpack(source, pack(source, Typed(np.ones(2), 3)))) == repr(Typed(np.ones(2), 3))


def test_the_fingerprint_covers_names_settings_and_versions():
    def fingerprint(name="mine", gain=1, version="1"):
        source = type("Mine", (Counter,), {"version": version})(name, gain)
        return site_from_dict(STATION, sources=[source]).fingerprint

    arrays = np.zeros(5000), np.eye(1, 5000, 2500)[0]
    others = fingerprint("other"), fingerprint(version="2"), site_from_dict(STATION).fingerprint
    assert len({fingerprint(), *others, *(fingerprint(gain=one) for one in (2, *arrays))}) == 7
    assert fingerprint(gain={"a": np.ones(2), "b": 1}) == fingerprint(
        gain={"b": 1, "a": np.ones(2)}
    )


def test_an_edited_source_of_the_same_version_is_not_taken_for_the_earlier_one():
    for ghi in (100, 200):

        class Mine(Source):
            def update(self, state, inputs, ghi=ghi):
                return state, Estimate(ghi=ghi)

        assert values(run(Mine("mine"), minutes=1), "mine") == pytest.approx([ghi])


def test_a_source_that_cannot_be_sent_to_workers_says_so():
    with pytest.raises(UsageError, match='source "mine" cannot be sent'):
        pickle.dumps(site_from_dict(STATION, sources=[Counter("mine", threading.Lock())]))


@pytest.mark.parametrize(
    ("sources", "tables", "message"),
    [
        ([Counter("sky")], {}, 'source "sky": sunfield uses that name'),
        ([Counter("fused")], {}, 'source "fused": sunfield uses that name'),
        ([Counter("a"), Counter("a")], {}, 'source "a": id is used 2 times'),
        ([Counter], {}, "is not an instance of a class derived from Source"),
        ([Counter("")], {}, "a Counter has no name"),
        ([Given("a", needs=("b",))], {}, 'source "a": it needs "b", but there are only shadow'),
        ([Given("a", maps="maps.nc")], {}, "its maps True or False"),
        ([Given("a", needs="sky")], {}, "needs must be a tuple"),
        ([Given("a", needs=("b",)), Given("b", needs=("a",))], {}, '"a" needs "b" needs "a"'),
        ([], {"source": [{"id": "a", "use": "os:system"}]}, 'no installed package offers "os:sys'),
        ([], {"source": [{"id": "a"}]}, 'source "a": use is missing'),
        ([], {"source": [{"id": "a", "use": "b"}] * 2}, 'source "a": id is used 2 times'),
        ([], {"nowcasts": {"sources": ["skye"]}}, r'\[nowcasts\]: sources: .* not "skye"'),
    ],
)
def test_a_site_whose_sources_do_not_fit_is_refused(sources, tables, message):
    with pytest.raises(UsageError, match=message):
        site_from_dict(STATION | tables, sources=sources)
