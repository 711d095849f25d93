"""Ticks of real sites, and the start-up, beside those of a released commit. It needs git."""

import gzip
import io
import shutil
import statistics
import subprocess
import tarfile
import tempfile
from collections.abc import Sequence
from pathlib import Path

from runs import Run, run, show

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "f7d33be"
_ROUNDS = 3

Part = tuple[Path, int]
"""A site file, and the ticks of its archive."""


def check_out(folder: Path) -> Path:
    """Put the release into a `folder` from which Python can import it."""
    command = ["git", "archive", "--prefix=sunfield/", RELEASE]
    with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(command, cwd=ROOT))) as files:
        files.extractall(folder, filter="data")
    return folder


def oahu(data: Path, folder: Path, ticks: int) -> Part:
    """So many ticks from 11:30 on the first day."""
    folder.mkdir()
    log = min((data / "networks/oahu").glob("*.csv.gz"))
    header, *lines = gzip.decompress(log.read_bytes()).splitlines(keepends=True)
    (folder / log.name).write_bytes(gzip.compress(b"".join([header, *lines[14400:][: 15 * ticks]])))
    return shutil.copyfile(log.with_name("site.toml"), folder / "site.toml"), ticks


def tsi(data: Path, folder: Path, ticks: int) -> Part:
    """So many of the first frames."""
    shutil.copytree(data / "skies/tsi-2017", folder, copy_function=shutil.copyfile)
    for path in (folder, folder / "frames"):
        path.chmod(0o755)
    for frame in sorted(folder.glob("frames/*"))[ticks:]:
        frame.unlink()
    lines = (folder / "sun.csv").read_bytes().splitlines(keepends=True)
    (folder / "sun.csv").write_bytes(b"".join(lines[: 1 + ticks]))
    return folder / "site.toml", ticks


def _replay(site: Path, release: Path | None, beside: Sequence[Path], *more: object) -> Run:
    with tempfile.TemporaryDirectory() as out:
        return run("replay", site, "--out", out, *more, beside=beside, code=release)


def tick(what: str, short: Part, long: Part, release: Path, beside: Sequence[Path]) -> None:
    """The frames `beside` only tell how fast the machine is at the moment."""
    rounds = []
    for code in (None, release):  # This compiles, if that has never been done.
        _replay(short[0], code, ())
    for _ in range(_ROUNDS):
        runs = [[_replay(s, code, beside) for s, _ in (short, long)] for code in (None, release)]
        now, then = ((many.frames - few.frames) / (long[1] - short[1]) for few, many in runs)
        rounds.append((now / then, 1e3 * now * runs[0][1].frame, 1e3 * then * runs[0][1].frame))
    ratio, now, then = sorted(rounds)[_ROUNDS // 2]
    spread = f"{min(rounds)[0]:.2f} to {max(rounds)[0]:.2f}"
    show(f"a tick of {what} / the release's", ratio, f"{spread}; {now:.1f} / {then:.1f} ms")


def fortnight(data: Path, folder: Path, release: Path) -> None:
    """The first 14 days of October at Bangkok, with the start-up."""
    folder.mkdir()
    log = data / "stations/bangkok/ghi_202310.csv.gz"
    header, *lines = gzip.decompress(log.read_bytes()).splitlines(keepends=True)
    kept = b"".join(line for line in lines if line < b"2023-10-14 17")
    (folder / log.name).write_bytes(gzip.compress(header + kept))
    site = shutil.copyfile(log.with_name("site.toml"), folder / "site.toml")
    for code in (None, release):  # This compiles, if that has never been done.
        _replay(site, code, (), "--end", "2023-10-01T03:00Z")
    now, then = run("replay", site, "--out", folder / "out"), _replay(site, release, ())
    note = f"{now.cpu:.0f} / {then.cpu:.0f} s"
    show("a fortnight at Bangkok / the release's", now.cpu / then.cpu, note)
    show("its files for each day", sum(p.is_file() for p in (folder / "out").rglob("*")) / 14)


def start_up(what: str, site: Path, archive: Path, release: Path) -> None:
    """On the clock, for a replay of an `archive` of one tick."""
    rounds = [
        [_replay(site, code, (), "--archive", archive).wall for code in (None, release)]
        for _ in range(1 + _ROUNDS)
    ]
    now, then = (statistics.median(walls) for walls in zip(*rounds[1:], strict=True))
    show(f"start-up of {what} / the release's", now / then, f"{now:.1f} / {then:.1f} s")
