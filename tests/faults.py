"""Errors in the methods, as a bug would raise them."""

from sunfield.physics.loop import containment, step
from sunfield.simulation.site import START


def break_the_methods(monkeypatch):
    """They fail on one frame, on a camera, on a logger, and on all of one tick."""
    observe, estimate_ticks = containment.observe, step.estimate_ticks

    def observing(model, frame):
        if (frame.camera, frame.time) == ("cam1", (START + 60) * 10**6):
            raise ZeroDivisionError("broken")
        return observe(model, frame)

    def estimating(model, library, state, ticks):
        for tick in ticks:
            failing = {
                120: any(one.camera == "cam2" for one in tick.observations),
                180: any(part.logger == "network" for part in tick.readings),
                405: True,
            }
            if failing.get(tick.time - START):
                raise ZeroDivisionError("broken")
        return estimate_ticks(model, library, state, ticks)

    monkeypatch.setattr(containment, "observe", observing)
    monkeypatch.setattr(step, "estimate_ticks", estimating)
