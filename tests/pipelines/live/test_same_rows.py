"""Live equals replay, on Prism and on Flink."""

import os
import re
import shutil
import signal
from dataclasses import replace

import numpy as np
import pytest
from kafka import KafkaAdminClient

from sunfield.pipelines.replay import replay
from sunfield.products.tables import read_table
from sunfield.schemas.clock import Span
from sunfield.schemas.messages import decode_result
from sunfield.simulation.site import START
from sunfield.simulation.sky import Traits

from flaws import add_flaws
from mosquitto import iso
from rig import wait_until
from sites import (
    COARSE_NOWCASTS,
    DATA,
    SKY_ONLY,
    add_block,
    add_speed_sensor,
    all_rows,
    assert_same_rows,
    sunfield,
)


def references(out):
    found = (out / "library").rglob("*-*.npz")
    return {path.relative_to(out): path.read_bytes() for path in found}


def test_a_backlog(on_each, out, mosquitto):
    rig = on_each
    assert "sent 172 frames and 25,974 readings" in rig.run("feed")
    text = rig.run("stream", "--drain", "--mqtt", f"127.0.0.1:{mosquitto.port}")
    assert "3 day(s): 172 frames and 25,974 readings gave 142 maps and 81 nowcasts" in text
    assert "WARNING" not in text
    assert_same_rows(out, rig.out)
    assert references(rig.out) == references(out) != {}
    assert rig.status()[1] == 0

    results = [decode_result(message.value) for message in rig.messages("results")]
    assert [result["time"] for result in results] == list(rig.table("ticks").time.astype("int64"))
    wait_until(lambda: mosquitto.times() == [iso(result["time"] / 1e6) for result in results])
    for table, column in {
        "points": "value",
        "motion": "speed",
        "areas": "dni",
        "ramps": "probability",
    }.items():
        sent = np.array([row[column] for result in results for row in result[table]], float)
        np.testing.assert_array_equal(sent, rig.table(table)[column])

    replay(rig.site, rig.out, workers=1)
    assert_same_rows(out, rig.out)


def test_at_a_pace_with_empty_partitions_and_a_silence_at_the_end(on_each, out):
    rig = on_each
    rig.configure(patience=2)
    admin = KafkaAdminClient(bootstrap_servers=rig.brokers)
    wide = {"num_partitions": 7, "configs": {"message.timestamp.type": "LogAppendTime"}}
    admin.create_topics(dict.fromkeys(rig.broker.inputs, wide))
    admin.close()
    job = rig.start("stream")
    rig.run("feed", "--end", "2024-04-14T10:00:30")
    rig.await_tick(job)
    rig.run("feed", "--speed", 120)
    # Nobody stops the job, and the last span and hour are not over.
    wait_until(lambda: all_rows(rig.out, "metrics") == all_rows(out, "metrics"))
    wait_until(lambda: references(rig.out) == references(out))
    assert_same_rows(out, rig.out)
    os.killpg(job.pid, signal.SIGTERM if rig.beam else signal.SIGINT)
    text = rig.finish(job)
    assert "172 frames" in text
    assert " ticks, 0 rejects, lag " in text


def test_a_sky_camera_across_a_restart(on_prism, sky_site, sky_out):
    rig = on_prism
    rig.site = sky_site
    rig.feed(window=Span(end=START + 200))
    rig.drain_without_beam()
    rig.feed()
    rig.run("stream", "--drain")
    assert_same_rows(sky_out, rig.out)


def test_a_pair_with_a_mirror_a_band_and_wrong_clocks_across_a_restart(rig, tmp_path):
    """The site file tells of one clock's offset, and the pair finds the other's."""
    traits = Traits(mirrored=True, shadow_band=36, clock_offset=-52.5), Traits(clock_offset=20)
    pair = replace(SKY_ONLY, minutes=5, sky_cameras=2, sky_traits=traits, wind=(-3, 7))
    rig.site = pair.write(tmp_path / "pair")
    rig.site.write_text(rig.site.read_text().replace("mirrored", "clock_offset = -52.5\nmirrored"))
    findings = replay(rig.site, tmp_path / "replayed", workers=1).findings
    assert "are out of step" in findings[0]
    rig.feed(window=Span(end=START + 200))
    rig.drain_without_beam()
    rig.feed()
    assert rig.drain_without_beam().findings == findings
    assert_same_rows(tmp_path / "replayed", rig.out)


def test_a_speed_sensor_a_pv_plant_and_a_camera_that_was_replaced(rig, tmp_path):
    add_block(rig.site)
    add_speed_sensor(rig.site)
    tables = re.split(r"\n(?=\[)", rig.site.read_text())
    old, when = next(t for t in tables if '"cam1"' in t), "2024-04-18T10:04:00Z"
    changed = f"{old}\nend = {when}\n{old}\nstart = {when}\n"
    rig.site.write_text("\n".join(tables).replace(old, changed))
    replay(rig.site, tmp_path / "replayed", workers=1)
    rig.feed(window=Span(end=START + 200))
    rig.drain_without_beam()
    rig.feed()
    assert rig.drain_without_beam().counts["bursts"] == 5  # Those that end after the first feed.
    assert_same_rows(tmp_path / "replayed", rig.out)
    results = [decode_result(message.value) for message in rig.messages("results")]
    for table, column in {"power": "high", "quantiles": "value", "power_ramps": "drop"}.items():
        sent = np.array([row[column] for result in results for row in result[table]], float)
        assert sent.size
        np.testing.assert_array_equal(sent, rig.table(table)[column])


def test_cameras_with_flaws_and_a_stop_in_between(rig, flawed_out):
    add_flaws(rig.site)
    rig.feed(window=Span(end=START + 200))
    rig.drain_without_beam()
    rig.feed()
    rig.drain_without_beam()
    assert_same_rows(flawed_out, rig.out)


def test_replay_on_flink(on_flink, out):
    done = sunfield("replay", on_flink.site, "--out", on_flink.out, "--", *on_flink.beam)
    assert done.returncode == 0, done.stderr
    assert_same_rows(out, on_flink.out)


@pytest.mark.skipif(not DATA.is_dir(), reason="no real data; set SUNFIELD_DATA")
def test_melpitz_half_as_a_backlog_and_half_at_a_pace(on_each, tmp_path):
    rig = on_each
    rig.site = shutil.copytree(DATA / "melpitz", tmp_path / "melpitz") / "site.toml"
    rig.site.write_text(
        rig.site.read_text().replace("resolution = 20", "resolution = 100") + COARSE_NOWCASTS
    )
    log = rig.site.with_name("ghi_1s.csv")
    log.write_bytes(b"".join(log.read_bytes().splitlines(keepends=True)[: 1 + 24 * 60]))
    replay(rig.site, tmp_path / "replayed", workers=1)
    ticks = read_table(tmp_path / "replayed", "ticks").time
    rig.run("feed", "--end", ticks[len(ticks) // 2].isoformat())
    job = rig.start("stream")
    rig.await_tick(job, ticks[len(ticks) // 2 - 1].timestamp())
    rig.run("feed", "--speed", 200)
    rig.await_tick(job, ticks.iloc[-1].timestamp())
    job.terminate()
    rig.finish(job)
    assert_same_rows(tmp_path / "replayed", rig.out)
    if rig.beam:
        assert not sunfield(
            "replay", rig.site, "--out", tmp_path / "flink", "--", *rig.beam
        ).returncode
        assert_same_rows(tmp_path / "replayed", tmp_path / "flink")
