"""Anyone's nowcasts against the maps."""

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest

from sunfield.physics.geometry.grid import ground_crs
from sunfield.products.benchmark import benchmark
from sunfield.products.export import export
from sunfield.products.metrics import summarise
from sunfield.products.tables import read_table
from sunfield.schemas.clock import to_datetime
from sunfield.schemas.errors import SunfieldError, UsageError
from sunfield.simulation.site import PLACE, START

from sites import SMALL

FIGURES = ["n", "mean_observed", "rmse", "mae", "bias", "rmse_persistence", "skill"]
GROUND, TIMES = ground_crs(PLACE.latitude, PLACE.longitude), (START + 120, START + 180)


@pytest.mark.parametrize("form", ["netcdf", "parquet", "csv"])
def test_our_own_nowcasts_get_the_figures_of_metrics(out, tmp_path, form):
    expected = summarise(out, start="2024-04-18").query(
        "source == 'fused' and role == 'shadow-map'"
    )
    path = out / "nowcasts/site=demo/date=2024-04-18"
    if form == "netcdf":
        assert export(out, path := tmp_path / "fused.nc", table="nowcasts", start="2024-04-18") == 9
    elif form == "csv":
        points = read_table(out, "points", start="2024-04-18").query("point == 'field'")
        points.to_csv(path := tmp_path / "points.csv", sep=";", decimal=",")
    found = benchmark(out, [path]).query("forecast == 'fused'")
    both = found.merge(expected, left_on=["area", "lead"], right_on=["point", "lead"])
    assert len(both) == (5 if form == "csv" else 15)
    for name in FIGURES:
        np.testing.assert_allclose(both[f"{name}_x"], both[f"{name}_y"], 1e-3, 1e-2, err_msg=name)
    # The benchmark reads one map a minute, where the metrics have four.
    ratio = both.rmse_damped_persistence_x / both.rmse_damped_persistence_y
    assert ratio.median() == pytest.approx(1, abs=0.1)


def true_dni(time, longitude, latitude):
    from sunfield.physics.radiometry.sun import sun_at

    points = np.dstack(pyproj.Proj(GROUND)(longitude, latitude))
    return SMALL.weather.light(time, sun_at(PLACE, time), points)[0]


@pytest.mark.parametrize("form", ["degrees", "utm", "rows", "points"])
def test_the_truth_on_another_grid_beats_persistence(out, tmp_path, form):
    x, y = (
        PLACE.longitude + np.linspace(-7e-3, 7e-3, 90),
        PLACE.latitude + np.linspace(-5e-3, 5e-3, 80),
    )
    utm = pyproj.Transformer.from_crs(32630, 4326, always_xy=True)
    if form == "utm":
        east, north = utm.transform(PLACE.longitude, PLACE.latitude, direction="INVERSE")
        x, y = east + np.linspace(-600, 600, 90), north + np.linspace(-600, 600, 80)
    degrees = utm.transform(*np.meshgrid(x, y)) if form == "utm" else np.meshgrid(x, y)
    maps = np.array([[true_dni(time + lead, *degrees) for lead in (60, 120)] for time in TIMES])
    if form in ("degrees", "utm"):
        axes = {"step": [1, 2], "time": TIMES} | (
            {"x": x, "y": y} if form == "utm" else {"lon": x, "lat": y}
        )
        with netCDF4.Dataset(path := tmp_path / "theirs.nc", "w") as file:
            for name, values in axes.items():
                file.createDimension(name, len(values))
                file.createVariable(name, "f8", name)[:] = values
            file["step"].units, file["time"].units = "minutes", "seconds since 1970-01-01"
            file.createVariable("BNI", "f4", tuple(axes))[:] = maps.transpose(1, 0, 3, 2)
    else:
        keys = [[to_datetime(time) for time in TIMES], [60, 120], y, x]
        index = pd.MultiIndex.from_product(keys, names=["time", "lead", "latitude", "longitude"])
        rows = pd.DataFrame({"BNI": maps.ravel()}, index).reset_index()
        rows.to_parquet(path := tmp_path / "theirs.parquet")
        if form == "points":
            rows[rows.latitude == y[30]].to_csv(path := tmp_path / "theirs.csv", index=False)
    found = benchmark(out, [path], variable="bni", crs="EPSG:32630" if form == "utm" else None)
    assert set(zip(found.forecast, found.lead, strict=True)) == {("theirs", 60), ("theirs", 120)}
    assert np.mean(found.rmse**2) < 0.2**2 * np.mean(found.rmse_persistence**2)
    assert found.skill_damped.median() > 0.6
    if form != "points":
        assert list(found.area[::2]) == ["cells", "square-100m", "square-500m", "square-1000m"]


@pytest.mark.parametrize(
    ("text", "error", "words"),
    [
        ("time,point,dni\n2024-04-18 10:02,field,5\n", UsageError, "no lead or"),
        ("time,lead,point,dni\nnoon,60,field,5\n", UsageError, '"noon", not a time'),
        ("time,lead,point,dni\n2024-04-18 10:02,60,field,much\n", UsageError, "line 2"),
        ("time,lead,point,dni\n2024-04-18 11:02,60,field,5\n", SunfieldError, "in UTC"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(out, tmp_path, text, error, words):
    (tmp_path / "theirs.csv").write_text(text)
    with pytest.raises(error, match=words):
        benchmark(out, [tmp_path / "theirs.csv"])
