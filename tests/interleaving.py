"""Runs commands on one OUT in turns. At every storage call, a seed decides turns and kills."""

import contextlib
import random
import threading

from sunfield.connectors.output.ownership import TakenOver
from sunfield.connectors.storage import leases
from sunfield.connectors.storage.store import Store
from sunfield.pipelines.compact import compact
from sunfield.pipelines.prune import prune
from sunfield.pipelines.replay import DaysUndone, replay

from sites import STATION, assert_same_rows, sensor

PRUNED = "samples", "2024-06-15"


class Killed(BaseException):
    pass


class Turns:
    """Only one command runs at a time, so whichever thread makes a call is that command's."""

    def __init__(self, seed, commands):
        self.rng, self.commands, self.ended = random.Random(seed), commands, {}
        self.gates = {name: threading.Semaphore(0) for name in commands}
        self.left = {name: self.rng.choice([-1, self.rng.randrange(300)]) for name in commands}
        self.stay, self.switches = self.rng.choice([0.5, 0.9, 0.98]), 0

    def call(self):
        name = self.running
        if self.left[name] and self.rng.random() > self.stay:
            self.hand_over()
            self.gates[name].acquire()
        if not self.left[name]:
            raise Killed  # At every later call too, so that it cleans nothing up.
        self.left[name] -= 1

    def hand_over(self):
        if waiting := [name for name in self.commands if name not in self.ended]:
            self.running, self.switches = self.rng.choice(waiting), self.switches + 1
            self.gates[self.running].release()

    def serve(self, name):
        self.gates[name].acquire()
        try:
            with contextlib.suppress(TakenOver, DaysUndone):
                self.commands[name]()
            self.ended[name] = None
        except BaseException as error:
            self.ended[name] = error if self.left[name] else "killed"
        self.hand_over()

    def run(self, out, monkeypatch):
        def taking_turns(plain):
            def method(store, *arguments):
                if getattr(store, "location", None) == str(out):
                    self.call()
                return plain(store, *arguments)

            return method

        threads = [
            threading.Thread(target=self.serve, args=(n,), daemon=True) for n in self.commands
        ]
        with monkeypatch.context() as patch:
            for name in ("patiently", "_change", "publish"):
                patch.setattr(Store, name, taking_turns(getattr(Store, name)))
            for name in ("_POLL_ON_DISK", "_POLL_IN_BUCKET"):
                patch.setattr(leases, name, 0)
            for thread in threads:
                thread.start()
            self.hand_over()
            for thread in threads:
                thread.join(300)
        assert self.ended.keys() == self.commands.keys(), "they wait for each other"
        assert set(self.ended.values()) <= {None, "killed"}


def write_sites(folder):
    """Two days, the second across UTC midnight, and two site files with other rows and files."""
    times = "06-14 18:00", "06-14 18:06", "06-15 23:52", "06-15 23:58", "06-16 00:04"
    rows = (f"2024-{time}:00,{300 + k},{400 + k}" for k, time in enumerate(times))
    (folder / "log.csv").write_text("\n".join(["time,GHI,b", *rows, ""]))
    text = f"{STATION}\n[maps]\nsize = 40\n[nowcasts]\nhorizon = 0\n"
    (folder / "old.toml").write_text(text + sensor("b", east=9))
    (folder / "new.toml").write_text(f"{text}[stream]\nflush = 420\n")
    replay(folder / "old.toml", folder / "old", workers=1)
    replay(folder / "new.toml", folder / "clean", workers=1)
    prune(folder / "clean", *PRUNED)


def check_interleaving(seed, folder, out, monkeypatch):
    """`out` begins as a copy of the folder `old` that `write_sites` has made."""
    commands = {
        "replay": lambda: replay(folder / "new.toml", out, workers=1),
        "another": lambda: replay(folder / ("new.toml", "old.toml")[seed % 2], out, workers=1),
        "compact": lambda: compact(out),
        "compact again": lambda: [compact(out) for _ in range(3)],
        "prune": lambda: prune(out, *PRUNED),
    }
    (turns := Turns(seed, commands)).run(out, monkeypatch)
    assert turns.switches > len(commands)
    if turns.ended["prune"]:
        prune(out, *PRUNED)
    replay(folder / "new.toml", out, workers=1)
    assert_same_rows(folder / "clean", out)
