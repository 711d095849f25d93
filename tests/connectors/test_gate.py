"""When a tick closes, with the broker's clock in the test's hands."""

import itertools
import math

import pytest

from sunfield.connectors.live.gate import Gate, GateState, Held
from sunfield.connectors.site.site_file import read_site
from sunfield.schemas.clock import DAY, HOUR

from sites import ROOT

SITE = read_site(ROOT / "tests/stored/v1/site.toml")
CAMERAS = [f"camera {camera.id}" for camera in SITE.cameras]
LOGGERS = [f"logger {logger.id}" for logger in SITE.loggers]
T = 1_713_434_400
PATIENCE = SITE.stream.patience


class Log:
    """Takes (broker's time, source, stamp) in order, and notes when each tick went."""

    def __init__(self, messages, site=SITE):
        self.closed, self.refused, self.late, self.silences = {}, [], [], []
        gate, coming = Gate(site, GateState()), sorted(messages)[::-1]
        for k in itertools.count(int(coming[-1][0] * 4)):
            while coming and coming[-1][0] <= k / 4:
                now, source, stamp = coming.pop()
                self._pop(gate, now)
                if gate.is_late(math.ceil(stamp / 15 - 0.5) * 15):
                    self.late.append(source)
                else:
                    gate.admit(now, Held("p", k, len(coming)), source, [round(stamp * 1e6)])
            self._pop(gate, k / 4 + 0.01)
            if k / 4 > max(messages)[0] + 100:
                return

    def _pop(self, gate, now):
        while verdict := gate.pop(now):
            if not verdict.tick:
                self.silences.append(now)
            elif verdict.believed:
                self.closed[verdict.tick.time] = now
            else:
                self.refused.append(verdict.tick.time)


def live(ticks=4, without=(), clock=0):
    """Every source on time. With a `clock`, the broker is that far on: an archive is being fed."""
    frames = [(T + 15 * k, name) for k in range(ticks) for name in CAMERAS]
    rows = [(T + k, name) for k in range(-7, 15 * ticks - 7) for name in LOGGERS]
    return [(t + clock, name, t) for t, name in frames + rows if name not in without]


def test_a_complete_tick_closes_with_its_last_input():
    log = Log(live())
    assert [when - tick for tick, when in log.closed.items()] == pytest.approx([7.01] * 4)
    assert log.silences[1:] == pytest.approx([T + 52 + 15 + PATIENCE + 1], abs=0.1)


@pytest.mark.parametrize("dead", [CAMERAS[:1], CAMERAS, LOGGERS[:1], LOGGERS])
def test_the_dead_hold_a_tick_no_longer_than_patience(dead):
    log = Log(live(without=dead))
    last = 0 if dead == LOGGERS else 7
    delays = [when - tick - last for tick, when in log.closed.items()]
    assert delays == pytest.approx([PATIENCE] * 4, abs=0.1)
    assert not log.late


@pytest.mark.parametrize(("delay", "late"), [(7 + PATIENCE - 1, 0), (7 + PATIENCE + 16, 1)])
def test_a_slow_frame_is_waited_for_within_patience(delay, late):
    slow = [(now + delay * (t == T + 15), name, t) for now, name, t in live() if name == CAMERAS[0]]
    log = Log(live(without=CAMERAS[:1]) + slow[:2])
    assert len(log.late) == late


@pytest.mark.parametrize("shift", [30 * DAY, 2 * HOUR, 120, -120, -30 * DAY])
@pytest.mark.parametrize("clock", [0, 900 * DAY])
def test_one_wrong_clock_makes_nobody_else_late(shift, clock):
    messages = live(12, clock=clock)
    log = Log([(now, name, t + shift * (name == CAMERAS[0])) for now, name, t in messages])
    assert set(log.late) <= {CAMERAS[0]}
    for k in range(12):
        assert log.closed[T + 15 * k] - clock < T + 15 * k + 7 + PATIENCE + 1
    assert len(log.refused) == 12 * (shift > HOUR)


@pytest.mark.parametrize(("leap", "believed"), [(12 * HOUR, True), (30 * DAY, False)])
def test_a_lone_camera_of_an_archive_may_skip_a_night_but_not_a_month(leap, believed):
    clock = 900 * DAY
    log = Log([*live(clock=clock), (T + clock + 60, CAMERAS[0], T + leap)])
    assert (T + leap in log.closed, T + leap in log.refused) == (believed, not believed)


def test_a_batch_keeps_its_tick_open_until_it_is_whole():
    gate = Gate(SITE, GateState())
    for k, now in enumerate((T, T + 200)):
        assert gate.pop(now) is None
        gate.count(now, T, "feeder", "a", 2)
        gate.admit(now, Held("p", k, k), CAMERAS[k], [T * 10**6])
    assert len(gate.pop(T + 200 + PATIENCE + 1).tick.held) == 2
