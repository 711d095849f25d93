"""`sunfield train`, and the model at work."""

import dataclasses
import io
import shutil

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from sunfield.connectors.site.site_file import load_site
from sunfield.physics.loop.state import State
from sunfield.physics.trained import examples, prediction
from sunfield.physics.trained.fitting import fit_predictor, fit_predictors
from sunfield.physics.trained.model_file import TrainedModel
from sunfield.physics.trained.series import Series
from sunfield.pipelines import train as training
from sunfield.pipelines.cli.app import cli
from sunfield.pipelines.replay import replay
from sunfield.pipelines.train import train
from sunfield.products import read_table, summarise
from sunfield.products.notebook import Nowcaster, nowcaster
from sunfield.products.report.page import write_report
from sunfield.products.tables import to_span
from sunfield.schemas import snapshot
from sunfield.schemas.errors import SunfieldError, UsageError

import trained_site
from sites import ROOT, sensor, stale
from trained_site import DAYS, SITE, UNSEEN, readings

PRESENT = SITE.replace("horizon = 120", "horizon = 0")
KEYS = ["time", "lead", "point", "quantity"]


@pytest.fixture(scope="module")
def folder(once):
    """`plain` is a replay. `shaped` is of the last three days, with a model that lacks the last."""

    def fill(folder):
        site = trained_site.write(folder)
        replay(site, folder / "plain", workers=1)
        trained_site.write(folder, model="model.npz")
        train(site, folder / "plain", folder / "model.npz", end=UNSEEN)
        replay(site, folder / "shaped", workers=1, window=to_span("2024-06-02T08:00Z", None))

    return once("trained", fill)


def values(rows, source="fused"):
    rows = rows[rows.source == source]
    keys = [key for key in KEYS if key in rows]
    return rows.set_index(keys).sort_index()[["value", "low", "high", "flags"]]


def in_memory(site, given, library=None):
    caster = Nowcaster(load_site(site), library)
    caster.add_readings(given.rename(columns={"GHI": "ghi"}))
    return caster.run()


def last_day(minutes=30):
    return readings(DAYS[-1])[:minutes]


def test_it_does_better_on_a_day_that_it_has_not_seen(folder):
    before, after = (
        summarise(folder / name, start=UNSEEN)
        .query("source == 'fused'")
        .set_index(["point", "lead"])
        for name in ("plain", "shaped")
    )
    for point in ("dusty", "meter"):
        assert (after.rmse[point] < 0.5 * before.rmse[point]).all()
        assert after.hit_rate[point].between(0.5, 0.9).all()
    present = values(read_table(folder / "shaped", "points", start=UNSEEN)).xs(
        (0, "dusty", "ghi"), level=KEYS[1:]
    )
    share = present.value.to_numpy() / readings(DAYS[-1]).GHI.to_numpy()
    assert share.mean() == pytest.approx(trained_site.SOILING, abs=0.02)


def test_a_plant_follows_its_block_and_the_quantiles_follow_the_value(folder):
    power = values(read_table(folder / "shaped", "power")).value.unstack("point")
    assert power.farm.to_numpy() == pytest.approx(power.roof.to_numpy(), abs=0.01)
    levels = read_table(folder / "shaped", "quantiles", filters={"point": "roof"})
    levels = levels.pivot_table("value", ["time", "lead"], "level")
    assert (levels.diff(axis=1).fillna(0) >= 0).all(axis=None)
    assert (levels[0.5] / power.roof).median() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("table", ["points", "power"])
def test_what_it_replaces_is_kept_as_it_would_have_been(folder, table):
    rows = read_table(folder / "shaped", table)
    kept = values(rows, "untrained")
    assert len(kept) > 400
    pd.testing.assert_frame_equal(kept, values(read_table(folder / "plain", table)).loc[kept.index])


def test_it_learns_the_same_from_results_that_it_has_shaped(folder, tmp_path):
    for name in ("plain", "shaped"):
        train(folder / "site.toml", folder / name, tmp_path / name, start="2024-06-03T08:00Z")
    assert (tmp_path / "plain").read_bytes() == (tmp_path / "shaped").read_bytes()


def test_features_in_use_are_those_of_training(folder, tmp_path, monkeypatch):
    seen = {examples: {}, prediction: {}}
    for module, by_time in seen.items():

        def noted(*given, by_time=by_time, features=module.features):
            return by_time.setdefault(given[-1], features(*given))

        monkeypatch.setattr(module, "features", noted)
    with pytest.raises(SunfieldError, match=r"holds 1 day\(s\) .* in this period. .* at least 2"):
        train(folder / "site.toml", folder / "plain", tmp_path / "model", start=UNSEEN)
    in_memory(folder / "site.toml", last_day())
    assert len(seen[prediction]) == 30
    for time, found in seen[prediction].items():
        np.testing.assert_equal(found, seen[examples][time])


def test_neither_later_readings_nor_validation_sensors_change_a_product(folder):
    results = in_memory(
        folder / "site.toml", last_day().assign(dusty=np.nan, meter=1234.0), folder / "shaped"
    )
    for table in ("points", "power"):
        early = values(results.table(table))
        replayed = values(read_table(folder / "shaped", table)).loc[early.index]
        pd.testing.assert_frame_equal(early, replayed)


def test_a_stream_that_resumes_at_every_tick_gives_the_replay(folder, monkeypatch):
    def resumed(model, library, state, tick, step=nowcaster.step_contained):
        return step(model, library, State.from_bytes(state.to_bytes()), tick)

    monkeypatch.setattr(nowcaster, "step_contained", resumed)
    live = values(in_memory(folder / "site.toml", last_day(12), folder / "shaped").table("points"))
    replayed = values(read_table(folder / "shaped", "points")).loc[live.index]
    pd.testing.assert_frame_equal(live, replayed)


def test_it_stands_back_while_an_input_that_it_always_had_is_out(folder):
    given = last_day()
    given.loc[given.index[10:], "GHI"] = np.nan
    points = in_memory(folder / "site.toml", given).table("points")
    changed = points.time[points.source == "untrained"]
    assert given.index[9] <= changed.max() <= given.index[15]


def test_its_failure_leaves_the_untrained_nowcast_and_a_finding(folder, monkeypatch):
    monkeypatch.setattr(prediction, "features", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="the trained model failed"):
        results = in_memory(folder / "site.toml", last_day(3), folder / "plain")
    given = values(results.table("points"))
    plain = values(read_table(folder / "plain", "points")).loc[given.index]
    pd.testing.assert_frame_equal(given, plain)
    assert all("the trained model" in " ".join(own) for own in results.table("ticks").findings)


def test_a_site_without_nowcasts_gets_the_present(folder, tmp_path):
    site = trained_site.write(tmp_path, PRESENT, model="model.npz")
    scores = train(site, folder / "plain", tmp_path / "model.npz", end=UNSEEN).scores
    assert scores[["quantity", "lead", "used"]].values.tolist() == [
        ["ghi", 0, True],
        ["power", 0, True],
    ]
    results = in_memory(site, last_day())
    power = values(results.table("power")).xs("roof", level="point")
    assert power.value.to_numpy() == pytest.approx(6 * last_day().GHI.to_numpy(), rel=0.1)
    assert ((power.low < power.value) & (power.value < power.high)).all()
    assert set(results.table("quantiles").point) == {"dusty", "roof"}
    rmse = results.table("metrics").groupby(["point", "source"]).rmse.mean()
    assert rmse["meter", "fused"] < 0.5 * rmse["meter", "network"]


def test_metrics_marks_the_days_that_it_was_trained_on(folder):
    rows = read_table(folder / "shaped", "metrics")
    marked = rows[rows.trained_on]
    assert {*marked.source} == {"fused"}
    assert {*marked.time.dt.strftime("%F")} == set(DAYS[1:3])
    scores = summarise(folder / "shaped").query("source == 'fused'")
    assert (scores.n_trained_on / scores.n).to_numpy() == pytest.approx(2 / 3, abs=0.01)
    assert not summarise(folder / "plain").n_trained_on.any()
    warned = [
        "was trained on"
        in CliRunner().invoke(cli, ["metrics", str(folder / "shaped"), *more]).output
        for more in ([], ["--start", UNSEEN])
    ]
    assert warned == [True, False]


def test_scores_from_before_there_were_models_are_not_marked():
    done = CliRunner().invoke(cli, ["metrics", str(ROOT / "tests/stored/v1/out")])
    assert (done.exit_code, "trained" in done.output) == (0, False)


def test_another_model_makes_days_stale(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy")
    site, last = copy / "site.toml", to_span(UNSEEN, None)
    replay(site, copy / "shaped", workers=1, window=last)
    assert not stale(site, copy / "shaped", window=last)
    before, trained = load_site(site), TrainedModel.from_bytes((copy / "model.npz").read_bytes())
    (copy / "model.npz").write_bytes(dataclasses.replace(trained, predictors=()).to_bytes())
    assert load_site(site) != before
    assert sum(stale(site, copy / "shaped", window=last).values()) == 1


def test_the_command_prints_its_scores_and_draws_a_bounded_sample(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(training, "_MOST_EXAMPLES", 1000)
    arguments = ["train", folder / "site.toml", folder / "plain", "--model", tmp_path / "new/model"]
    shown = CliRunner().invoke(cli, [*map(str, arguments)], catch_exceptions=False).output
    assert all(word in shown for word in ("untrained", "damped", "persistence", "from 4 days"))
    trained = TrainedModel.from_bytes((tmp_path / "new/model").read_bytes())
    assert trained.days == DAYS
    assert 700 < pd.read_csv(io.StringIO(trained.scores)).n.sum() <= 1000


def drawn(count):
    """Examples whose untrained value is the best there is at 60 s, and a constant at 120 s."""
    random = np.random.default_rng(0)
    mean = random.uniform(0.3, 0.9, count)
    lead = 60 * random.integers(1, 3, count)
    untrained = np.where(lead == 60, mean, 0.6)[:, None] + [0, -0.1, 0.1]
    return examples.Examples(
        ("first guess", "noise"),
        np.column_stack([mean, random.random(count)]).astype(np.float32),
        np.arange(count) % 6,
        lead,
        np.zeros(count, int),
        np.full(count, 800.0),
        mean + random.normal(0, 0.1, count),
        untrained,
        np.full((count, 2), 0.6),
    )


@pytest.mark.parametrize("count", [2, 3, 50])
def test_it_is_not_used_after_a_handful_of_examples(count):
    predictor, scores = fit_predictor(drawn(count), "ghi", "input")
    assert (predictor, sum(own["n"] for own in scores)) == (None, count)


def test_it_is_not_used_where_the_untrained_product_is_as_good():
    predictor, scores = fit_predictor(drawn(3000), "ghi", "input")
    assert ([own["used"] for own in scores], predictor.leads.tolist()) == ([False, True], [120])
    assert scores[1]["rmse_trained"] == pytest.approx(80, rel=0.05)
    assert scores[1]["hit_rate_trained"] == pytest.approx(0.683, abs=0.02)


def test_leads_are_grouped_by_doublings_with_the_present_apart():
    leads = np.array([0, 300, 600, 900, 1200, 2100, 2400, 21600])
    assert examples.lead_groups(leads).tolist() == [0, 1, 2, 2, 3, 3, 4, 5]
    assert examples.lead_groups(np.zeros(2, int)).tolist() == [0, 0]


def test_a_long_lead_that_overfits_does_not_stop_the_trees_of_a_short_one():
    some, random = drawn(6000), np.random.default_rng(1)
    short, own = some.lead == 60, some.features[:, 1]
    some.features[~short, 1] = (some.day[~short] + 0.5) / 6  # It only tells the day.
    noise = random.normal(0, 0.02, len(own))
    observed = np.where(short, some.untrained[:, 0] + 0.1 * np.sin(9 * own), some.day % 2) + noise
    some = dataclasses.replace(some, observed=observed)
    predictors, (first, _) = fit_predictors(some, [Series("ghi", "ghi", "ghi", "input")])
    assert predictors[0].leads.tolist() == [60]
    assert first["rmse_trained"] < 20  # The noise alone leaves 16 W/m².


def test_the_interval_holds_its_level_after_it_is_averaged_with_the_untrained_one():
    some = drawn(8000)
    widths = np.random.default_rng(1).choice([0.01, 0.5], (8000, 1))
    some = dataclasses.replace(some, untrained=0.6 + widths * [0, -1, 1])
    for own in fit_predictor(some, "ghi", "input")[1]:
        assert own["own_quantiles"]
        assert own["hit_rate_trained"] == pytest.approx(0.683, abs=0.01)


@pytest.mark.parametrize(
    ("text", "told"),
    [
        (SITE + sensor("more", east=90), 'does not know the input sensor "more"'),
        (SITE.replace('role = "validation"', 'role = "input"', 1), 'input sensor "dusty"'),
        (SITE.replace("dc = 10000", "dc = 12000"), 'the site lacks the block "roof" of 10000'),
        (SITE.replace("tilt = 0", "tilt = 30"), "other instruments: the site lacks the plane"),
    ],
    ids=["sensor", "role", "block", "plane"],
)
def test_a_model_of_other_instruments_is_refused(folder, tmp_path, text, told):
    with pytest.raises(UsageError, match=told):
        load_site(trained_site.write(tmp_path, text, folder / "model.npz"))


def test_it_serves_the_site_without_its_validation_sensors(folder, tmp_path):
    text = SITE[: SITE.index('\n[[sensor]]\nid = "dusty"')] + SITE[SITE.index("\n[maps]") :]
    site = trained_site.write(tmp_path, text, folder / "model.npz")
    power = values(in_memory(site, last_day(5)[["GHI"]]).table("power"))
    replayed = values(read_table(folder / "shaped", "power")).loc[power.index]
    assert power.value.to_numpy() == pytest.approx(replayed.value.to_numpy(), rel=1e-3)


def test_a_file_that_is_missing_damaged_or_foreign_gets_a_message(folder, tmp_path):
    site, whole = trained_site.write(tmp_path, model="m"), (folder / "model.npz").read_bytes()
    with pytest.raises(UsageError, match=r"\[site\]: model: .* `sunfield train` makes it"):
        load_site(site)
    trained, random = TrainedModel.from_bytes(whole), np.random.default_rng(0)
    other = snapshot.dumps(trained.series[0], 1)
    files = dict.fromkeys([b"", b"text", whole[:-30], other], "damaged, or is not a model")
    files[snapshot.dumps(trained, 3)] = "version 3.* Upgrade"
    files[dataclasses.replace(trained, latitude=40.74).to_bytes()] = "111 km away"
    for data, told in files.items():
        (tmp_path / "m").write_bytes(data)
        with pytest.raises(UsageError, match=told):
            load_site(site)
    refused = 0
    for place in random.integers(len(whole), size=60):
        try:
            read = TrainedModel.from_bytes(whole[:place] + b"\xa5" + whole[place + 1 :])
            assert read.to_bytes() == whole
        except UsageError:
            refused += 1
    assert refused > 40


def test_what_cannot_be_trained_gets_a_message_and_nothing_is_lost(folder, tmp_path):
    site, out = trained_site.write(tmp_path), folder / "plain"
    with pytest.raises(UsageError, match="is not a model"):
        train(site, out, site)
    with pytest.raises(UsageError, match="is a folder"):
        train(site, out, tmp_path)
    with pytest.raises(SunfieldError, match="holds no readings"):
        train(site, tmp_path, tmp_path / "model")
    with pytest.raises(SunfieldError, match="holds 0 day"):
        train(site, out, tmp_path / "model", start="2030-01-01")
    assert site.read_text() == SITE
    slow = SITE.replace("period = 60\n", "period = 600\n", 1).replace('"instant"', '"ending"')
    with pytest.raises(UsageError, match="no sensor to learn from"):
        train(trained_site.write(tmp_path, slow), out, tmp_path / "model")
    assert not (tmp_path / "model").exists()


def test_the_report_shows_results_that_it_has_shaped(folder, tmp_path):
    write_report(folder / "shaped", tmp_path / "report.html", start=UNSEEN)
    assert "fused" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_model_still_works(tmp_path, version):
    stored = ROOT / f"tests/stored/model/v{version}.npz"
    assert TrainedModel.from_bytes(stored.read_bytes()).days == DAYS[:3]
    assert not any(array.dtype.hasobject for array in np.load(stored).values())
    power = values(in_memory(trained_site.write(tmp_path, model=stored), last_day()).table("power"))
    present = power.value.xs((0, "roof"), level=("lead", "point"))
    assert present.to_numpy() == pytest.approx(6 * last_day().GHI.to_numpy(), rel=0.1)
