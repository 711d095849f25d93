"""Quantiles, scenarios, minute means and the fair scores, as a replay writes them."""

import numpy as np
import pandas as pd
import pytest

from sunfield.pipelines.replay import replay
from sunfield.products.metrics import pool_nowcasts, summarise
from sunfield.products.reliability import reliability
from sunfield.products.tables import read_table
from sunfield.schemas.clock import to_datetime
from sunfield.schemas.flags import CellFlag
from sunfield.schemas.site import USUAL_LEVELS
from sunfield.simulation.site import START

from sites import CLOUDY, STATION, keep_tables, sensor, write_site

BEGIN = to_datetime(START)
SERIES = ["time", "lead", "point", "quantity"]


def test_quantiles_rise_with_their_level_and_scenarios_follow_them(out):
    quantiles = read_table(out, "quantiles", start=BEGIN)
    quantiles = quantiles.pivot(index=SERIES, columns="level", values="value")
    assert tuple(quantiles.columns) == USUAL_LEVELS
    assert set(quantiles.index.unique("quantity")) == {"dni", "ghi", "gti_panel"}
    assert (np.diff(quantiles) >= 0).all()
    assert (quantiles >= 0).all(axis=None)

    members = read_table(out, "scenarios", start=BEGIN).query("quantity != 'dhi'")
    members = members.pivot(index=SERIES, columns="member", values="value")
    now = read_table(out, "points", start=BEGIN).query("source == 'fused' and lead == 0")
    first = members.xs(0, level="lead", drop_level=False)
    assert first.sub(now.set_index(SERIES).value[first.index], axis=0).abs().max(axis=None) <= 0.5
    later = members.drop(0, level="lead")
    later = later[(quantiles[0.9] - quantiles[0.1])[later.index] > 100]
    for level in (0.25, 0.5):
        above = later.sub(
            quantiles[level][later.index], axis=0
        )  # Members are rounded, and may tie.
        assert (above < -0.5).mean(axis=None) <= level <= (above <= 0.5).mean(axis=None)
    above = later.gt(quantiles[0.5][later.index], axis=0).xs("ghi", level="quantity").stack()
    alike = above.unstack("point").astype(float).corr()
    assert alike.p8.p6 > alike.p8.p1  # They lie 170 and 640 m away.


def test_at_the_input_station_the_correction_spoils_neither_the_beam_nor_the_diffuse_light(out):
    rows = read_table(out, "comparisons", start=BEGIN).query("source == 'fused'")
    diffuse = rows.query("point == 'mast-dhi'")
    assert (diffuse.value - diffuse.observed).abs().max() < 0.15 * diffuse.observed.mean()
    beam = rows.query("point == 'mast-dni'")
    assert beam.value.max() < 1.1 * beam.observed.max()


def test_a_minutes_mean_is_the_sensors_own(out):
    means = read_table(out, "means", start=BEGIN).query("source == 'shadow' and quantity == 'ghi'")
    assert means[means.time > means.time.min()].advected.all()
    means = means.pivot(index="time", columns="point", values="value").filter(regex=r"^p\d")
    samples = read_table(out, "samples", start=BEGIN)
    samples = samples.pivot(index="time", columns="sensor", values="value")[means.columns]
    measured = samples.resample("60s", closed="right", label="right").mean().loc[means.index]
    errors = np.sqrt(np.square(means - measured).mean())
    assert np.sqrt(np.square(errors).mean()) < 0.03 * measured.mean(axis=None)

    scores = summarise(out, start=BEGIN).query("source == 'shadow' and lead == 0")
    scores = scores.set_index("point").loc[means.columns]
    assert scores.rmse_minutes.to_numpy() == pytest.approx(errors.to_numpy(), rel=1e-3)
    assert scores.rmse_minutes.mean() < 0.4 * scores.rmse.mean()


@pytest.mark.parametrize("source", ["shadow", "network"])
def test_the_score_on_matched_instants_follows_from_the_other_tables(out, source):
    series = f"source == '{source}' and lead == 0 and point == 'p8' and quantity == 'ghi'"
    made = read_table(out, "points", start=BEGIN).query(series).set_index("time").value[1:]
    samples = read_table(out, "samples", start=BEGIN).query("sensor == 'p8'")
    measured = samples.set_index("time").value.rolling(3, center=True, min_periods=1).mean()
    rmse = np.sqrt(np.square(made - measured[made.index]).mean())
    for start in (BEGIN, BEGIN + pd.Timedelta("1s")):  # From `metrics`, and from `comparisons`.
        row = summarise(out, start=start).query(series).iloc[0]
        assert (row.n_instants, row.rmse_instants) == (len(made), pytest.approx(rmse, rel=1e-3))


def test_the_quantiles_scores_follow_from_the_other_tables(out):
    series = "source == 'fused' and lead == 60 and point == 'p8' and quantity == 'ghi'"
    given = read_table(out, "quantiles", start=BEGIN).query(series)
    rows = read_table(out, "comparisons", start=BEGIN).query(series).set_index("time")
    given = given.assign(observed=(given.time + pd.Timedelta("60s")).map(rows.observed)).dropna()
    error = given.observed - given.value
    pinball = np.maximum(given.level * error, (given.level - 1) * error).mean()
    for start in (BEGIN, BEGIN + pd.Timedelta("1s")):
        row = summarise(out, start=start).query(series).iloc[0]
        assert [row.pinball, row.crps] == pytest.approx([pinball, rows.crps.mean()], rel=1e-4)
        assert row.crps_skill == pytest.approx(1 - rows.crps.sum() / rows.crps_persistence.sum())
    pooled = "source == 'fused' and lead == 60 and against == 'ghi sensors'"
    assert pool_nowcasts(summarise(out, start=BEGIN)).query(pooled).crps_skill.item() > 0.2

    held = reliability(out, start=BEGIN).query(pooled).set_index("level").below
    pit = read_table(out, "comparisons", start=BEGIN).query(
        "source == 'fused' and lead == 60 and quantity == 'ghi' and role == 'validation'"
    )
    assert held[0.475] == pytest.approx((pit.pit < 0.475).mean())
    assert held.is_monotonic_increasing


def test_scores_by_month_and_by_the_skys_class(out):
    series = "source == 'shadow' and lead == 0 and point == 'east-dni'"
    whole = summarise(out).query(series).iloc[0]
    assert summarise(out, by="month").query(series)[["month", "n"]].values.tolist() == [
        ["2024-04", whole.n]
    ]
    by_sky = summarise(out, by="sky").query("source == 'network' and lead == 0")
    by_sky = by_sky.query("point == 'east-dni'").set_index("sky").mean_observed
    assert by_sky.sort_values().index.tolist() == ["overcast", "highly-variable", "clear"]


def test_a_tick_without_usable_input_gives_no_unflagged_nowcast(own_site, tmp_path):
    keep_tables(own_site, lambda table: '"network"' not in table)
    for frame in own_site.parent.glob("cam*/*/*"):
        if frame.parent.name != CLOUDY and frame.stem > "110000":
            frame.unlink()
    for frame in own_site.parent.glob(f"cam*/{CLOUDY}/*"):
        if frame.stem > "110130":
            frame.write_bytes(b"")
    for log in own_site.parent.glob("loggers/*"):
        lines = log.read_bytes().splitlines(keepends=True)
        log.write_bytes(b"".join(lines[: 95 if CLOUDY in log.name else 4]))
    replay(own_site, out := tmp_path / "out", workers=1)
    blind = to_datetime(START + 120)
    for table in ("points", "quantiles", "scenarios"):
        rows = read_table(out, table, start=blind)
        assert rows.time.nunique() == 7
        assert (rows["flags"] & CellFlag.INTERPOLATED.value).all()
    tiles = read_table(out, "nowcasts", start=blind)
    assert (np.concatenate(tiles["flags"].tolist()) & CellFlag.INTERPOLATED.value).all()
    assert read_table(out, "ramps").time.max() == read_table(out, "areas").time.max() < blind
    before = read_table(out, "points", start=BEGIN, end=blind).query("source == 'fused'")
    assert not (before["flags"] & CellFlag.INTERPOLATED.value).any()


@pytest.mark.services
@pytest.mark.parametrize(("speed", "length"), [(40, 1000), (2, 300)])
def test_under_smooth_cloud_the_sensors_trends_beat_persistence(tmp_path, speed, length):
    """Thin cloud that crosses the network in seconds, and a calm."""
    random, spots = np.random.default_rng(1), np.random.default_rng(0).uniform(-200, 200, (12, 2))
    seconds, field = np.arange(3000)[:, None], 0
    for size in np.exp(random.uniform(0, 2, 100)):
        wave, drift, phase = (
            random.normal(size=2) / size / length,
            random.normal(),
            7 * random.random(),
        )
        field += size**0.6 * np.cos(
            spots @ wave + (drift / 900 - wave[0] * speed) * seconds + phase
        )
    ghi = (600 + 90 * field / field.std()) * random.normal(1, 0.03, 12) + random.normal(
        size=field.shape
    )
    times = pd.date_range("2021-06-15 18:00Z", periods=len(ghi), freq="s", name="time")
    pd.DataFrame(ghi.round(), times).add_prefix("p").to_csv(tmp_path / "log.csv")
    grid = "size = 800\nresolution = 50\n"
    text = STATION.partition("[[sensor]]")[0] + f"[maps]\n{grid}[nowcasts]\n{grid}"
    text += "period = 15\nstep = 15\nhorizon = 30\n"
    text += "".join(sensor(f"p{k}", "ghi", *spot) for k, spot in enumerate(spots))
    replay(write_site(tmp_path, text), tmp_path / "out", workers=1)
    scores = pool_nowcasts(summarise(tmp_path / "out", start=times[1200])).query(
        "source == 'fused'"
    )
    assert (scores.skill > [0.5, 0.3]).all()
    rows = read_table(tmp_path / "out", "points", start=times[1200], end=times[-60])
    rows = rows.query("source == 'fused' and quantity == 'ghi' and lead > 0")
    valid = times.get_indexer(rows.time + pd.to_timedelta(rows.lead, "s"))
    read = ghi.round()[valid, rows.point.str[1:].astype(int)]
    assert (
        ((rows.low <= read) & (read <= rows.high))
        .groupby(rows.lead)
        .mean()
        .between(0.64, 0.73)
        .all()
    )
