"""A rerun computes only the days whose results can change, and says which and why."""

import io
import shutil
import time
import tokenize
from concurrent.futures import ThreadPoolExecutor

import pytest

from sunfield.connectors.output.parquet_sink import DaySink
from sunfield.pipelines.compact import compact
from sunfield.pipelines.replay import replay
from sunfield.products import read_table
from sunfield.schemas.clock import Span
from sunfield.schemas.errors import SunfieldError, UsageError
from sunfield.simulation.site import START
from sunfield.transforms import job
from sunfield.transforms.fingerprints import product_code, without_remarks

from sites import (
    CLEAR,
    OVERCAST,
    ROOT,
    STATION,
    assert_same_rows,
    stale,
    stamps,
    sunfield,
    write_site,
)

SENSOR = """
[[sensor]]
id = "new"
logger = "network"
column = "p8"
quantity = "ghi"
latitude = 38.201
longitude = -3.101
"""
SITE, LIBRARY = "the site file has changed", "what earlier days leave in the library changes"


def edit(site, old="", new="", more=""):
    assert old in site.read_text()
    site.write_text(site.read_text().replace(old, new, 1) + more)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"more": "\n# A remark.\n[stream]\npatience = 3\n"}, {}),
        ({"more": f"{SENSOR}start = 2024-04-18T06:00:00Z"}, {SITE: 1}),
        ({"more": f"{SENSOR}end = 2024-04-15"}, {SITE: 1, LIBRARY: 2}),
        ({"old": 'id = "cam1"', "new": 'id = "cam1"\nend = 2024-04-25'}, {}),
        ({"more": f'{SENSOR}role = "validation"'}, {"the validation sensors have changed": 3}),
        ({"old": "tilt = 30", "new": "tilt = 31"}, {SITE: 3}),
    ],
)
def test_a_change_of_the_site_file(own_site, own_out, change, expected):
    before = stamps(own_out)
    edit(own_site, **change)
    assert stale(own_site, own_out) == expected
    assert stamps(own_out) == before


def test_changes_of_the_input_the_files_and_the_code(own_site, own_out, monkeypatch):
    assert stale(own_site, own_out, window=Span(START + 60)) == {}
    next(own_out.glob("motion/*/*04-18/*")).unlink()
    (own_site.parent / "cam1" / CLEAR / "110200.jpg").write_bytes(b"")
    assert stale(own_site, own_out) == {"frames have changed": 1, "files were deleted": 1}
    monkeypatch.setattr(job, "code_digest", lambda: "another")
    assert stale(own_site, own_out) == {"sunfield's methods have changed": 3}


def test_a_day_that_leaves_the_same_in_the_library_spares_the_later_ones(own_site, own_out):
    frames = own_site.parent / "cam1" / CLEAR
    shutil.copy(frames / "110200.jpg", frames / "230000.jpg")
    assert stale(own_site, own_out) == {"frames have changed": 1, LIBRARY: 1}
    assert replay(own_site, own_out, workers=1).counts["days_skipped"] == 2
    next(own_out.glob("library/*/*/*04-17/*sunny.npz")).unlink()
    assert stale(own_site, own_out, window=Span(START)) == {LIBRARY: 1}


@pytest.mark.services
def test_a_new_validation_sensor_leaves_the_maps_and_the_library_alone(own_site, own_out, tmp_path):
    compact(own_out)
    kept = ["maps", "nowcasts", "motion", "previews"]
    before, library = stamps(own_out, kept), {p: p.stat() for p in own_out.glob("library/*/*/*/*")}
    edit(own_site, more=f'{SENSOR}role = "validation"')
    replay(own_site, own_out, workers=1)
    assert stamps(own_out, kept) == before
    assert all(path.stat().st_mtime_ns == old.st_mtime_ns for path, old in library.items())
    replay(own_site, tmp_path / "fresh", workers=1)
    assert_same_rows(tmp_path / "fresh", own_out)
    assert "new" in set(read_table(own_out, "metrics").point)


@pytest.mark.services
@pytest.mark.parametrize("other", ["site file", "archive"])
def test_the_later_of_two_replays_takes_over(site, own_site, out, tmp_path, monkeypatch, other):
    if other == "archive":
        (own_site.parent / "cam1" / OVERCAST / "110100.jpg").write_bytes(b"")
    else:
        edit(own_site, "tilt = 30", "tilt = 60")
    both, plain, later, pool = tmp_path / "both", DaySink.flush, [], ThreadPoolExecutor(1)

    def flush(sink):
        plain(sink)
        if not later:
            earlier = (owner := both / "_replay/site=demo/owner.json").read_text()
            later.append(pool.submit(sunfield, "replay", site, "--out", both, "--workers", 1))
            while owner.read_text() == earlier and not later[0].done():
                time.sleep(0.05)

    monkeypatch.setattr(DaySink, "flush", flush)
    with pytest.raises(SunfieldError, match='method or archive has taken over the site "demo"'):
        replay(own_site, both, workers=1)
    assert later[0].result().returncode == 0
    assert_same_rows(out, both)


def test_a_window_with_another_site_file_says_that_its_day_is_mixed(own_site, own_out):
    edit(own_site, "tilt = 30", "tilt = 60")
    summary = replay(own_site, own_out, window=Span(START, START + 30), workers=1)
    assert "2024-04-18: the rows outside --start and --end are from another" in summary.findings[0]


def test_another_place_under_the_same_id_is_refused(own_site, own_out):
    own_site.write_text(own_site.read_text().replace("latitude = 38.", "latitude = 39."))
    (own_site.parent / "areas.geojson").unlink()
    edit(own_site, 'areas = "areas.geojson"')
    with pytest.raises(UsageError, match="111 km from this one"):
        replay(own_site, own_out)


def test_the_methods_are_the_code_of_a_replay_without_its_remarks():
    def program(source):
        """Python's own tokens, without comments and without strings that are whole statements."""
        layout = tokenize.NL, tokenize.COMMENT, tokenize.INDENT, tokenize.DEDENT, tokenize.ENDMARKER
        statement, found = [], []
        for token in tokenize.generate_tokens(io.StringIO(source).readline):
            if token.type == tokenize.NEWLINE:
                if [one.type for one in statement] != [tokenize.STRING]:
                    found += [one.string.replace("\n", "\\n") for one in statement]
                statement = []
            elif token.type not in layout:
                statement.append(token)
        return "".join("".join(found).split())

    paths = {path.resolve().relative_to(ROOT.resolve()).as_posix() for path in product_code()}
    assert {"transforms/days.py", "physics/sky/segmentation.onnx"} <= paths
    assert "connectors/kafka/broker.py" not in paths
    for path in (ROOT / path for path in paths if path.endswith(".py")):
        source = path.read_text("utf-8")
        assert "".join(without_remarks(source).split()) == program(source), path
    code = 'def f():\n    """{}"""\n    return "# {}"  # {}\n'
    assert without_remarks(code.format(1, 2, 3)) == without_remarks(code.format("a\nb", 2, "it's"))
    assert without_remarks(code.format(1, 2, 3)) != without_remarks(code.format(1, 4, 3))


def test_a_day_that_is_added_to_a_long_file_leaves_its_other_days_current(tmp_path):
    def write(days, header="time,GHI,DHI"):
        rows = (f"2024-06-{day:02}T18:00:0{k}Z,{800 + day},100" for day in days for k in range(3))
        (tmp_path / "log.csv").write_text("\n".join([header, *rows, ""]))

    site = write_site(tmp_path, f"{STATION}\n[maps]\nsize = 40\n[nowcasts]\nhorizon = 0")
    write(range(1, 5))
    replay(site, tmp_path / "out", workers=1)
    write(range(1, 6))
    assert stale(site, tmp_path / "out") == {"not replayed before": 1}
    write(range(1, 5), "time,DHI,GHI")
    assert stale(site, tmp_path / "out") == {"logger files have changed": 4}
