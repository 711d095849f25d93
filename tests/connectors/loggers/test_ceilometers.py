"""A Lufft CHM 15k's files."""

import netCDF4
import numpy as np
import pytest

from sunfield.connectors.loggers.chm15k import read_chm15k
from sunfield.pipelines.replay import replay
from sunfield.products.tables import read_table
from sunfield.schemas.clock import to_datetime
from sunfield.schemas.errors import BadInput
from sunfield.schemas.flags import CellFlag
from sunfield.simulation.site import START

from sites import CLEAR, DATA, OVERCAST, keep_tables

TIMES = np.arange(START, START + 600, 15)


def write_chm15k(path, heights, kind="NETCDF3_CLASSIC"):
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.createDimension("time", None)
        file.createDimension("layer", 3)
        file.createVariable("time", "f8", "time")[:] = TIMES + 2_082_844_800
        file.createVariable("cho", "i2")[...] = 600
        lowest = np.where(heights > 0, heights + 600, -1)
        file.createVariable("cbh", "i2", ("time", "layer"))[:] = np.c_[
            lowest, [[-1, -1]] * len(TIMES)
        ]
    return path.read_bytes()


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_heights_are_above_the_instrument_and_no_cloud_is_missing(tmp_path, kind):
    data = write_chm15k(tmp_path / "a.nc", np.resize([1200, 0], len(TIMES)), kind)
    rows = read_chm15k(data, "a.nc", ["cbh"])
    np.testing.assert_array_equal(rows.times, TIMES * 10**6)
    np.testing.assert_array_equal(rows.values[:2], [[1200], [np.nan]])
    for bad, column in ((b"", "cbh"), (b"time,cbh", "cbh"), (data[:-200], "cbh"), (data, "base")):
        with pytest.raises(BadInput):
            read_chm15k(bad, "a.nc", [column])


@pytest.mark.skipif(not DATA.is_dir(), reason="no real data; set SUNFIELD_DATA")
def test_real_files():
    clear, fog = (
        read_chm15k(p.read_bytes(), "", ["cbh"]) for p in sorted(DATA.glob("ceilometers/*.nc"))
    )
    assert f"{to_datetime(clear.times[0] / 1e6):%F %T}" == "2020-10-22 00:05:15"
    assert np.isnan(clear.values).all()
    assert (len(fog.times), fog.values[0, 0]) == (20, 15)


@pytest.mark.parametrize("kind", ["chm15k", "csv", None])
@pytest.mark.services
def test_one_camera_takes_its_height_from_a_ceilometer_or_the_default(own_sky, kind):
    folder = own_sky.parent
    for frame in folder.glob("sky/*/*"):
        if frame.parent.name in (CLEAR, OVERCAST) or frame.stem > "110500":
            frame.unlink()
    keep_tables(own_sky, lambda table: "[[sensor]]" not in table or "mast-dni" in table)
    text = own_sky.read_text().replace('"validation"', '"input"')
    write_chm15k(folder / "bases.chm15k", np.resize([1150, 0], len(TIMES)))
    (folder / "broken.chm15k").write_bytes(b"CDF\x01")
    (folder / "bases.csv").write_text(
        "time,cbh\n" + "".join(f"{to_datetime(t)},1150\n" for t in TIMES)
    )
    if kind:
        text += f'\n[[logger]]\nid = "lidar"\nformat = "{kind}"\nfiles = "*.{kind}"\n'
        text += 'timezone = "UTC"\nperiod = 15\nlabel = "instant"\n'
        text += '[[ceilometer]]\nid = "base"\nlogger = "lidar"\naltitude = 650\n'
    own_sky.write_text(text)
    replay(own_sky, out := folder / "out", workers=1)
    row = read_table(out, "motion", end=to_datetime(START + 300)).iloc[-1]
    assumed = read_table(out, "maps").iloc[-1]["flags"] & CellFlag.ASSUMED_HEIGHT.value
    assert (row.height, row.height_source) == ((1200, "ceilometer") if kind else (2000, "default"))
    assert assumed.all() == (kind is None)
    assert row.speed / row.height == pytest.approx(np.hypot(7, 3) / 1200, rel=0.08)
    assert len(read_table(out, "rejects")) == (kind == "chm15k")
    if kind:
        assert "base" not in set(read_table(out, "samples").sensor)
