"""SIGKILL at seeded moments. `--kills 50` makes it the long test of docs/streaming.md."""

import contextlib
import random
import threading
import time
from collections import Counter

import psutil
import pyarrow as pa
import pyarrow.parquet as pq

from sunfield.pipelines.replay import replay
from sunfield.products.tables import read_table
from sunfield.schemas.clock import Span
from sunfield.schemas.messages import decode_result
from sunfield.simulation.site import Simulation

from sites import assert_same_rows

ON_PRISM = ["feeder", "broker", "command", "prism"]
ON_FLINK = ["taskmanager", "workers", "command", "cluster", "feeder", "broker"]


@contextlib.contextmanager
def reading_all_along(out):
    """Gives the outcomes of opening each file, again and again, as a consumer might."""
    outcomes, done = Counter(), threading.Event()

    def read():
        seen = set()
        while not done.wait(0.05):
            for path in out.glob("*/*/*/*.parquet"):
                if (version := (path, path.stat().st_mtime_ns, path.stat().st_size)) not in seen:
                    seen.add(version)
                    try:
                        pq.read_table(pa.BufferReader(path.read_bytes()))
                        outcomes["whole"] += 1
                    except (pa.ArrowException, OSError):
                        outcomes["partial"] += 1

    reader = threading.Thread(target=read)
    reader.start()
    try:
        yield outcomes
    finally:
        done.set()
        reader.join()


def busy_taskmanager(services):
    job = next(j["id"] for j in services.ask_flink("jobs")["jobs"] if j["status"] == "RUNNING")
    step = services.ask_flink(f"jobs/{job}")["vertices"][-1]["id"]
    name = services.ask_flink(f"jobs/{job}/vertices/{step}")["subtasks"][0]["taskmanager-id"]
    managers = "taskmanager1", "taskmanager2"
    return next(m for m in managers if name in (services.folder / f"{m}.log").read_text())


def kill(rig, victim, job, feeder):
    """Kills the victim and starts it again, unless it is the feeder. Gives the running job."""
    services = rig.services
    if victim == "feeder":
        feeder.kill()
    elif victim == "broker":
        services.kill("kafka")
        services.up(["kafka"])
    elif victim == "taskmanager":
        services.kill(busy_taskmanager(services))
        services.up(["flink"])
    elif victim == "workers":
        workers = services.process("workers").children()
        assert workers
        for worker in workers:
            worker.kill()
    elif victim == "prism":
        psutil.Process(job.pid).children()[0].kill()
        assert "Nothing is lost" in rig.finish(job, status=1)
    else:
        # On Flink the job outlives its command, and the next one takes over.
        job.kill()
        job.wait()
        if victim == "cluster":
            for name in ("workers", "taskmanager1", "taskmanager2", "jobmanager", "jobserver"):
                services.kill(name)
            services.up(["flink"])
    return job if job.poll() is None else rig.start("stream")


def test_kills_change_no_row(on_each, tmp_path, request):
    rig, rng = on_each, random.Random(request.config.getoption("seed"))
    kinds = ON_FLINK if rig.beam else ON_PRISM
    count = request.config.getoption("kills") or 4
    victims = [kinds[k % len(kinds)] for k in range(count)]
    rng.shuffle(victims)
    scene = Simulation(minutes=max(8, count), image_width=320, resolution=12.5)
    rig.site = scene.write(tmp_path / "scene")
    rig.configure(flush=60, patience=2)
    replay(rig.site, tmp_path / "replayed", workers=1)
    ticks = read_table(tmp_path / "replayed", "ticks").time

    job, share = rig.start("stream"), (len(ticks) - 2) // count
    with reading_all_along(rig.out) as outcomes:
        for k, victim in enumerate(victims):
            # Once the job has shown that it runs, it is killed amid the rest of this share.
            first, end = ticks[k * share], ticks[(k + 1) * share]
            rig.feed(window=Span(end=ticks[k * share + 1].timestamp()))
            rig.await_tick(job, first.timestamp())
            paced = "--end", end.isoformat(), "--speed", 15 * share / 3
            feeder = rig.start("feed", *paced)
            rig.await_tick(job, ticks[k * share + 1].timestamp())
            time.sleep(rng.uniform(0, 1.5))
            job = kill(rig, victim, job, feeder)
            assert feeder.wait(300) == 0 or victim == "feeder", feeder.log.read_text()
        rig.feed()
        rig.await_tick(job, ticks.iloc[-1].timestamp())
        job.terminate()
        rig.finish(job)

    assert_same_rows(tmp_path / "replayed", rig.out)
    assert set(outcomes) == {"whole"}
    results = [message.value for message in rig.messages("results")]
    assert sorted(decode_result(r)["time"] for r in set(results)) == list(ticks.astype("int64"))
    print(
        f"\n{dict(Counter(victims))}: {len(ticks)} ticks, {outcomes['whole']} files read whole, "
        f"{len(results) - len(ticks)} results sent twice"
    )
