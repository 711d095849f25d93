"""The delay of `sunfield live` from a tick's last frame to its answer, with and without clients.

    python benchmarks/following.py SITE

It works on a copy of the archive, to which the last day's frames come one tick at a time. Each
minute has another load: no other client, a hundred that ask each second for the nowcast, a hundred
that ask without a pause, or a hundred that also ask for maps and past rows. Needs Linux.
"""

import contextlib
import http.client
import itertools
import json
import multiprocessing
import os
import random
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict
from pathlib import Path
from urllib.parse import quote

from sunfield.connectors.archive.opening import open_archive
from sunfield.connectors.live.newest import newest_path
from sunfield.connectors.site.site_file import read_site
from sunfield.schemas.clock import Span, nearest_tick, to_datetime

from runs import COMMAND, show

CLIENTS = 100
ALONE = "no other client"
LOADS = {
    ALONE: None,
    "100 clients, each once a second": (1, False),
    "100 clients without a pause": (0, False),
    "100 clients, also of maps and past rows": (0, True),
}
"""The seconds between a client's requests, and whether some of them are costly."""
WARM_UP = 2
"""Nowcast periods that are not counted, in which loops are compiled and caches filled."""


def ask(client: http.client.HTTPConnection, path: str) -> bytes:
    client.request("GET", path)
    return client.getresponse().read()


def poll(port: int, paths: list[str], pause: float, answers) -> None:
    def one() -> None:
        client = http.client.HTTPConnection("127.0.0.1", port)
        time.sleep(random.random() * pause)
        while True:
            ask(client, random.choice(paths))
            answers.value += 1
            time.sleep(pause)

    for _ in range(CLIENTS):
        threading.Thread(target=one).start()


@contextlib.contextmanager
def polling(port: int, paths: list[str], pause: float):
    """Gives the count of the answers that the clients have had."""
    answers = multiprocessing.RawValue("q")
    clients = multiprocessing.Process(target=poll, args=(port, paths, pause, answers))
    clients.start()
    try:
        time.sleep(1)
        yield answers
    finally:
        clients.kill()
        clients.join()


def copy_without_last_day(path: Path, folder: Path) -> dict[int, list[str]]:
    """Gives the frames that were left out, by tick."""
    site = read_site(path)
    archive, ticks = open_archive(path, site, None), defaultdict(list)
    for frame in archive.frames_of(max(archive.days(site.cameras[0], Span()))):
        ticks[nearest_tick(frame.time, site.maps.period)].append(frame.path)
    shutil.copytree(path.parent.absolute(), folder, copy_function=os.symlink)
    for name in itertools.chain([path.name], *ticks.values()):
        (folder / name).unlink()
    # The loggers' files are whole from the start, so their ticks must wait for the frames.
    text = re.sub(r"(?ms)^\[stream\].*?(?=^\[|\Z)", "", path.read_text())
    (folder / path.name).write_text(f"{text}\n[stream]\npatience = 3600\n")
    return ticks


def measure(path: Path, folder: Path) -> None:
    site, ticks = read_site(path), copy_without_last_day(path, folder / "archive")
    command = [*COMMAND, "live", folder / "archive" / path.name, "--out", folder / "out"]
    route, delays, rates = f"/v1/sites/{quote(site.site.id)}", defaultdict(list), defaultdict(list)
    points = [f"{route}/nowcast?point={quote(sensor.id)}" for sensor in site.sensors]
    points = points or [f"{route}/nowcast?source=fused"]
    period = f"start={to_datetime(min(ticks)):%FT%T}&end={to_datetime(min(ticks) + 300):%FT%T}"
    costly = [f"{route}/map.png?lead=60", f"{points[0].replace('?', 's?')}&{period}"]

    def one_tick(tick: int, port: int) -> tuple[float, float]:
        """The seconds until its result is under OUT, and until a client has it."""
        time.sleep(0.2 + 0.1 * random.random())
        for name in ticks[tick]:
            shutil.copy(path.parent / name, folder / "archive" / name)
        came, wanted = time.time(), f"{to_datetime(tick):%FT%TZ}"
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as client:
            while json.loads(ask(client, f"{route}/health")).get("time") != wanted:
                time.sleep(0.02)
        made = (folder / "out" / newest_path(site.site.id, "present")).stat().st_mtime
        return made - came, time.time() - came

    with subprocess.Popen([*command, "--port", "0"], stdout=subprocess.PIPE, text=True) as live:
        try:
            port = int(re.search(r"127\.0\.0\.1:(\d+)", live.stdout.readline())[1])
            loads = itertools.chain([""] * WARM_UP, itertools.cycle(LOADS))
            minutes = itertools.groupby(sorted(ticks)[:-1], lambda t: t // site.nowcasts.period)
            for (_, minute), name in zip(minutes, loads, strict=False):
                with contextlib.ExitStack() as stack:
                    if load := LOADS.get(name):
                        paths = points + costly * (len(points) // 4 + 1) * load[1]
                        answers = stack.enter_context(polling(port, paths, load[0]))
                        began, before = time.time(), answers.value
                    delays[name] += [one_tick(tick, port) for tick in minute]
                    if load:
                        rates[name].append((answers.value - before) / (time.time() - began))
        finally:
            live.kill()

    usual = statistics.median(made for made, _ in delays[ALONE])
    for name in filter(delays.get, LOADS):
        made, had = zip(*delays[name], strict=True)
        rate = f", {statistics.mean(rates[name]):.0f} answers a second" if rates[name] else ""
        print(f"{name}: {len(made)} ticks{rate}")
        for what, seconds in (("result", made), ("answer", had)):
            middle, most = statistics.median(seconds), max(seconds)
            note = f"{middle:.2f} s, and at most {most:.2f} s"
            show(f"  frame to {what}, in periods", middle / site.maps.period, note)
        if name != ALONE:
            longest = max(made) - max(made for made, _ in delays[ALONE])
            added, note = statistics.median(made) - usual, f"{longest:+.2f} s for the slowest"
            show("  the clients' delay of a tick, in periods", added / site.maps.period, note)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        measure(Path(sys.argv[1]), Path(scratch))
