"""The three controllers of the pump, which have one signature.

Each takes the tuning, the field, its memory and what it sees, and gives its next memory and its
command. One that lacks its products does what the one before it would, and says so.
"""

from collections.abc import Callable
from dataclasses import replace

from .feedback import pi_flow
from .field import Field
from .observation import Command, Memory, Observation
from .predictive import predictive_flow
from .tuning import Tuning

Controller = Callable[[Tuning, Field, Memory, Observation], tuple[Memory, Command]]


def usual(
    tuning: Tuning, field: Field, memory: Memory, seen: Observation
) -> tuple[Memory, Command]:
    """Feed-forward from the pyrheliometers, and a PI controller with fixed gains."""
    memory, flow = pi_flow(tuning.usual, field, memory, seen, seen.pyrheliometers)
    return memory, Command(flow)


def classes(
    tuning: Tuning, field: Field, memory: Memory, seen: Observation
) -> tuple[Memory, Command]:
    """Feed-forward from the map, with the gains of its class (Nouri, abstract and §1.2)."""
    if seen.map is None:
        memory, command = usual(tuning, field, memory, seen)
        return memory, Command(command.flow, fallback=True)
    gains = tuning.classes[seen.map.variability_class]
    memory, flow = pi_flow(gains, field, memory, seen, seen.map.dni.mean(axis=0))
    return memory, Command(flow)


def nowcast(
    tuning: Tuning, field: Field, memory: Memory, seen: Observation
) -> tuple[Memory, Command]:
    """Model predictive control from the map, the nowcast and its interval."""
    if seen.map is None or seen.nowcast is None:
        memory, command = classes(tuning, field, replace(memory, plan=None, mean=None), seen)
        return memory, Command(command.flow, fallback=True)
    memory = replace(memory, dni=None, integral=0)
    memory, flow = predictive_flow(tuning.nowcast, field, memory, seen, seen.map, seen.nowcast)
    return memory, Command(flow)


BY_NAME: dict[str, Controller] = {"usual": usual, "classes": classes, "nowcast": nowcast}
