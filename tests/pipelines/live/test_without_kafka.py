"""`sunfield live` and `serve` as commands."""

import contextlib
import json
import random
import re
import shutil
import subprocess
import threading

import requests

from sunfield.pipelines.live import live
from sunfield.pipelines.monitor import check_health
from sunfield.pipelines.replay import replay
from sunfield.products.serving.server import serving
from sunfield.products.tables import read_table
from sunfield.schemas.clock import to_datetime
from sunfield.simulation.site import START

from mosquitto import iso
from rig import PASSWORD, upload, wait_until
from sites import CLOUDY, COMMAND, add_bad_files, assert_same_rows
from test_serving import assert_rows, get, publish, result

LAST = START + 480


@contextlib.contextmanager
def running(*arguments):
    """Gives the process and its address, and kills it at the end."""
    command = [*COMMAND, *map(str, arguments), "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process, re.search(r"http://[\d.:]+\d", process.stdout.readline())[0]
        finally:
            process.kill()


def await_tick(process, url, tick):
    def there():
        assert process.poll() is None
        found = requests.get(f"{url}/v1/sites/demo/present?point=field", timeout=60).json()
        return found.get("time", "") >= iso(tick)

    wait_until(there)


def test_kills_and_half_written_files_change_no_row(own_site, out, mosquitto, tmp_path, request):
    """Each round writes on at the files, leaves them all cut off, and ends with a kill."""
    rng, archive = random.Random(request.config.getoption("seed")), own_site.parent
    own_site.write_text(f"{own_site.read_text()}\n[stream]\npatience = 600\n")
    frames = {path: path.read_bytes() for path in archive.glob(f"cam*/{CLOUDY}/*")}
    logs = {path: path.read_bytes() for path in archive.glob(f"loggers/*{CLOUDY}*")}
    for path in frames | logs:
        path.unlink()

    def write_up_to(tick):
        clock = to_datetime(tick + 3600)
        sizes = {p: len(data) for p, data in frames.items() if p.stem < f"{clock:%H%M%S}"}
        sizes |= {p: rng.randrange(2000) for p in frames if p.stem == f"{clock:%H%M%S}"}
        for path, data in logs.items():
            at = data.find(f"{clock:%H:%M:%S}".encode())
            sizes[path] = at + rng.randrange(20) if at > 0 else len(data)
        for path, size in rng.sample(sorted(sizes.items()), len(sizes)):
            with path.open("ab") as file:
                file.write((frames | logs)[path][file.tell() : size])

    command = "live", own_site, "--out", tmp_path / "live", "--mqtt", f"127.0.0.1:{mosquitto.port}"
    with running(*command) as (process, url):
        write_up_to(START + 90)
        await_tick(process, url, START + 75)
        write_up_to(START + 345)
        await_tick(process, url, START + 315)  # Its last checkpoint is at 285.
        wait_until(lambda: iso(START + 315) in mosquitto.times())
    wait_until(lambda: mosquitto.payloads("sunfield/demo/status") == [b"online", b"offline"])
    write_up_to(START + 390)
    mosquitto.stop()
    with running(*command) as (process, url):
        await_tick(process, url, START + 375)
        assert wait_until(lambda: check_health(tmp_path / "live")[0].mqtt)
        assert not check_health(tmp_path / "live")[0].problem
        mosquitto.start()
        write_up_to(LAST + 15)
        await_tick(process, url, LAST - 15)
        wait_until(lambda: iso(LAST - 15) in mosquitto.times())
        process.terminate()
        assert process.wait(120) == 0
    # The last tick waits for rows that never come, so it takes a run with less patience.
    own_site.write_text(own_site.read_text().replace("patience = 600", "patience = 0"))
    stop = threading.Event()
    summary = live(
        own_site,
        tmp_path / "live",
        mqtt=command[-1],
        stop=stop,
        status=lambda status: status.progress.tick == LAST and stop.set(),
    )
    assert (summary.counts["ticks"], summary.rejects) == (1, {})
    assert_same_rows(out, tmp_path / "live")

    ticks = [iso(time.timestamp()) for time in read_table(out, "ticks").time]
    wait_until(lambda: mosquitto.times() == ticks)
    sent = json.loads(mosquitto.payloads("sunfield/demo/points/field")[-1])
    assert "stale" in sent["flags"]
    assert_rows(sent["rows"], out, start=LAST, point="field")
    assert not any(message.retain for message in mosquitto.messages)


def test_bad_files_in_a_bucket_give_the_rejects_of_their_replay(own_site, minio, tmp_path):
    add_bad_files(own_site)
    own_site.write_text(f"{own_site.read_text()}\n[stream]\npatience = 0\n")
    replay(own_site, tmp_path / "replayed", workers=1)
    last, stop = read_table(tmp_path / "replayed", "ticks").time.max(), threading.Event()
    summary = live(
        own_site,
        f"{minio}/out",
        archive=upload(own_site.parent, f"{minio}/archive"),
        stop=stop,
        status=lambda status: status.progress.tick == last.timestamp() and stop.set(),
    )
    assert sum(summary.rejects.values()) == 16
    assert_same_rows(tmp_path / "replayed", f"{minio}/out")


def test_a_second_command_takes_over(own_site, tmp_path):
    command = "live", own_site, "--out", tmp_path / "live", "--start", iso(LAST - 60)
    with running(*command) as (first, url):
        await_tick(first, url, LAST - 15)
        stop = threading.Event()
        stop.set()
        live(own_site, tmp_path / "live", stop=stop)
        assert first.wait(120) == 1


def test_a_bucket_is_served(minio, out, tmp_path):
    for table in ("points", "maps"):
        day = f"{table}/site=demo/date=2024-04-18"
        shutil.copytree(out / day, tmp_path / "part" / day)
    with serving(upload(tmp_path / "part", minio), 0) as url:
        found = get(f"{url}/v1/sites/demo/nowcast", point="field").json()
        assert_rows(found["rows"], out, start=LAST, point="field")
        assert get(f"{url}/v1/sites/demo/map.png").content.startswith(b"\x89PNG")
        publish(minio, result(LAST + 60))
        wait_until(lambda: get(f"{url}/v1/sites/demo/nowcast").json()["time"] == iso(LAST + 60))


def test_the_command_takes_its_token_from_the_environment(out, monkeypatch):
    monkeypatch.setenv("SUNFIELD_TOKEN", PASSWORD)
    with running("serve", out) as (process, url):
        get(f"{url}/v1/sites", 401)
        assert requests.get(f"{url}/v1/sites", auth=("", PASSWORD), timeout=60).ok
        process.terminate()
        assert process.wait(120) == 0
