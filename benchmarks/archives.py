"""Archives of any length, made of links to a scene's files."""

import re
import shutil
from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path

from sunfield.connectors.archive import Archive
from sunfield.connectors.archive.opening import open_archive
from sunfield.connectors.site.site_file import read_site
from sunfield.schemas.clock import DAY, HOUR, MICRO, Span, nearest_tick, time_zone, to_datetime

from runs import Run, run

_STAMP = re.compile(rb"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d")


def without_nowcasts(text: str) -> str:
    tables = (table for table in re.split(r"\n(?=\[)", text) if not table.startswith("[nowcasts]"))
    return "\n".join([*tables, "[nowcasts]\nhorizon = 0\n"])


def without(kind: str, site: Path, folder: Path, nowcasts: bool = False) -> Path:
    """The site in links, without its cameras of that `kind`."""
    folder.mkdir()
    for path in site.resolve().parent.iterdir():
        if path.name != site.name:
            (folder / path.name).symlink_to(path)
    tables = re.split(r"\n(?=\[)", site.read_text())
    text = "\n".join(table for table in tables if f'kind = "{kind}"' not in table)
    (folder / site.name).write_text(text if nowcasts else without_nowcasts(text))
    return folder / site.name


class Stretch:
    """The last day of a scene, to be repeated on the days after it and for any number of ticks.

    Its frames are copied once, without the time in their headers.
    """

    def __init__(self, site_file: Path, scratch: Path) -> None:
        self._site = site = read_site(site_file)
        self._archive = archive = open_archive(site_file, site, None)
        self._scratch, self._period = scratch, site.maps.period
        self.day = max(archive.days(site.cameras[0], Span()))
        files = archive.frames_of(self.day)
        ticks = [nearest_tick(file.time, self._period) for file in files]
        self._start, self.ticks = ticks[0], (ticks[-1] - ticks[0]) // self._period
        self._frames = []
        for number, (file, tick) in enumerate(zip(files, ticks, strict=True)):
            copy = scratch / f"{number}.jpg"
            copy.write_bytes(archive.store.read(file.path).replace(b"\nTIT=", b"\nWAS=", 1))
            self._frames.append((file, (tick - self._start) // self._period, copy))

    def frames(self, kind: str | None = None) -> list[Path]:
        """Those of its `ticks`, of one kind of camera or of all."""
        ids = {camera.id for camera in self._site.cameras if kind in (None, camera.kind)}
        return [copy for file, k, copy in self._frames if file.camera in ids and k < self.ticks]

    def archive(self, days: Sequence[int], hours: Sequence[int] = (0,)) -> Path:
        """With so many ticks on each day, at each of these `hours` after the scene's own."""
        folder = self._scratch / f"{len(days)}-days-{hash((tuple(days), tuple(hours)))}"
        if not folder.exists():
            for number, ticks in enumerate(days):
                for done in range(0, ticks, self.ticks):
                    shift, count = number * DAY + done * self._period, min(ticks - done, self.ticks)
                    for later in (hour * HOUR for hour in hours):
                        self._link_frames(folder, shift + later, count)
                        self._copy_readings(folder, shift + later, count)
        return folder

    def _link_frames(self, folder: Path, shift: int, ticks: int) -> None:
        cameras = {camera.id: camera for camera in self._site.cameras}
        for file, tick, copy in self._frames:
            if tick < ticks:
                camera, time = cameras[file.camera], to_datetime(file.time / MICRO + shift)
                path = folder / time.astimezone(time_zone(camera.timezone)).strftime(camera.files)
                path.parent.mkdir(parents=True, exist_ok=True)
                path.hardlink_to(copy)

    def _copy_readings(self, folder: Path, shift: int, ticks: int) -> None:
        """The scenes' loggers write a line a second, from the first tick on."""

        def later(found: re.Match[bytes]) -> bytes:
            time = datetime.fromisoformat(found[0].decode()) + timedelta(seconds=shift)
            return str(time).encode()

        for logger in self._site.loggers:
            file = max(self._archive.logger_files(logger), key=lambda file: file.path)
            lines = self._archive.store.read(file.path).splitlines(keepends=True)
            head = next(k for k, line in enumerate(lines) if _STAMP.search(line))
            path = folder / to_datetime(self._start + shift).strftime(logger.files)
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("ab") as log:
                log.writelines(() if log.tell() else lines[:head])
                log.write(_STAMP.sub(later, b"".join(lines[head : head + ticks * self._period])))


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
        self.added = len(self.ticks) - self.ticks.index(cut)

        self._common = [site_file, "--method", method, "--out"]
        (scratch / "library").mkdir()
        if earlier:
            end = to_datetime(day.reach.start).isoformat()
            run("replay", *self._common, scratch / "library", "--end", end)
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

    def replay(self, archive: Path) -> Run:
        return run("replay", *self._common, self.fresh_out(), "--archive", archive)
