"""Holds a replay of the simulated site against its truth."""

from pathlib import Path

import numpy as np

from ..physics.geometry.grid import Grid
from ..physics.validation.damped_persistence import LastHour, damped_persistence
from ..products.tables import read_map, read_table
from ..schemas.clock import to_datetime
from .site import START, STATIONS, Simulation

WARM_UP = 120
"""Seconds left out, while motion and turbidity are first found."""


def score(simulation: Simulation, out: str | Path, source: str) -> dict[str, float]:
    """The RMSE of `dni` and `ghi` in percent, over every cell of a map each minute.

    `motion` is the mean length of the error vector in m/s, and NaN if none was found.
    """
    squares, totals = np.zeros(2), np.zeros(2)
    times = [time for time in simulation.ticks if time >= START + WARM_UP and time % 60 == 0]
    for time in times:
        bands, truth = read_map(out, to_datetime(time), source).bands, simulation.truth(time)
        squares += [np.mean((bands[name] - truth[name]) ** 2) for name in ("dni", "ghi")]
        totals += [truth[name].mean() for name in ("dni", "ghi")]
    dni, ghi = 100 * np.sqrt(squares * len(times)) / totals
    motion = read_table(out, "motion", start=to_datetime(START + WARM_UP))
    motion = motion[motion.source == source]
    miss = np.hypot(motion.u - simulation.wind[0], motion.v - simulation.wind[1]).mean()
    return {"dni": float(dni), "ghi": float(ghi), "motion": float(miss)}


def score_nowcasts(
    simulation: Simulation, out: str | Path, source: str, lead: int, damped: bool = False
) -> dict[str, float]:
    """Score DNI nowcasts against the truth over the maps' square, in percent.

    `skill` is over persistence of the input station, or its `damped` persistence, and `inside` is
    the share of cells within the interval.
    """
    own, held, inside = 0.0, 0.0, []
    hour, mast = LastHour.none(60, 1), simulation.grid.index(np.array([STATIONS["mast"]]))
    for time in range(START, simulation.ticks[-1] - lead + 1, 60):
        station = simulation.truth(time)["dni"].ravel()[mast]
        hour = hour.add(time, station, np.ones(1))
        if time < START + WARM_UP:
            continue
        if damped:
            weight = hour.autocorrelation(np.array([lead]))[0]
            station = damped_persistence(station, hour.mean(), weight)
        found = read_map(out, to_datetime(time), source, lead=lead)
        grid = Grid(len(found.bands["dni"]), found.resolution)
        cell, truth = grid.index(simulation.grid.centres()), simulation.truth(time + lead)["dni"]
        dni, low, high = (
            found.bands[name].ravel()[cell] for name in ("dni", "dni_low", "dni_high")
        )
        own, held = own + np.square(dni - truth).sum(), held + np.square(station - truth).sum()
        inside.append(np.mean((low <= truth.round()) & (truth.round() <= high)))
    return {"skill": 100 * (1 - float(own / held) ** 0.5), "inside": 100 * float(np.mean(inside))}
