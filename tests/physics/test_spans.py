"""A span of ticks gives just what its ticks give one by one, as a stream steps them."""

import pickle

import numpy as np
import pytest

from sunfield.connectors.output.library import LibraryStore
from sunfield.physics.loop import scoring
from sunfield.physics.loop.containment import step_span_contained
from sunfield.physics.loop.harvest import HARVEST_VERSION, HarvestState, harvest, harvest_span
from sunfield.physics.loop.spans import spans
from sunfield.physics.loop.state import State
from sunfield.physics.loop.step import step, step_span
from sunfield.physics.loop.tick import Tick
from sunfield.products.notebook import site_from_dict
from sunfield.products.notebook.memory_store import MemoryStore
from sunfield.schemas import snapshot
from sunfield.schemas.clock import DAY, HOUR
from sunfield.schemas.columns import Columns, build_batches
from sunfield.schemas.inputs import Readings
from sunfield.schemas.tables import rows
from sunfield.simulation.site import PLACE, START

from plug_ins import STATION


def station(sensors, period, logged):
    """So many pyranometers some 100 m apart, with ticks and readings so many seconds apart."""
    first = STATION["sensor"][0]
    places = [(k % 2, k // 2 + k / 7) for k in range(sensors)]
    return site_from_dict(
        STATION
        | {
            "maps": {"size": 800, "resolution": 100, "period": period},
            "nowcasts": {"size": 800, "resolution": 100, "period": 60, "step": 60, "horizon": 300},
            "logger": [STATION["logger"][0] | {"period": logged}],
            "sensor": [
                first
                | {"id": f"s{k}", "role": "validation" if k == 4 else "input"}
                | {
                    "latitude": PLACE.latitude + y / 1e3,
                    "longitude": PLACE.longitude + x / 1e3,
                }
                for k, (x, y) in enumerate(places)
            ],
        }
    )


def ticks_with_gaps(model, random, minutes=70):
    """Clouds that come and go, with gaps in the readings and in the ticks."""
    period, logged = model.site.maps.period, int(model.site.loggers[0].period)
    names, found = tuple(model.sensors.ids.tolist()), []
    for time in range(START - 300, START - 300 + 60 * minutes, period):
        stamps = np.arange(
            -(-(time - period // 2) // logged), -(-(time + (period + 1) // 2) // logged)
        )
        stamps *= logged
        ghi = 550 + 300 * np.sin(stamps[:, None] / 70 - np.arange(len(names)) / 4)
        ghi += random.normal(0, 10, ghi.shape)
        ghi[random.random(ghi.shape) < 0.03] = np.nan
        readings = Readings("log", names, stamps * 10**6, ghi.astype(np.float32))
        if (chance := random.random()) > 0.05 and not 1200 < time - START < 1700:
            found.append(Tick(time, readings=(readings,) if chance > 0.1 and stamps.size else ()))
    return found


def begin(model):
    library = LibraryStore(MemoryStore(), model).open([])
    return library, State.fresh(model, library, START)


@pytest.mark.parametrize("site", [(1, 60, 60), (2, 30, 120), (5, 30, 1)])
def test_however_ticks_are_divided_the_products_and_the_states_are_the_same(site):
    model, random = station(*site), np.random.default_rng(site)
    ticks, (library, singly) = ticks_with_gaps(model, random), begin(model)
    together, filled = singly, set()
    harvested = one_by_one = HarvestState.fresh(model, START)
    for whole in spans(model, ticks):
        cut = random.integers(len(whole))
        for span in filter(None, (whole[:cut], whole[cut:])):
            together, made = step_span(model, library, together, span)
            harvested, _ = harvest_span(model, harvested, span)
            for tick, products in zip(span, made, strict=True):
                singly, expected = step(model, library, singly, tick)
                one_by_one, _ = harvest(model, one_by_one, tick)
                assert (products.time, products.failures) == (tick.time, ())
                assert products.rows == expected.rows
                np.testing.assert_equal(products.nowcasts, expected.nowcasts)
                filled |= {table for table, batches in products.rows.items() if batches}
            assert together.to_bytes() == singly.to_bytes()
    assert len({snapshot.dumps(one, HARVEST_VERSION) for one in (harvested, one_by_one)}) == 1
    assert filled >= {"ticks", "samples", "points", "quantiles", "comparisons", "metrics"}


def test_a_span_ends_with_an_hour_and_before_a_utc_day():
    midnight = START // DAY * DAY
    ticks = [Tick(time) for time in range(midnight - HOUR - 60, midnight + 180, 60)]
    assert [len(span) for span in spans(station(1, 60, 60), ticks)] == [2, 59, 1, 2]


def test_large_ticks_come_one_at_a_time():
    model = site_from_dict(STATION | {"maps": {"size": 4000, "resolution": 5, "period": 60}})
    assert {len(span) for span in spans(model, [Tick(START + 60 * k) for k in range(9)])} == {1}


def test_a_failure_in_verifying_costs_only_the_nowcasts_scores(monkeypatch):
    model = station(1, 60, 60)
    ticks, (library, state) = ticks_with_gaps(model, np.random.default_rng(0), 5), begin(model)
    expected = step_span(model, library, state, ticks)[1]
    monkeypatch.setattr(scoring, "verify_ticks", lambda *_: 1 / 0)
    state, made = step_span_contained(model, library, state, ticks)
    assert [one.part for one in made[0].failures] == [*state.failed] == ["the verification"]
    assert "ZeroDivisionError" in made[0].rows["ticks"][0]["findings"][0][0].as_py()
    assert [one.rows["points"] for one in made] == [one.rows["points"] for one in expected]


def test_columns_give_the_rows_that_flat_arrays_do():
    def ramps(time, source, chances):
        lead, drop = np.array([[60], [120]]), np.array([50.0, 100, 200])
        return Columns(
            "ramps", (2, 3), time=time, source=source, lead=lead, drop=drop, probability=chances
        )

    chances = np.array([[0.5, np.nan, 0], [1, 0.25, 0.125]])
    ticks = [{"ramps": [ramps(k, name, chances / k)]} for k, name in enumerate("aba", 1)]
    ticks[1]["ramps"].append(ramps(2, "c", 0.5))
    build_batches(ticks)
    flat = {"lead": [60] * 3 + [120] * 3, "drop": [50, 100, 200] * 2}
    assert ticks[1]["ramps"] == [
        rows("ramps", time=[2] * 6, source="b", probability=chances.ravel() / 2, **flat),
        rows("ramps", time=[2] * 6, source="c", probability=0.5, **flat),
    ]
    assert [tick["ramps"][0]["source"][5].as_py() for tick in ticks] == ["a", "b", "a"]


def test_a_runner_ships_a_tick_without_the_rest_of_its_span():
    import apache_beam as beam

    from sunfield.transforms.elements import Products

    model = station(1, 60, 60)
    ticks = [*spans(model, ticks_with_gaps(model, np.random.default_rng(0), 40))][1]
    products = step_span(model, *begin(model), ticks)[1][-1]
    coder = beam.coders.registry.get_coder(Products)
    assert coder.decode(coder.encode(products)).rows == products.rows
    assert len(coder.encode(products)) < len(pickle.dumps(products)) / 4
