"""`[output]`: which tables are written, and a finished day compacted from the start."""

import shutil

import numpy as np
import pytest

from sunfield.connectors.output.file_names import is_compacted
from sunfield.connectors.site.site_file import load_site
from sunfield.pipelines.compact import compact
from sunfield.pipelines.replay import replay
from sunfield.products.tables import read_table
from sunfield.schemas.errors import UsageError
from sunfield.schemas.tables import TABLES

from sites import STATION, all_rows, assert_same_rows, sensor, stamps, write_site


def test_a_finished_day_is_written_compacted_with_the_rows_of_its_small_files(
    out, loose_out, own_out
):
    assert all(is_compacted(path.name) for path in stamps(out))
    assert not any(is_compacted(path.name) for path in stamps(loose_out))
    assert_same_rows(out, loose_out)
    assert compact(own_out).days == 0 and not [*(own_out / ".staging").iterdir()]


@pytest.mark.services
def test_a_replay_takes_the_place_of_small_files(site, out, loose_out, tmp_path):
    own = shutil.copytree(loose_out, tmp_path / "out")
    replay(site, own, workers=1, again=True)
    assert {p.relative_to(own) for p in stamps(own)} == {p.relative_to(out) for p in stamps(out)}
    assert_same_rows(out, own)


def test_points_alone_are_those_of_the_maps_and_other_tables_stay(own_site, out, own_out, tmp_path):
    text = own_site.read_text()
    own_site.write_text(f'{text}\n[output]\ntables = ["points"]\n')
    summary = replay(own_site, own_out, workers=1)
    assert all_rows(own_out, "maps") == all_rows(out, "maps")
    assert any("maps, nowcasts" in finding for finding in summary.findings)
    rewritten = {
        path
        for path, stamp in stamps(own_out).items()
        if stamps(out).get(out / path.relative_to(own_out)) != stamp
    }
    assert {path.relative_to(own_out).parts[0] for path in rewritten} <= {
        "points",
        "ticks",
        "rejects",
    }

    keys = ["time", "source", "lead", "point", "quantity"]
    ours, whole = (read_table(one, "points").sort_values(keys) for one in (own_out, out))
    assert ours[keys].to_numpy().tolist() == whole[keys].to_numpy().tolist()
    assert np.nanmax(np.abs(ours.value.to_numpy() - whole.value.to_numpy())) <= 2

    own_site.write_text(f'{text}\n[output]\ntables = ["point"]\n')
    with pytest.raises(UsageError, match=f'must be among {TABLES[0]}, .* not "point"'):
        load_site(own_site)


def test_large_nowcasts_keep_a_file_each_and_outlast_compacting_and_a_replay(tmp_path):
    site = write_site(
        tmp_path,
        STATION + "".join(sensor(f"p{k}", east=90 * k, north=70 * k * k) for k in (1, 2, -1, -2)),
    )
    lines = (f"2024-06-01T18:00:{second:02}Z,800,790,810,805,795" for second in range(3))
    (tmp_path / "log.csv").write_text("\n".join(["time,GHI,p1,p2,p-1,p-2", *lines, ""]))
    replay(site, out := tmp_path / "out", workers=1)
    before = all_rows(out, "nowcasts")
    assert [path.name for path in stamps(out, ["nowcasts"])] == ["20240601T180000Z.parquet"]
    assert compact(out).merged == 1
    site.write_text(f"{site.read_text()}\n[previews]\nperiod = 120\n")
    assert "days_skipped" not in replay(site, out, workers=1).counts
    assert all_rows(out, "nowcasts") == before

    site.write_text(f'{site.read_text()}[output]\ntables = ["points"]\n')
    replay(site, tmp_path / "samples", workers=1, samples_only=True)
    assert len(read_table(tmp_path / "samples", "samples")) == 15
