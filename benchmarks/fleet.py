"""The figures of docs/streaming.md for many sites in one job, and for a long run. Needs Linux.

python benchmarks/fleet.py sites FOLDER [COUNT]    so many small sites on Flink, 20 by default
python benchmarks/fleet.py soak FOLDER [DAYS]      so many days and nights on Prism, 30 by default
"""

import contextlib
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import psutil

from sunfield.connectors.kafka.broker import Broker
from sunfield.connectors.kafka.log import Log
from sunfield.connectors.live.health_notes import read_health
from sunfield.connectors.storage.store import Store
from sunfield.pipelines.feed import feed
from sunfield.pipelines.processes.process import prepare_process
from sunfield.pipelines.replay import replay
from sunfield.products import read_table
from sunfield.schemas import messages
from sunfield.schemas.clock import DAY, MICRO, Span, nearest_tick
from sunfield.schemas.tables import TABLES, table_schema
from sunfield.simulation.site import PERIOD, START, Simulation

from archives import Stretch
from runs import COMMAND

sys.path.append(str(Path(__file__).parents[1] / "deploy"))
from services import Services

SMALL = Simulation(minutes=4, image_width=160, resolution=25)


def copies(site: Path, count: int) -> list[Path]:
    paths = [site.with_name(f"s{k}.toml") for k in range(count)]
    for path in paths:
        path.write_text(site.read_text().replace('id = "demo"', f'id = "{path.stem}"'))
    return paths


@contextlib.contextmanager
def _streaming(sites: Sequence[Path], out: Path, *options: str) -> Iterator[subprocess.Popen]:
    with subprocess.Popen([*COMMAND, "stream", *sites, "--out", out, *options]) as job:
        try:
            yield job
        finally:
            job.terminate()


def await_tick(out: Path, sites: Sequence[Path], tick: int) -> None:
    for site in sites:
        while (read_health(Store(out), site.stem).tick or 0) < tick:
            time.sleep(0.5)


def _use(processes: Sequence[psutil.Process]) -> tuple[float, float, int, int]:
    """Their CPU seconds, megabytes, threads and descriptors."""
    each = [
        (sum(p.cpu_times()[:2]), p.memory_info().rss / 1e6, p.num_threads(), p.num_fds())
        for p in processes
    ]
    return tuple(map(sum, zip(*each, strict=True)))


def delays(broker: Broker) -> list[float]:
    """The seconds from each of the last day's ticks' last input to its result."""
    last, found = {}, []
    with contextlib.closing(Log(broker, [*broker.inputs, broker.topic("results")], {})) as log:
        for message in log.to_end():
            if "results" not in message.partition:
                item = messages.decode(message.value)[1]
                stamp = item.times[-1] if hasattr(item, "times") else item.time
                last[nearest_tick(int(stamp), PERIOD)] = message.appended
            elif (tick := messages.decode_result(message.value)["time"] // MICRO) > START:
                found.append(message.appended - last[tick])
    return found


def _same(replayed: Path, out: Path, site: str) -> bool:
    """A replay's days are compacted, so its rows of one time come in another order."""

    def rows(folder: Path, table: str, name: str) -> pd.DataFrame:
        found = read_table(folder, table, site=name).drop(columns="site")
        keys = [field.name for field in table_schema(table) if not field.type.num_fields]
        return found.sort_values(keys, ignore_index=True)

    return all(
        rows(replayed, t, "demo").equals(rows(out, t, site)) for t in TABLES if t != "metrics"
    )


def sites(folder: Path, services: Services, count: int = 20) -> None:
    """One site is silent, one sends rubbish, and the others send a tick every 15 s, all at once."""
    site = SMALL.write(folder / "scene")
    replay(site, folder / "replayed", workers=1)
    services.up(["kafka", "flink"])
    uses = []
    for number in (3, count):
        paths, out = copies(site, number), folder / f"out-{number}"
        sound, where = paths[2:], {"brokers": services.brokers, "topic_prefix": f"of{number}"}
        options = "--brokers", services.brokers, "--topic-prefix", f"of{number}", "--"
        with _streaming(paths, out, *options, *services.beam_options, "--parallelism=4"):
            for path in sound:
                feed(path, window=Span(end=START + 1), **where)
            await_tick(out, sound, START)
            rubbish = Broker(services.brokers, "s1", f"of{number}")
            with rubbish.producer() as producer, ThreadPoolExecutor(number) as pool:
                workers = services.process("workers").children()
                before, began = _use(workers), time.monotonic()
                feeds = [pool.submit(feed, path, speed=1, **where) for path in sound]
                while not all(one.done() for one in feeds):
                    producer.send(rubbish.topic("frames"), os.urandom(9999)).get(30)
                    time.sleep(0.2)
            await_tick(out, sound, SMALL.ticks[-1])
            after, seconds = _use(workers), time.monotonic() - began
        found = [d for p in sound for d in delays(Broker(services.brokers, p.stem, f"of{number}"))]
        same = sum(_same(folder / "replayed", out, path.stem) for path in sound)
        uses.append((100 * (after[0] - before[0]) / seconds, *after[1:]))
        print(
            f"{number} sites on {len(workers)} workers: {same} of {len(sound)} equal replay; delay "
            f"{statistics.median(found):.2f} s in the median and {max(found):.2f} s at most; "
            "{:.0f} % of a core, {:.0f} MB, {} threads, {} descriptors".format(*uses[-1]),
            flush=True,
        )
    added = [(many - few) / (count - 3) for few, many in zip(*uses, strict=True)]
    print(
        "each added site: {:.1f} % of a core, {:.0f} MB, {:.1f} threads, {:.1f} descriptors".format(
            *added
        )
    )


def soak(folder: Path, services: Services, days: int = 30) -> None:
    """Each day has four minutes of frames and readings, and each night four more."""
    site = SMALL.write(folder / "scene")
    (folder / "frames").mkdir()
    stretch = Stretch(site, folder / "frames")
    archive, paths = stretch.archive([stretch.ticks] * days, hours=(0, 12)), copies(site, 2)
    services.up(["kafka"])
    for count in (1, 2):
        own, out, prefix = paths[:count], folder / f"out-{count}", f"soak{count}"
        with _streaming(own, out, "--brokers", services.brokers, "--topic-prefix", prefix) as job:
            for day in range(1, days + 1):
                night = START + day * DAY - DAY // 2
                for path in own:
                    where = {
                        "brokers": services.brokers,
                        "topic_prefix": prefix,
                        "archive": archive,
                    }
                    feed(path, window=Span(night - DAY + 3600, night + 3600), **where)
                if day % 5 == 0:
                    await_tick(out, own, night + PERIOD * (stretch.ticks - 1))
                    process = psutil.Process(job.pid)
                    text = "{1:.0f} MB, {2} threads, {3} descriptors".format
                    used = text(*_use([process])), text(*_use(process.children()))
                    print(f"{count} site(s), day {day}: {used[0]}; Prism {used[1]}", flush=True)


if __name__ == "__main__":
    prepare_process()
    (target := Path(sys.argv[2])).mkdir(parents=True, exist_ok=True)
    running = Services(target / "services", free_ports=True)
    try:
        {"sites": sites, "soak": soak}[sys.argv[1]](target, running, *map(int, sys.argv[3:]))
    finally:
        running.down()
