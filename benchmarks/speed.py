"""Replay's CPU time and memory, against decoding the same frames and nothing else.

python benchmarks/speed.py SITE [--method paper] [--nowcasts]

It replays the shadow cameras' last day twice, whole and its first fifth, in fresh processes and
with the earlier days already in the library. The difference is the cost of the added ticks,
harvest and Parquet included, without start-up. Needs Linux or macOS.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cv2
import numpy as np

from sunfield.connectors.archive import Archive, FrameFile
from sunfield.connectors.inspection import open_archive
from sunfield.connectors.site_file import read_site
from sunfield.pipelines.process import prepare_process
from sunfield.schemas.clock import Span, nearest_tick, to_datetime

ROUNDS = 3
COMMAND = [sys.executable, "-m", "sunfield.pipelines.cli"]


def run_replay(*arguments: object) -> tuple[float, float]:
    """CPU seconds and peak megabytes."""
    command = [*COMMAND, "replay", "--workers", "1"]
    with subprocess.Popen([*command, *map(str, arguments)], stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("the replay failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def decode_seconds(archive: Archive, frames: list[FrameFile]) -> float:
    spent = 0.0
    for file in frames:
        data = np.frombuffer(archive.store.read(file.path), np.uint8)
        start = time.process_time()
        cv2.imdecode(data, cv2.IMREAD_COLOR)
        spent += time.process_time() - start
    return spent


def without_nowcasts(text: str) -> str:
    tables = (table for table in re.split(r"\n(?=\[)", text) if not table.startswith("[nowcasts]"))
    return "\n".join([*tables, "[nowcasts]\nhorizon = 0\n"])


def shadow_cameras(site: Path, folder: Path, nowcasts: bool) -> Path:
    """The site in links, without its sky cameras."""
    folder.mkdir()
    for path in site.resolve().parent.iterdir():
        if path.name != site.name:
            (folder / path.name).symlink_to(path)
    tables = re.split(r"\n(?=\[)", site.read_text())
    text = "\n".join(table for table in tables if 'kind = "sky"' not in table)
    (folder / site.name).write_text(text if nowcasts else without_nowcasts(text))
    return folder / site.name


def link(archive: Archive, paths: list[str], folder: Path) -> Path:
    for path in paths:
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).symlink_to(archive.store.locate(path))
    return folder


class LastDay:
    """Two archives in links, `whole` and its first `part`, which is one in `share` of its ticks."""

    def __init__(self, site_file: Path, method: str, scratch: Path, share: int) -> None:
        site, self.site_file, self._scratch = read_site(site_file), site_file, scratch
        self.archive = archive = open_archive(site_file, site, None)
        cameras = [camera for camera in site.cameras if camera.kind == "shadow"]
        *earlier, day = sorted(archive.days(cameras[0], Span()))
        frames = sorted(file for camera in cameras for file in archive.frames(camera, day.span))
        self.ticks = sorted({nearest_tick(file.time, site.maps.period) for file in frames})
        cut = self.ticks[len(self.ticks) // share]
        first = [file.path for file in frames if nearest_tick(file.time, site.maps.period) < cut]
        self.added_frames = frames[len(first) :]
        self.added = len(self.ticks) - self.ticks.index(cut)

        self._common = [site_file, "--method", method, "--out"]
        (scratch / "library").mkdir()
        if earlier:
            end = to_datetime(day.reach.start).isoformat()
            run_replay(*self._common, scratch / "library", "--end", end)
        logs = [
            file.path
            for logger in site.loggers
            for file in archive.logger_files(logger)
            if file.named is None or file.named / 1e6 in day.span
        ]
        self.whole = link(archive, [*logs, *(file.path for file in frames)], scratch / "whole")
        self.part = link(archive, first, scratch / "part")
        for path in logs:  # Readings are part of a tick's cost.
            lines = archive.store.read(path).splitlines(keepends=True)
            (self.part / path).parent.mkdir(parents=True, exist_ok=True)
            (self.part / path).write_bytes(b"".join(lines[: len(lines) // share]))

    def fresh_out(self) -> Path:
        """With the earlier days in its library."""
        shutil.rmtree(self._scratch / "out", ignore_errors=True)
        return shutil.copytree(self._scratch / "library", self._scratch / "out")

    def replay(self, archive: Path) -> tuple[float, float]:
        return run_replay(*self._common, self.fresh_out(), "--archive", archive)


def main(site_file: Path, method: str, scratch: Path) -> None:
    day = LastDay(site_file, method, scratch, share=5)
    print(f"{day.added} added ticks; milliseconds of CPU per tick")
    print("replay  decode  ratio  start-up, s  peak MB: a fifth  whole")
    for _ in range(ROUNDS):
        (short, small), (long, large) = day.replay(day.part), day.replay(day.whole)
        tick = (long - short) / day.added
        decode = decode_seconds(day.archive, day.added_frames) / day.added
        print(
            f"{1e3 * tick:6.1f} {1e3 * decode:7.1f} {tick / decode:6.2f} "
            f"{long - tick * len(day.ticks):12.1f} {small:17.0f} {large:6.0f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("site", type=Path)
    parser.add_argument("--method", choices=["default", "paper"], default="default")
    parser.add_argument("--nowcasts", action="store_true")
    options = parser.parse_args()
    prepare_process()  # The baseline gets the same allocator settings as a replay.
    cv2.setNumThreads(0)
    with tempfile.TemporaryDirectory() as temporary:
        site = shadow_cameras(options.site, Path(temporary, "site"), options.nowcasts)
        main(site, options.method, Path(temporary))
