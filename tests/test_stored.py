"""What users store must stay readable. tests/stored holds a sample of each format's versions.

Add to those samples when a format gets a new version, and never change the ones that are there.
"""

import dataclasses
import gzip
import io
import json
import math
import shutil
from importlib import resources
from pathlib import Path

import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sunfield.connectors.archive import Archive
from sunfield.connectors.archive.opening import open_archive
from sunfield.connectors.feeding.sent import Sent
from sunfield.connectors.live.checkpoint import (
    CHECKPOINT_VERSION,
    Checkpoint,
    load_checkpoint,
    shape_of,
)
from sunfield.connectors.live.gate import Gate
from sunfield.connectors.live.newest import newest_path, read_newest
from sunfield.connectors.live.reader import Position
from sunfield.connectors.output.compaction import split
from sunfield.connectors.output.library import LibraryStore
from sunfield.connectors.output.retention import pruned_before
from sunfield.connectors.output.tile_index import TileIndex
from sunfield.connectors.site.site_file import load_site
from sunfield.connectors.storage.store import Store
from sunfield.physics.clouds.rectification import SKY_GRID
from sunfield.physics.loop.harvest import HARVEST_VERSION, HarvestState
from sunfield.physics.loop.observe import observe
from sunfield.physics.loop.step import State, step
from sunfield.physics.loop.tick import Tick
from sunfield.physics.shadow.contrast import fit_terms
from sunfield.physics.sky.cloud_detection import CameraHistory
from sunfield.physics.sky.sensitivity import fit_sensitivity
from sunfield.pipelines.compact import compact
from sunfield.pipelines.replay import replay
from sunfield.products import open_maps
from sunfield.products.metrics import pool_nowcasts, summarise
from sunfield.products.notebook import site_from_dict
from sunfield.products.report.page import write_report
from sunfield.products.tables import read_map, read_table
from sunfield.schemas import messages, snapshot
from sunfield.schemas.clock import Day, Span, to_datetime
from sunfield.schemas.errors import BadInput, SunfieldError
from sunfield.schemas.inputs import EmptyTick, Frame, Readings, Reject
from sunfield.schemas.library import LIBRARY_VERSION, DayIndex, ReferenceImage
from sunfield.schemas.site import Nowcasts
from sunfield.schemas.tables import TABLES
from sunfield.simulation.site import PLACE, START

from plug_ins import STATION, Counter
from sites import assert_same_rows, ticks_of

V1, V2, V3, V4, V5, V6, V7, V8, V9 = (
    Path(__file__).parent / "stored" / f"v{k}" for k in range(1, 10)
)
LATER_TABLES = {"health", "trough", "quantiles", "scenarios", "means", "power", "power_ramps"}
LATER_TABLES |= {"intervals", "weights"}
DAY = Day.of(START, PLACE.longitude)
FRAME = Frame("cam1", START * 10**6, b"\xff\xd8 not really a picture", "cam1/110000.jpg")
REJECT = Reject(START * 10**6, "cam1/110015.jpg", "empty", "the file is empty")
READINGS = Readings("log", ("a", "é"), np.array([5, 10**15]), np.float32([[1.5, np.nan], [-2, 8]]))


@pytest.mark.parametrize(
    ("name", "item"), [("frame", FRAME), ("readings", READINGS), ("reject", REJECT)]
)
def test_version_1_messages(name, item):
    stored = (V1 / f"{name}.avro").read_bytes()
    assert messages.encode("demo", item) == stored
    site, decoded = messages.decode(stored)
    assert site == "demo"
    np.testing.assert_equal(vars(decoded), vars(item))


def test_a_message_follows_the_published_schema():
    schema = json.loads((resources.files("sunfield.schemas") / "avro/frame.v1.avsc").read_text())
    record = fastavro.schemaless_reader(io.BytesIO(messages.encode("demo", FRAME)[10:]), schema)
    assert record == vars(FRAME) | {"site": "demo", "time": to_datetime(START)}


def test_bad_messages_say_what_is_wrong():
    whole = messages.encode("demo", READINGS)
    bad = {b"{}": "unreadable", whole[:2] + bytes(8) + whole[10:]: "unknown-schema"}
    for message, cause in (bad | {whole[:k]: "garbled" for k in range(10, len(whole))}).items():
        with pytest.raises(BadInput) as caught:
            messages.decode(message)
        assert caught.value.cause == cause


def test_version_1_tables():
    assert {table for table in TABLES if not len(read_table(V1 / "out", table))} == LATER_TABLES
    ahead = read_map(V1 / "out", to_datetime(START + 120), "fused", lead=60).bands
    assert (ahead["dni_low"] < ahead["dni_high"]).all()
    dni = read_map(V1 / "out", to_datetime(START + 120)).bands["dni"]
    assert (dni.shape, int(dni.sum())) == ((20, 20), 272162)
    assert summarise(V1 / "out").query("point == 'mast-dni' and source == 'shadow'").n.item() == 4


def test_version_1_tables_as_datasets_and_in_a_report(tmp_path):
    assert open_maps(V1 / "out").dni.sel(time="2024-04-18T10:02:00").sum() == 272162
    mast = read_table(V1 / "out", "samples").query("sensor == 'mast-dni'")
    assert mast.latitude.iloc[0] == pytest.approx(38.19856, abs=1e-5)
    assert 'id="day-0"' in Path(write_report(V1 / "out", tmp_path / "page.html")).read_text("utf-8")


def test_version_1_site_file_library_and_state():
    model = load_site(V1 / "site.toml")
    store = LibraryStore(Store(V1 / "out"), model)
    library = store.open(store.before(DAY))
    references = library.references.at(START)
    assert all(references.sunny.whole + references.shaded.whole)
    assert np.median(references.sunny.signal) == pytest.approx(4e-4, rel=0.3)
    assert library.turbidity.value == pytest.approx(2.8, abs=0.2)

    state = State.from_bytes((V1 / "state.npz").read_bytes())
    assert state.sources["shadow"].mapping.estimator.illumination.time == START + 120
    _, products = step(model, library, state, Tick(START + 3615))
    assert {batch["source"][0].as_py() for batch in products.rows["metrics"]} == {
        "network",
        "shadow",
    }


def test_version_1_of_a_sky_cameras_library_and_state():
    index = snapshot.loads((V1 / "sky/index.npz").read_bytes(), DayIndex, LIBRARY_VERSION)
    assert fit_sensitivity(index.sky["sky/lux"], 600).k_sens == pytest.approx(0.003, rel=0.2)
    sky = State.from_bytes((V1 / "sky/state.npz").read_bytes()).sources["sky"].frames
    assert len(sky.cameras["sky"].clear.red) == 7
    assert sky.cameras["sky"].detections[0].offset < 1
    assert sky.samples["sky/lux"].last.time == START + 120


def test_version_1_of_a_nowcasts_state():
    state = State.from_bytes(gzip.decompress((V1 / "nowcast/state.npz.gz").read_bytes()))
    assert state.sources["sky"].clouds.layers[0].height == pytest.approx(1200, rel=0.1)
    assert state.sources["sky"].clouds.layer_clouds[0].composite.opacity.shape == SKY_GRID.shape
    assert state.post_processor.histories["fused"].errors.factors().shape == (2, 6)
    assert {issued.source for issued in state.post_processor.scoring.pending} == {
        "fused",
        "network",
        "shadow",
        "sky",
    }


def test_version_1_of_what_a_stream_and_a_feeder_keep():
    model, saved = load_site(V1 / "site.toml"), load_checkpoint(Store(V1 / "out"), "demo")
    assert (saved.tick, saved.shape) == (START + 120, shape_of(model))
    assert (
        State.from_bytes(saved.state).sources["shadow"].mapping.estimator.illumination.time
        == saved.tick
    )
    assert snapshot.loads(saved.harvest, HarvestState, HARVEST_VERSION).turbidity is None
    position = Position.from_bytes(saved.position, 15)
    assert position.offsets == {"sunfield.demo.frames/0": 37}
    assert Gate(model.site, position.gate).pop(math.inf).tick.held[0].offset == 36

    sent = Sent.from_bytes((V1 / "feed.json").read_bytes())
    assert list(sent.has("camera cam1", FRAME.time + np.array([0, 1]))) == [True, False]
    assert sent.has_reject(REJECT)
    result = messages.decode_result((V1 / "result.avro").read_bytes())
    assert (result["time"], result["motion"][0]["source"]) == (START * 10**6, "shadow")


def test_a_version_1_state_goes_on_with_the_next_sky_frames(sky_site):
    state = State.from_bytes(gzip.decompress((V1 / "nowcast/state.npz.gz").read_bytes()))
    model = load_site(sky_site)
    settings = Nowcasts.model_validate_json(state.post_processor.settings.partition(" ")[0])
    model = dataclasses.replace(model, site=model.site.model_copy(update={"nowcasts": settings}))
    archive, library = open_archive(sky_site, model.site, None), LibraryStore(Store(V1), model)
    for file in sorted(archive.frames(model.cameras["sky"], Span(START + 150, START + 181))):
        tick = Tick.of(file.time // 10**6, [observe(model, archive.read(file))], [])
        state, products = step(model, library.open([]), state, tick)
    assert products.rows["sky"][0]["white_level"][0].as_py() == 255
    assert (
        state.sources["sky"].clouds.layers[0].height_source == "shadow-speed"
    )  # It was carried over.
    assert len(products.nowcasts["fused"]) == 2


def test_version_2_site_file_library_and_checkpoint():
    """The checkpoint is without its cloud layers, which have a sample of their own."""
    model = load_site(V2 / "site.toml")
    camera, store = model.cameras["sky"], LibraryStore(Store(V2 / "out"), model)
    assert (camera.mirrored, camera.shadow_band, camera.clock_offset) == (True, 36, -1.5)
    learnt = store.open(store.before(Day.of(START + 86400, PLACE.longitude))).cameras
    assert [CameraHistory(library).white for library in learnt.values()] == [160, 255]
    assert learnt["sky2"].clear_sky.value[learnt["sky2"].clear_sky.weight > 0].mean() < -0.1

    data = gzip.decompress((V2 / "checkpoint.npz.gz").read_bytes())
    saved = snapshot.loads(data, Checkpoint, CHECKPOINT_VERSION)
    assert saved.shape == shape_of(model)
    assert "out of step" in saved.summary.findings[0]
    state = State.from_bytes(saved.state)
    assert state.sources["sky"].clouds.pairs[0].alignment.clock_offset == pytest.approx(20, abs=2)
    assert state.sources["sky"].frames.cameras["sky"].history.changes.frames == 7
    harvest = snapshot.loads(saved.harvest, HarvestState, HARVEST_VERSION)
    assert harvest.histories["sky2"].white == 255


def test_version_2_of_a_nowcasts_state():
    """Its images were made coarse, to keep the sample small."""
    state = State.from_bytes(gzip.decompress((V2 / "nowcast/state.npz.gz").read_bytes()))
    assert state.sources["sky"].clouds.cameras["sky"].rectified.coarse_difference.shape == (
        128,
        128,
    )
    errors = state.sources["sky"].clouds.layer_clouds[0].growth.errors
    assert (errors.shape, errors.min() > 0) == ((6,), True)
    blend = state.sources["sky"].blend
    assert 200 < blend.compared < 241
    assert 0 < abs(blend.excess) < blend.compared


def test_version_3_holds_the_earlier_samples_under_the_new_field_names():
    def read(path, kind, version):
        data = path.read_bytes()
        return snapshot.loads(
            gzip.decompress(data) if path.suffix == ".gz" else data, kind, version
        )

    old, new = (read(v / "checkpoint.npz.gz", Checkpoint, CHECKPOINT_VERSION) for v in (V2, V3))
    assert old.state != new.state
    assert State.from_bytes(old.state).to_bytes() == State.from_bytes(new.state).to_bytes()
    assert snapshot.loads(new.harvest, HarvestState, HARVEST_VERSION).histories["sky2"].white == 255
    position = Position.from_bytes(new.position, 15)
    assert position == Position.from_bytes(load_checkpoint(Store(V1 / "out"), "demo").position, 15)
    assert position.gate.ticks[0].held[0].partition == "sunfield.demo.frames/0"

    old, new = (
        State.from_bytes(gzip.decompress((v / "nowcast/state.npz.gz").read_bytes()))
        for v in (V2, V3)
    )
    assert old.to_bytes() == new.to_bytes()
    old, new = (read(v / "index.npz", DayIndex, LIBRARY_VERSION) for v in (V1 / "sky", V3))
    assert (old.fingerprint, old.sky) == (new.fingerprint, new.sky)
    assert new.sky["sky/lux"].shaded[0].dni_extra == pytest.approx(1350, abs=15)


def test_version_4_has_the_shadow_cameras_corrections_margins_and_health():
    state = (
        State.from_bytes(gzip.decompress((V4 / "state.npz.gz").read_bytes()))
        .sources["shadow"]
        .corrections
    )
    assert (state.automatic, state.clock_offsets.tolist()) == (True, [0, 30, 0, 0])
    assert state.radiometry.pattern.factor.min() < 0.7
    data = gzip.decompress((V4 / "harvest.npz.gz").read_bytes())
    assert snapshot.loads(data, HarvestState, HARVEST_VERSION).candidates[0].margin.size > 500
    image = snapshot.loads((V4 / "sunny.npz").read_bytes(), ReferenceImage, LIBRARY_VERSION)
    assert set(image.margin.values) == set(image.values) == {"cam1", "cam2", "cam3", "cam4"}
    assert read_table(V4 / "out", "health").clock_offset.max() == 30


def test_version_4_corrections_go_on_with_the_next_frames(flawed_site, flawed_out):
    old = (
        State.from_bytes(gzip.decompress((V4 / "state.npz.gz").read_bytes()))
        .sources["shadow"]
        .corrections
    )
    model = load_site(flawed_site)
    store, archive = (
        LibraryStore(Store(flawed_out), model),
        open_archive(flawed_site, model.site, None),
    )
    library = store.open(store.before(DAY))
    state = State.fresh(model, library, START)
    state.sources["shadow"] = dataclasses.replace(state.sources["shadow"], corrections=old)
    for time in (old.time + 15, old.time + 30):
        files = [f for c in model.site.cameras for f in archive.frames(c, Span(time, time + 1))]
        tick = Tick.of(time, [observe(model, archive.read(file)) for file in files], [])
        state, products = step(model, library, state, tick)
    assert (
        state.sources["shadow"].corrections.radiometry.pattern.anchored.shape
        == old.radiometry.pattern.factor.shape
    )
    assert products.maps["shadow"]["dni"].max() > 700


def test_version_5_has_the_shadow_cameras_calibration():
    state, harvest, index = (
        gzip.decompress((V5 / f"{name}.npz.gz").read_bytes())
        for name in ("state", "harvest", "index")
    )
    corrections = State.from_bytes(state).sources["shadow"].corrections
    assert corrections.earlier.clock_offsets.tolist() == [0, 30, 0, 0]
    assert corrections.radiometry.pattern.anchored.max() > 1
    assert len(corrections.synchronisation.thin) == 3
    assert fit_terms(corrections.contrast, True)[:, 2].mean() == pytest.approx(0.032, abs=0.01)
    calibration = snapshot.loads(harvest, HarvestState, HARVEST_VERSION).calibration
    kept = snapshot.loads(index, DayIndex, LIBRARY_VERSION).shadow
    np.testing.assert_equal(vars(calibration.summary(kept.cameras)), vars(kept))
    assert (kept.clock_offsets, len(kept.textures)) == ((0, 30, 0, 0), 4)


def test_version_6_has_a_plant_and_what_calibrates_the_quantiles():
    state, harvest, index, result = (
        gzip.decompress((V6 / f"{name}.gz").read_bytes())
        for name in ("state.npz", "harvest.npz", "index.npz", "result.avro")
    )
    errors = snapshot.loads(index, DayIndex, LIBRARY_VERSION).errors
    np.testing.assert_equal(snapshot.loads(harvest, HarvestState, HARVEST_VERSION).errors, errors)
    assert errors["ghi"].sum() > 1
    sent = messages.decode_result(result)["power"]
    assert [row["value"] for row in sent] == read_table(V6 / "out", "power").value.tolist()
    for table in LATER_TABLES - {"health", "trough", "intervals", "weights"}:
        assert len(read_table(V6 / "out", table)), table

    model, state = load_site(V6 / "site.toml"), State.from_bytes(state)
    assert state.post_processor.histories["fused"].calibrations["power areas"].ranks.sum() > 0
    library = dataclasses.replace(LibraryStore(Store(V6), model).open([]), errors=errors)
    names = tuple(sensor.id for sensor in model.site.sensors if sensor.logger == "network")
    time, values = START + 300, np.full((1, len(names)), 700, np.float32)
    readings = Readings("network", names, np.array([time * 10**6]), values)
    _, products = step(model, library, state, Tick.of(time, [], [readings]))
    assert products.rows["quantiles"][0]["value"].null_count == 0
    assert products.rows["comparisons"][-1]["crps"].null_count == 0
    assert len(products.rows["means"]) == 1
    assert not products.failures


def test_version_7_has_a_state_for_each_source():
    """The first is the state of version 6's sample, and the second a station's with a plug-in."""
    built_in, plugged_in, earlier = (
        State.from_bytes(gzip.decompress(path.read_bytes()))
        for path in (V7 / "state.npz.gz", V7 / "plug-in.npz.gz", V6 / "state.npz.gz")
    )
    assert built_in.to_bytes() == earlier.to_bytes()
    assert built_in.sources["network"].statistics.duration > 200

    model, time = site_from_dict(STATION, sources=[Counter("counter")]), START + 180
    readings = Readings("log", ("ghi",), np.array([time * 10**6]), np.float32([[500]]))
    library = LibraryStore(Store(V7), model).open([])
    _, products = step(model, library, plugged_in, Tick.of(time, [], [readings]))
    points = products.rows["points"][1].to_pandas().query("quantity == 'ghi'")
    assert (set(points.source), set(points.value.round())) == ({"counter"}, {400})


def test_version_8_has_damped_persistence_and_the_climate():
    state, harvest, index = (
        gzip.decompress((V8 / f"{name}.npz.gz").read_bytes())
        for name in ("state", "harvest", "index")
    )
    sums = snapshot.loads(index, DayIndex, LIBRARY_VERSION).index_sums
    np.testing.assert_equal(snapshot.loads(harvest, HarvestState, HARVEST_VERSION).index_sums, sums)
    assert sums["ghi"][1] == 6
    assert summarise(V8 / "out").query("lead == 60").n_damped.item() == 5

    model, time = site_from_dict(STATION), START + 360
    readings = Readings("log", ("ghi",), np.array([time * 10**6]), np.float32([[500]]))
    library = LibraryStore(Store(V8), model).open([])
    following, products = step(
        model, library, State.from_bytes(state), Tick.of(time, [], [readings])
    )
    assert products.rows["comparisons"][-1]["damped_persistence"].null_count == 0
    assert len(following.post_processor.scoring.last_hour.observed) == 7


def test_version_9_has_an_outside_forecast_later_leads_and_the_instruments(tmp_path):
    checkpoint, index, newest = (
        gzip.decompress((V9 / f"{name}.npz.gz").read_bytes())
        for name in ("checkpoint", "index", "newest")
    )
    saved = snapshot.loads(checkpoint, Checkpoint, CHECKPOINT_VERSION)
    sums = snapshot.loads(index, DayIndex, LIBRARY_VERSION).intraday
    harvest = snapshot.loads(saved.harvest, HarvestState, HARVEST_VERSION)
    np.testing.assert_equal(harvest.intraday.sums, sums)
    assert sums['["ghi", "nwp"]'][0, 0, 0] > 0 and Position.from_bytes(saved.position, 300).followed
    sent = messages.decode((V9 / "forecast.avro").read_bytes())[1]
    np.testing.assert_equal(vars(sent), vars(saved.forecasts[0]))
    assert messages.decode((V9 / "tick.avro").read_bytes())[1] == EmptyTick(START * 10**6)
    assert messages.decode_result((V9 / "result.avro").read_bytes())["ticks"]
    Store(tmp_path).write(newest_path("station", "nowcast"), newest)
    assert read_newest(Store(tmp_path), "station", "nowcast").tables["points"].num_rows
    assert len(read_table(V9 / "out", "intervals")) and len(read_table(V9 / "out", "weights"))

    model, state, time = (
        load_site(V9 / "site.toml"),
        State.from_bytes(saved.state),
        saved.tick + 300,
    )
    assert state.instruments.labels
    library = LibraryStore(Store(V9), model).open([])
    readings = Readings("log", ("ghi",), np.array([time * 10**6]), np.float32([[500]]))
    _, products = step(model, library, state, Tick.of(time, [], [readings], saved.forecasts))
    scored = pa.Table.from_batches(products.rows["comparisons"]).to_pandas()
    assert {*scored.source[scored.lead == 1800]} == {"fused", "nwp"}


@pytest.mark.parametrize("start", [None, to_datetime(START + 1)])
def test_scores_without_damped_persistence_count_for_all_but_its_skill(tmp_path, start):
    """With a `start` they come from `comparisons`, and otherwise from `metrics`."""

    def scores(out):
        return pool_nowcasts(summarise(out, start=start)).set_index("lead").loc[60]

    for path in V8.glob("out/*/*/*/*.parquet"):
        rows, copy = pq.read_table(path, partitioning=None), tmp_path / path.relative_to(V8 / "out")
        later = [name for name in rows.column_names if "damped" in name or "paired" in name]
        copy.parent.mkdir(parents=True)
        pq.write_table(rows.drop_columns(later), copy.with_stem("20240418T100001Z"))
    old, new = scores(tmp_path), scores(V8 / "out")
    assert (old.skill, old.n_damped, np.isnan(old.skill_damped)) == (new.skill, 0, True)
    both = scores(shutil.copytree(V8 / "out", tmp_path, dirs_exist_ok=True))
    assert (both.n, both.n_damped, both.skill_damped) == (10, 5, pytest.approx(new.skill_damped))


def test_a_version_1_state_and_library_go_on_with_the_next_shadow_frames(site):
    model = load_site(V1 / "site.toml")
    store, archive = LibraryStore(Store(V1 / "out"), model), Archive(Store(site.parent), model.site)
    state = State.from_bytes((V1 / "state.npz").read_bytes())
    state = dataclasses.replace(state, cameras={})  # Its frames were half as large.
    frames = [
        f for c in model.site.cameras for f in archive.frames(c, Span(START + 135, START + 136))
    ]
    tick = Tick.of(START + 135, [observe(model, archive.read(file)) for file in frames], [])
    _, products = step(model, store.open(store.before(DAY)), state, tick)
    assert products.maps["shadow"]["dni"].max() > 800


def test_tables_of_both_versions_are_read_as_one(tmp_path):
    shutil.copytree(V1 / "out", tmp_path, dirs_exist_ok=True)
    for path in V2.glob("out/*/*/*/*.parquet"):
        shutil.copy(path, tmp_path / path.relative_to(V2 / "out").with_stem("20240418T100001Z"))
    old, new, both = (read_table(out, "sky") for out in (V1 / "out", V2 / "out", tmp_path))
    assert len(both) == len(old) + len(new)
    assert both.transmittance.count() == len(new) == 14
    assert "out of step" in read_table(tmp_path, "ticks").findings.explode().dropna().iloc[-1]


def test_compacted_tables_with_their_index_and_what_was_pruned(tmp_path):
    """They are of the tables' version 2, and hold the rows of version 1."""
    out = shutil.copytree(V1.with_name("compacted") / "out", tmp_path / "out")
    tables = "maps", "points", "nowcasts"
    assert_same_rows(V1 / "out", out, tables)
    assert pruned_before(Store(out), "demo") == {"previews": DAY.date}
    entries = Store(out).list("maps/site=demo/date=2024-04-18")
    assert len(TileIndex(Store(out), "maps", "demo").known(entries)) == 1
    assert open_maps(out).identical(open_maps(V1 / "out"))
    for path in list(out.rglob("*.parquet")):
        split(Store(out), path.parts[-4], path.relative_to(out).as_posix())
    assert_same_rows(V1 / "out", out, tables)
    assert {path.name for path in out.rglob("*.parquet")} == {
        path.name for table in tables for path in (V1 / "out" / table).rglob("*.parquet")
    }


@pytest.mark.services
def test_version_1_tables_are_compacted_and_replayed_over(site, out, tmp_path):
    old = shutil.copytree(V1 / "out", tmp_path / "out")
    assert compact(old).merged == len(TABLES) - len(LATER_TABLES)
    assert_same_rows(V1 / "out", old)
    for path in old.rglob("*.parquet"):
        group = pq.read_metadata(path).row_group(0)
        assert "BYTE_STREAM_SPLIT" not in repr(group.to_dict())
    replay(site, old, workers=1)
    assert_same_rows(out, old)


def test_a_snapshot_from_a_later_release_is_refused():
    with pytest.raises(SunfieldError, match="Upgrade sunfield"):
        snapshot.loads(snapshot.dumps(DayIndex(), 2), DayIndex, 1)


@pytest.mark.parametrize(
    ("kind", "with_library"), [("", True), ("", False), ("sky_", True), ("flawed_", True)]
)
def test_step_is_pure_and_its_state_survives_as_bytes(request, kind, with_library):
    site, out = (request.getfixturevalue(kind + name) for name in ("site", "out"))
    model, library, ticks = ticks_of(site, out if with_library else None, 150 if kind else 480)
    state, sizes = State.fresh(model, library, START), []
    for tick in ticks:
        saved = state.to_bytes()
        following, products = step(model, library, state, tick)
        assert state.to_bytes() == saved
        # Arrival order makes no difference either.
        shuffled = dataclasses.replace(
            tick, observations=tick.observations[::-1], readings=tick.readings[::-1]
        )
        resumed, again = step(model, library, State.from_bytes(saved), shuffled)
        assert resumed.to_bytes() == following.to_bytes()
        assert again.rows == products.rows
        np.testing.assert_equal((again.maps, again.nowcasts), (products.maps, products.nowcasts))
        state = following
        sizes.append(len(saved))
    if not kind:  # By now, nowcasts end as fast as they begin.
        assert sizes[-1] < 1.05 * sizes[20]
