"""The leads of a forecast beyond its maps, whose steps may grow."""

from collections.abc import Sequence

from .clock import HOUR

LONGEST_HORIZON = 6 * HOUR
USUAL_MAP_HORIZON = 900
"""The seconds that maps reach if the horizon is over an hour. Cameras see no further."""
USUAL_LATER_STEPS = ((0, 300), (HOUR, 900))
"""Each is a lead and the step from there on, for a horizon that is too long for even steps."""


def later_leads(after: int, horizon: int, step: int, steps: Sequence[tuple[int, int]]) -> list[int]:
    """The leads `after` that one, up to the `horizon`. Each is a multiple of its step.

    That is `step`, until one of `steps` gives a longer one from its own lead on.
    """
    found = [after]
    while True:
        own = max([step, *(longer for start, longer in steps if start <= found[-1])])
        if (following := (found[-1] // own + 1) * own) > horizon:
            return found[1:]
        found.append(following)
