"""What a stream's Session did when it wrote its own tables."""

from ..transforms.session import Session
from ..transforms.tick_writer import write_tick


def catch_up(self: Session, number: int) -> None:
    """Step and write the releases before this one again, from the log."""
    for element in self.steps_up_to(number):
        write_tick(element)
