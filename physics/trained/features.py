"""The features from which a model predicts, in training and in use alike.

A stored model knows them by name. So give a feature a new name when you change its meaning.
"""

import numpy as np

from ...schemas.arrays import BoolArray, FloatArray
from .running_means import MEMORIES, RunningMeans
from .series import Layout
from .table_rows import SKY_COLUMNS

INDEX = "index "
"""How the names of the features begin that are themselves guesses at the clear-sky index."""
FIRST_GUESS = "first guess"
_VALID_FOR = 300
"""The seconds for which a channel's last value stands, which spans a slow camera's frames."""
_VALID_PERIODS = 2.5
"""A slow logger's reading stands for so many of its periods, from the middle of its interval."""
_SHORT, _BRIEF, _MEDIUM, _LONG = map(MEMORIES.tolist().index, (60, 180, 600, 1800))


def features(
    layout: Layout, means: RunningMeans, forecasts: FloatArray, time: int
) -> dict[str, FloatArray]:
    """The features at the tick `time`, each of which broadcasts to (leads, series).

    `means` holds all that is known until then. `forecasts` has shape (3, forecasters, leads,
    series): the value that each gives at that tick, and the ends of its interval. A source's lead 0
    is not read, since `means` holds the estimates. NaN is unknown. Values of irradiance and power
    are given as clear-sky indices.
    """
    sensors, count = layout.model.sensors, len(layout.series)
    valid_for = np.full(len(means.last), float(_VALID_FOR))
    valid_for[: sensors.count] = np.maximum(_VALID_FOR, _VALID_PERIODS * sensors.period)
    current = np.where(time - means.time <= valid_for, 1, np.nan)
    last, age = means.last * current, (time - means.time) * current
    mean, deviation, step = (of * current for of in means.statistics())

    east, north, up = layout.sun_by_lead(time)
    found = {
        "lead": layout.leads[:, None],
        "series": np.arange(count),
        "sun east": east,
        "sun north": north,
        "sun up": up,
    }

    own, measured = layout.sensor, np.where(layout.sensor >= 0, 1, np.nan)
    if sensors.count:
        found |= {f"{INDEX}reading": last[own] * measured, "reading age": age[own] * measured}
        found["reading trend"] = (last - mean[_SHORT])[own] * measured
        for k, seconds in enumerate(MEMORIES.astype(int).tolist()):
            found[f"{INDEX}reading {seconds} s"] = mean[k, own] * measured
            found[f"reading deviation {seconds} s"] = deviation[k, own] * measured
            found[f"reading step {seconds} s"] = step[k, own] * measured

    for quantity in sorted(set(sensors.quantity[sensors.is_input].tolist())):
        working: BoolArray = (sensors.quantity == quantity) & np.isfinite(last[: sensors.count])
        if (at := np.flatnonzero(working)).size:
            name, pooled = f"all {quantity}", mean[:, at].mean(axis=1)
            found |= {f"{INDEX}{name}": last[at].mean(), f"{name} spread": last[at].std()}
            found[f"{name} deviation"] = deviation[_MEDIUM, at].mean()
            found |= {f"{INDEX}{name} {MEMORIES[k]:.0f} s": pooled[k] for k in (_SHORT, _LONG)}

    value, low, high = forecasts / layout.clear_by_lead(time)
    for k, source in enumerate(layout.sources):
        first = sensors.count + k * len(layout.keys)
        itself, dni, dhi = (slice(first + n * count, first + (n + 1) * count) for n in range(3))
        value[k, 0] = last[itself]
        if np.isnan(last[itself]).all() and np.isnan(value[k]).all():
            continue
        found |= {
            f"{INDEX}{source}: forecast": value[k],
            f"{INDEX}{source}: estimate": last[itself],
            f"{INDEX}{source}: estimate 180 s": mean[_BRIEF, itself],
            f"{INDEX}{source}: estimate 600 s": mean[_MEDIUM, itself],
            f"{INDEX}{source}: estimate 1800 s": mean[_LONG, itself],
            f"{INDEX}{source}: dni": last[dni],
            f"{source}: dhi": last[dhi],
            f"{source}: change": value[k] - last[itself],
            f"{source}: width": high[k] - low[k],
            f"{source}: deviation": deviation[_MEDIUM, itself],
            f"{source}: age": age[itself],
        }

    for source, own in zip(layout.outside, value[len(layout.sources) :], strict=True):
        found |= {f"{INDEX}{source}: forecast": own, f"{INDEX}{source}: present": own[0]}
        found[f"{source}: change"] = own - own[0]

    for k, name in enumerate(SKY_COLUMNS, -len(SKY_COLUMNS)):
        found |= {f"cameras {name}": last[k], f"cameras {name} 600 s": mean[_MEDIUM, k]}

    guess = np.full(value.shape[1:], np.nan)
    told = (f"{source}: {kind}" for kind in ("forecast", "estimate") for source in layout.sources)
    for name in ("reading", *told, "all ghi", "all power", "all dni"):
        guess = np.where(np.isnan(guess), found.get(INDEX + name, np.nan), guess)
    return found | {FIRST_GUESS: guess}


def as_matrix(found: dict[str, FloatArray], names: tuple[str, ...]) -> FloatArray:
    """The features with these names, with shape (leads, series, names)."""
    matrix = np.empty((len(names), *found[FIRST_GUESS].shape), np.float32)
    for column, name in zip(matrix, names, strict=True):
        column[:] = found.get(name, np.nan)
    return np.moveaxis(matrix, 0, -1)
