"""The controllers' figures in docs/trough.md.

python benchmarks/trough.py gains SCENE ...     each controller's gain, and the model's checks
python benchmarks/trough.py tune SCENE ...      the parameters of physics/trough/tuning.py
python benchmarks/trough.py speed SCENE         the CPU time of the command, for a whole day

A SCENE holds `archive/site.toml`, its replay in `out/`, and `truth.npz` with the seconds `time` and
the true `dni` on the maps' grid. The truth drives the default field and its pyrheliometers, and the
controllers get only the replay's products.
"""

import copy
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy import optimize

from sunfield.connectors.output.file_names import date_folder, file_name
from sunfield.connectors.output.parquet_files import encode, opened
from sunfield.connectors.output.tile_index import TileIndex
from sunfield.connectors.site.site_file import read_site
from sunfield.connectors.storage.store import Store
from sunfield.physics.trough.feedback import Gains
from sunfield.physics.trough.field import Field
from sunfield.physics.trough.layout import collector_ends, points_along, pyrheliometer_places
from sunfield.physics.trough.oil import oil_named
from sunfield.physics.trough.predictive import Weights
from sunfield.physics.trough.simulation import Stretch, simulate
from sunfield.physics.trough.tuning import TUNED, Tuning
from sunfield.physics.trough.variability import CLASSES
from sunfield.physics.trough.weather import Products, Sunshine
from sunfield.products.map_stack import find_stack
from sunfield.products.trough_weather import read_clear_dni, read_products, read_sunshine
from sunfield.schemas.clock import DAY, HOUR, MICRO, Span, to_datetime
from sunfield.schemas.trough import Trough
from sunfield.schemas.trough_table import CONTROLLERS

from runs import run

RUNS_FOR_A_PARAMETER, TUNING_RUN_IN = 8, 1200
GAINS = {
    "feed_forward": (0.4, 0.95, 1.8),
    "spread": (-0.5, 0.2, 2),
    "lag": (0.02, 0.5, 2),
    "proportional": (0, 1.5, 3),
    "integral": (0, 0.2, 1.5),
    "defocus": (0, 5, 10),
}
WEIGHTS = {
    "pumping": (0.3, 1, 2.5),
    "stored": (0.2, 0.65, 1.1),
    "moving": (0, 0.1, 1),
    "ceiling": (-0.04, 0.025, 0.06),
    "common": (0, 0.2, 1.5),
    "local": (0, 0.8, 1.5),
}
"""Each parameter's lowest, first and highest value.

The set point for a sunny sky is not tuned. It must be the design outlet, and the skies are too
short to show what a slow integral would cost on its way to another.
"""
BY_CLASS = {"feed_forward": 0.3, "offset": 0.15}
RIDGE = 0.1
"""How far a class's own gains may lie from the common ones, and the percent of revenue that it must
earn to go all that way. So a class that the skies seldom show keeps the common gains."""
TEMPERATURE_ONLY = Gains(
    0.985, 0, spread=0.549, lag=0.025, defocus=0, proportional=0.498, integral=0
)
"""The usual controller without its feedback from the focus, as `tune` finds it."""
UNTUNED = Gains(1, 0, spread=0, lag=0.3, defocus=0, proportional=1, integral=0.3)
"""A textbook PI controller that holds the design outlet under any sky. It was never tuned."""


class Sky(NamedTuple):
    name: str
    stretch: Stretch
    truth: Sunshine
    products: Products
    run_in: int = 0


def load(
    field: Field,
    scene: Path,
    maps: str = "shadow",
    nowcasts: str = "fused",
    run_in: int | None = None,
) -> Sky:
    site, out = read_site(scene / "archive/site.toml"), str(scene / "out")
    with np.load(scene / "truth.npz") as truth:
        times, true = truth["time"], truth["dni"]
    step, half = site.maps.resolution, site.maps.size / 2

    def at(points: np.ndarray) -> np.ndarray:
        cells = (half - points[..., 1]) // step, (points[..., 0] + half) // step
        return true[:, cells[0].astype(int), cells[1].astype(int)].mean(axis=-1)

    along = points_along(collector_ends(field.trough, np.zeros(2)), step)
    sensors = pyrheliometer_places(field.trough, np.zeros(2))
    sunshine = Sunshine(times, at(along), at(sensors[:, None]), np.zeros(len(times), np.uint8))
    span = Span(times[0], times[-1] + 1)
    seen = read_sunshine(field.trough, find_stack(out, "maps", maps, None, span))
    ahead = find_stack(out, "nowcasts", nowcasts, None, span)
    products = read_products(site, field, seen, read_clear_dni(out, site.site.id, span), ahead)
    sky = Sky(scene.name, Stretch(field, site.site, times), sunshine, products)
    return cyclic(sky, run_in or int(times[-1] - times[0]))


def cyclic(sky: Sky, run_in: int) -> Sky:
    """The sky with its last `run_in` seconds put before it, which are not scored.

    The field then begins as it ends, so no controller gains by leaving it cold.
    """
    truth, products, stretch = sky.truth, sky.products, copy.copy(sky.stretch)
    start, end = truth.times[0], truth.times[-1]

    def wrapped(times: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
        last = (times >= end - run_in) & (times < end)
        earlier = times[last] - (end - start)
        return [np.append(earlier, times), *(np.concatenate([a[last], a]) for a in arrays)]

    stretch.times, stretch.optics = wrapped(stretch.times, stretch.optics)
    times, maps, classes = wrapped(products.map_times, products.maps, products.classes)
    issued, nowcasts = wrapped(products.issued, products.nowcasts)
    products = replace(
        products, map_times=times, maps=maps, classes=classes, issued=issued, nowcasts=nowcasts
    )
    return Sky(sky.name, stretch, Sunshine(*wrapped(*vars(truth).values())), products, run_in)


def cleared(sky: Sky, error: float) -> Sky:
    """A clear sky and a sun that stands still. The products are too high by the share `error`."""
    dni, products, stretch = float(sky.truth.dni.max()), sky.products, copy.copy(sky.stretch)
    stretch.optics = np.full_like(stretch.optics, stretch.optics.mean())
    truth = replace(
        sky.truth,
        dni=np.full_like(sky.truth.dni, dni),
        pyrheliometers=np.full_like(sky.truth.pyrheliometers, dni),
    )
    seen, interval = dni * (1 + error), np.array([0.99, 1, 1.01])[:, None, None]
    products = replace(
        products,
        maps=np.full_like(products.maps, seen),
        classes=np.full(len(products.maps), "sunny"),
        nowcasts=np.broadcast_to(np.float16(seen * interval), products.nowcasts.shape),
    )
    return Sky("clear", stretch, truth, products, sky.run_in)


def totals(field: Field, controller: str, sky: Sky, tuning: Tuning = TUNED) -> pd.Series:
    found = simulate(field, controller, sky.stretch, sky.truth, sky.products, tuning)
    names = "revenue", "stored_value", "available", "defocused", "heat_loss", "heat", "stored"
    scored = slice(sky.run_in // 60, None)
    outlet = np.average(found["outlet"][scored], weights=found["heat"][scored])
    return pd.Series({name: found[name][scored].sum() for name in names} | {"outlet": outlet})


def tune(field: Field, skies: list[Sky]) -> Tuning:
    """Each controller by the same search, for the same aim, with as many runs for a parameter."""

    def worth(controller: str, tuning: Tuning) -> float:
        found = sum(totals(field, controller, sky, tuning) for sky in skies)
        return found.revenue + found.stored_value

    def search(controller, ranges, tuning_of, cost=lambda values: 0):
        low, first, high = np.array(ranges, float).T

        def loss(shares: np.ndarray) -> float:
            values = low + shares * (high - low)
            return cost(values) - 100 * worth(controller, tuning_of(values)) / scale

        options = {"maxfev": RUNS_FOR_A_PARAMETER * len(low), "initial_tr_radius": 0.1}
        bounds, start = [(0, 1)] * len(low), (first - low) / (high - low)
        found = optimize.minimize(loss, start, method="COBYQA", bounds=bounds, options=options)
        print(f"{controller}: {-found.fun:.2f} % after {found.nfev} runs", flush=True)
        return (low + found.x * (high - low)).round(3).tolist()

    def gains_of(values) -> Gains:
        return Gains(**{"offset": 0, "defocus": 0} | dict(zip(GAINS, values, strict=False)))

    def alone(values) -> Tuning:
        return replace(TUNED, usual=gains_of(values))

    def by_class(common: Gains, own) -> Tuning:
        changes = np.append([0, 0], own).reshape(len(CLASSES), len(BY_CLASS)).tolist()
        gains = {
            name: common._replace(feed_forward=round(common.feed_forward + more, 3), offset=offset)
            for name, (more, offset) in zip(CLASSES, changes, strict=True)
        }
        return replace(TUNED, usual=usual, classes=gains)

    ranges, widths = [*GAINS.values()], np.tile([*BY_CLASS.values()], len(CLASSES) - 1)
    scale = worth("usual", alone([first for _, first, _ in ranges]))
    print("TEMPERATURE_ONLY =", gains_of(search("usual", ranges[:-1], alone)))
    usual = gains_of(search("usual", ranges, alone))
    common = gains_of(search("classes", ranges, lambda v: by_class(gains_of(v), 0 * widths)))
    own = search(
        "classes",
        [(-width, 0, width) for width in widths],
        lambda v: by_class(common, v),
        lambda v: RIDGE * np.square(v / widths).sum(),
    )
    tuning = by_class(common, own)
    weights = search("nowcast", [*WEIGHTS.values()], lambda v: replace(tuning, nowcast=Weights(*v)))
    return replace(tuning, nowcast=Weights(*weights))


def held(sky: Sky) -> Sky:
    """With each nowcast replaced by its own lead 0, which shows what looking ahead is worth."""
    nowcasts = sky.products.nowcasts
    same = np.broadcast_to(nowcasts[:, :1], nowcasts.shape)
    return sky._replace(products=replace(sky.products, nowcasts=same))


def gain(one: pd.Series, other: pd.Series) -> float:
    more = one.revenue + one.stored_value - other.revenue - other.stored_value
    return 100 * more / other.revenue


def gains(field: Field, scenes: list[Path]) -> pd.DataFrame:
    """Percent over the usual controller, and the worst error of the balance and of the steps."""
    finer, found = replace(field, refinement=2), {}
    certain = replace(TUNED, nowcast=TUNED.nowcast._replace(common=0, local=0))
    skies = [(load(field, scene), load(field, scene, "sky", "sky")) for scene in scenes]
    for sky, from_sky in [*skies, (cleared(skies[0][0], 0.02),) * 2]:
        runs = pd.DataFrame({name: totals(field, name, sky) for name in CONTROLLERS}).T
        halved = pd.DataFrame({name: totals(finer, name, sky) for name in CONTROLLERS}).T
        left = runs.available - runs.defocused - runs.heat_loss - runs.heat - runs.stored
        usual = runs.loc["usual"]
        plain = totals(field, "usual", sky, replace(TUNED, usual=TEMPERATURE_ONLY))
        untuned = totals(field, "usual", sky, replace(TUNED, usual=UNTUNED))
        others = {
            **{name: runs.loc[name] for name in CONTROLLERS[1:]},
            "no interval": totals(field, "nowcast", sky, certain),
            "lead 0 held": totals(field, "nowcast", held(sky)),
            **{f"{name}, sky": totals(field, name, from_sky) for name in CONTROLLERS[1:]},
        }
        found[sky.name] = {
            "usual €": usual.revenue,
            **{name: gain(one, usual) for name, one in others.items()},
            **{f"{k} over temperature only": gain(runs.loc[k], plain) for k in CONTROLLERS},
            **{f"{k} over untuned": gain(runs.loc[k], untuned) for k in CONTROLLERS},
            **{f"{k}, sold": 100 * (runs.revenue[k] / usual.revenue - 1) for k in CONTROLLERS[1:]},
            **{f"{k} defocused": 100 * runs.defocused[k] / runs.available[k] for k in CONTROLLERS},
            **{f"{k} outlet": runs.outlet[k] for k in CONTROLLERS},
            "balance, ppm": 1e6 * (left / runs.available).abs().max(),
            "halved steps": max(abs(gain(halved.loc[k], runs.loc[k])) for k in CONTROLLERS),
            **{
                f"halved steps, {k} sold": 100 * abs(halved.revenue[k] / runs.revenue[k] - 1)
                for k in CONTROLLERS
            },
        }
    return pd.DataFrame(found)


def whole_day(scene: Path, folder: Path) -> list[object]:
    """The command's arguments, for the scene's first 50 minutes repeated from 6 to 18:30 UTC."""
    site, source, out = read_site(scene / "archive/site.toml"), Store(scene / "out"), Store(folder)
    with np.load(scene / "truth.npz") as truth:
        start = int(truth["time"][0])
    shifts = start // DAY * DAY + 6 * HOUR - start + 3000 * np.arange(15)
    for table in ("ticks", "maps", "nowcasts"):
        dated = date_folder(table, site.site.id, to_datetime(start).date())
        for entry in source.list(dated):
            with opened(source, entry.path) as file:
                groups = [file.read_row_group(k) for k in range(file.num_row_groups)]
            first = groups[0]["time"][0].value // MICRO
            for shift in shifts.tolist() if start <= first < start + 3000 else ():
                later = pa.scalar(shift * MICRO, pa.duration("us"))
                moved = [g.set_column(0, "time", pc.add(g["time"], later)) for g in groups]
                out.write(f"{dated}/{file_name(first + shift)}", encode(groups[0].schema, moved))
        if table != "ticks":
            TileIndex(out, table, site.site.id).update(dated)
    (folder / "site.toml").write_text((scene / "archive/site.toml").read_text() + "\n[trough]\n")
    return ["trough", folder / "site.toml", folder]


if __name__ == "__main__":
    task, *paths = sys.argv[1:]
    scenes, field = [*map(Path, paths)], Field(Trough(), oil_named("TVP1"))
    if task == "tune":
        skies = [load(field, scene, run_in=TUNING_RUN_IN) for scene in scenes]
        print(tune(field, [*skies, cleared(skies[0], -0.02)]))
    elif task == "gains":
        table = gains(field, scenes)
        scored = table.iloc[:, :-1]
        print(table.assign(mean=scored.mean(axis=1), std=scored.std(axis=1)).round(3).to_string())
    else:
        with tempfile.TemporaryDirectory() as scratch:
            done = run(*whole_day(scenes[0], Path(scratch)))
        print(f"12.5 hours, three controllers: {done.cpu:.1f} s of CPU, {done.peak:.0f} MB")
