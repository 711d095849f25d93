"""The speeds in docs/speed.md, as ratios within this run. All parts take half an hour.

python benchmarks/speed.py SCENE DATA [PART ...]

SCENE holds `archive/` and `truth.npz`. DATA holds the folders melpitz, networks, skies and
stations. It needs Linux, two cores and git, for the peers `pip install ".[bench]"`, and for the
stream Java and Prism.
"""

import argparse
import shutil
import statistics
import tempfile
import time
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np

from sunfield.connectors.archive.opening import open_archive
from sunfield.connectors.site.site_file import load_site
from sunfield.physics.loop.observe import observe
from sunfield.physics.numerics.threads import use_one_thread
from sunfield.physics.radiometry.conditions import RadiometryState, measure_conditions
from sunfield.physics.sources.sky import SkyState, sky_step
from sunfield.pipelines.processes.process import prepare_process
from sunfield.products import open_maps
from sunfield.schemas.clock import MICRO, Span, to_datetime
from sunfield.schemas.site import Method

import peers
import reading
import released
import samples
import stream
from archives import Stretch, without
from runs import Run, decode_seconds, run, show

PARTS = (
    *("shadow", "sky", "whole", "night", "samples", "real", "station", "start", "scaling"),
    *("disk", "peers", "reading", "stream", "cores"),
)
"""The last three need both cores."""
FEW = 8
"""Ticks of the run that is taken off, so that start-up drops out."""


class Bench:
    def __init__(self, scene: Path, data: Path, scratch: Path) -> None:
        self._scene, self._data, self._scratch = scene, data, scratch
        self._whole, self._out = scene / "archive/site.toml", scratch / "out"
        self._shadow = without("sky", self._whole, scratch / "shadow")
        (scratch / "stretch").mkdir()
        self._stretch = Stretch(self._whole, scratch / "stretch")
        self._library = cache(self._earlier_days)
        self._release = cache(partial(released.check_out, scratch / "release"))

    def _earlier_days(self, site: Path, method: Method) -> Path:
        """This also compiles the kernels, if that has never been done."""
        out, end = Path(tempfile.mkdtemp(dir=self._scratch)), self._stretch.day.reach.start
        run("replay", site, "--method", method, "--out", out, "--end", to_datetime(end).isoformat())
        for table in out.iterdir():
            if table.name != "library":
                shutil.rmtree(table)
        return out

    def _replay(
        self,
        site: Path,
        days: list[int],
        method: Method = "default",
        *,
        cores: int = 1,
        beside: Sequence[Path] = (),
        again: bool = False,
        hour: int = 0,
    ) -> Run:
        """So many ticks on each of the `days`, with the scene's earlier days in the library."""
        if not again:
            shutil.rmtree(self._out, ignore_errors=True)
            shutil.copytree(self._library(site, method), self._out)
        where = "--archive", self._stretch.archive(days, [hour]), "--out", self._out
        return run("replay", site, "--method", method, *where, cores=cores, beside=beside)

    def _per_tick(self, what: str, site: Path, kind: str | None, method: Method) -> None:
        """A replay's last day is harvested as it is computed. Other days need a pass for that."""
        ticks, frames, rounds = self._stretch.ticks, self._stretch.frames(kind), []
        for _ in range(3 if method == "default" else 1):
            short, long = (
                self._replay(site, [count, 1], method, beside=frames) for count in (FEW, ticks)
            )
            added = (long.frames - short.frames) / (ticks - FEW)
            tick = added * long.frame
            rounds.append((added * ticks / len(frames), tick, short.cpu - FEW * tick, long.peak))
        ratio, tick, start, peak = sorted(rounds)[len(rounds) // 2]
        spread = f"{min(rounds)[0]:.2f} to {max(rounds)[0]:.2f}"
        note = f"{spread}; {1e3 * tick:.0f} ms a tick, start-up {start:.1f} s, {peak:.0f} MB"
        show(f"{what} / decoding", ratio, note)

    def shadow(self) -> None:
        self._per_tick("shadow cameras", self._shadow, "shadow", "default")
        self._per_tick("shadow cameras, --method paper", self._shadow, "shadow", "paper")

    def whole(self) -> None:
        self._per_tick("the whole site", self._whole, None, "default")
        alone = without("none", self._whole, self._scratch / "points", nowcasts=True)
        alone.write_text(f'{alone.read_text()}\n[output]\ntables = ["points", "power"]\n')
        self._per_tick("the whole site, points and power alone", alone, None, "default")
        self._per_tick("the whole site, --method paper", self._whole, None, "paper")

    def night(self) -> None:
        ticks, frames = 8 * self._stretch.ticks, self._stretch.frames()
        short, long = (self._replay(self._whole, [n], beside=frames, hour=12) for n in (FEW, ticks))
        added = (long.frames - short.frames) / (ticks - FEW)
        note = f"{1e3 * added * long.frame:.1f} ms a tick"
        show("the whole site at night / decoding", added * self._stretch.ticks / len(frames), note)

    def samples(self) -> None:
        samples.fast_sensors(self._scratch)
        samples.slow_logger(self._scratch)

    def real(self) -> None:
        for cut, ticks in ((released.oahu, 480), (released.tsi, 240)):
            name = cut.__name__
            short, long = (cut(self._data, self._scratch / f"{name}{n}", n) for n in (FEW, ticks))
            released.tick(name, short, long, self._release(), self._stretch.frames("shadow"))

    def station(self) -> None:
        released.fortnight(self._data, self._scratch / "bangkok", self._release())

    def start(self) -> None:
        for what, site in (("shadow cameras", self._shadow), ("the whole site", self._whole)):
            released.start_up(what, site, self._stretch.archive([1]), self._release())

    def stream(self) -> None:
        (self._scratch / "stream").mkdir()
        stream.main(self._whole, ["prism"], self._scratch / "stream", delays=False)

    def sky(self) -> None:
        """From a frame's bytes to its row: the picture, the fit, the mask, the sums, the planes."""
        for method in ("default", "paper"):
            model, ratios = load_site(self._whole, method), []
            archive, sensors = open_archive(self._whole, model.site, None), model.sensors
            camera = next(camera for camera in model.site.cameras if camera.kind == "sky")
            state, readings = SkyState(), np.full(sensors.count, 600.0)
            for file in sorted(archive.frames(camera, self._stretch.day.span)):
                frame, tick = archive.read(file), file.time // MICRO
                fresh = RadiometryState.fresh(model.site, tick)
                now, start = (
                    measure_conditions(fresh, model.site, sensors, tick, [])[2],
                    time.process_time(),
                )
                seen = {frame.camera: observe(model, frame)}
                state = sky_step(state, model, {}, seen, [], readings, now)[0]
                spent = time.process_time() - start
                ratios.append((spent, decode_seconds([self._whole.parent / file.path])))
            own, decode = np.mean(ratios[1:], axis=0)
            show(f"a sky frame, {method} / decoding", own / decode, f"{1e3 * own:.0f} ms")

    def cores(self) -> None:
        days = [self._stretch.ticks // 2] * 4
        one, two = (self._replay(self._whole, days, cores=cores) for cores in (1, 2))
        show("4 days: two cores / one", two.wall / one.wall, f"{two.wall:.0f} / {one.wall:.0f} s")
        again = self._replay(self._whole, days, cores=2, again=True)
        show("a rerun / the first run, on two cores", again.wall / two.wall, f"{again.wall:.1f} s")

    def scaling(self) -> None:
        replay = partial(self._replay, self._whole, beside=self._stretch.frames())
        base, one = (replay([ticks, 1]) for ticks in (FEW, FEW + 50))
        for what, days in (("ticks", [FEW + 500, 1]), ("days", [FEW + 50, *[50] * 9, 1])):
            ten = replay(days)
            added = (ten.frames - base.frames) / (one.frames - base.frames)
            plain = ten.frames / one.frames
            show(f"ten times the {what}: time", added, f"{plain:.1f} with start-up")
            show(f"ten times the {what}: memory", ten.peak / one.peak, f"{ten.peak:.0f} MB")

    def disk(self) -> None:
        ticks = self._stretch.ticks
        for what, site in (("shadow cameras", self._shadow), ("the whole site", self._whole)):
            self._replay(site, [ticks])
            print(f"{what}: kB and files for each of {ticks} ticks")
            earlier = self._library(site, "default")
            for table in sorted(self._out.iterdir()):
                files = (path for path in table.rglob("*") if path.is_file())
                new = [f for f in files if not (earlier / f.relative_to(self._out)).exists()]
                size = sum(path.stat().st_size for path in new)
                show(f"  {table.name}", size / ticks / 1e3, f"{len(new) / ticks:.3f}")

    def reading(self) -> None:
        self._replay(self._shadow, [self._stretch.ticks])
        one, everything = reading.series(self._whole, self._out, self._scratch / "day")
        show("a cell's series / all tiles, 2,880 ticks", one / everything, f"{one:.2f} s")
        show("sunfield --help, s", statistics.median(run("--help").wall for _ in range(5)))
        show("sunfield demo, s", run("demo", self._scratch / "demo", cores=2).wall)

    def peers(self) -> None:
        truth = dict(np.load(self._scene / "truth.npz"))
        peers.network("Melpitz", self._data / "melpitz/site.toml", Span(), None)
        network = without("sky", self._whole, self._scratch / "network")
        network.write_text(network.read_text().replace('"validation"', '"input"'))
        peers.network("the scene", network, self._stretch.day.span, truth["layers"][:, 1:])
        self._replay(self._shadow, [self._stretch.ticks])
        peers.extrapolation(self._whole, open_maps(self._out, "shadow").dni.load(), truth)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scene", type=Path)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)}")
    prepare_process()  # The baselines get the same heap as a replay.
    use_one_thread()
    with tempfile.TemporaryDirectory() as temporary:
        bench = Bench(options.scene.resolve(), options.data, Path(temporary))
        for part in options.parts or PARTS:
            getattr(bench, part)()
