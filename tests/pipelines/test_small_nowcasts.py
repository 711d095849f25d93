"""Nowcasts that are written with fewer sources, larger cells and rounded values."""

import numpy as np
import pytest

from sunfield.physics.geometry.grid import Grid
from sunfield.physics.nowcast.coarsening import coarsen, grid_at
from sunfield.pipelines.compact import compact
from sunfield.pipelines.replay import replay
from sunfield.products import open_nowcasts, read_table
from sunfield.products.report.page import write_report
from sunfield.products.tables import read_map

from sites import assert_same_rows

SMALL = 'horizon = 300\nstep = 60\nsources = ["fused"]\ncoarsen = true\nprecision = 16'


@pytest.mark.services
def test_they_are_the_full_ones_means_and_change_no_other_table(
    own_site, out, own_out, monkeypatch
):
    monkeypatch.setattr("sunfield.physics.nowcast.coarsening.CELL_GROWTH", 0.7)
    own_site.write_text(own_site.read_text().replace("horizon = 300", SMALL))
    replay(own_site, own_out, workers=1)
    assert_same_rows(out, own_out, ["maps", "points", "metrics"])
    tiles = read_table(own_out, "nowcasts", columns=["source", "lead", "resolution"])
    assert set(tiles.source) == {"fused"}
    assert tiles.groupby("lead").resolution.max().tolist() == [50, 50, 100, 100, 100, 200]
    assert read_map(own_out, "2024-04-18T10:03", "fused", lead=300).resolution == 200

    full, small = open_nowcasts(out), open_nowcasts(own_out).load()
    assert small.coords.identical(full.coords)
    for lead, factor in ((60, 1), (120, 2), (300, 4)):
        means = full.dni.sel(lead=lead).coarsen(x=factor, y=factor).mean().to_numpy()
        expected = means.repeat(factor, 1).repeat(factor, 2)
        np.testing.assert_allclose(small.dni.sel(lead=lead), expected, atol=8.5)
    assert not (small.dni % 16).any()
    assert ((small.dni_low <= small.dni) & (small.dni <= small.dni_high)).all()
    compact(own_out)
    assert (
        open_nowcasts(own_out)[["dni"]]
        .isel(x=slice(3, 30))
        .identical(small[["dni"]].isel(x=slice(3, 30)))
    )
    assert write_report(own_out, start="2024-04-18T10:03", end="2024-04-18T10:04")


@pytest.mark.parametrize(("cells", "factors"), [(400, [1, 1, 2, 4, 5, 8]), (97, [1] * 6)])
def test_a_coarser_grid_covers_the_same_ground(cells, factors):
    grids = [grid_at(Grid(cells, 20), lead) for lead in (0, 120, 180, 360, 720, 900)]
    assert [grid.resolution / 20 for grid in grids] == factors
    assert {grid.half for grid in grids} == {10 * cells}


def test_a_larger_cell_has_the_flags_of_half_of_its_parts():
    flags = np.uint8([[1, 3, 128, 128], [4, 2, 128, 0], [8, 8, 0, 0], [8, 8, 0, 0]])
    assert coarsen({"flags": flags}, Grid(2, 1))["flags"].tolist() == [[3, 128], [8, 0]]
