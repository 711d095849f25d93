"""Keeps an error in the code to the part and the tick that it came from."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from ..schemas.errors import BadInput, Damaged, SunfieldError
from ..schemas.failures import Failure

Result = TypeVar("Result")

FAILS_AGAIN = 900
"""A part that fails twice within so many seconds may have a spoilt state. It spans several frames
of a slow camera.
"""


def is_contained(error: Exception) -> bool:
    """Whether other work can go on after an error. It cannot if OUT or a service fails."""
    return isinstance(error, BadInput | Damaged) or not isinstance(error, SunfieldError)


class Guard:
    """Collects the `failures` of the tick at `time`, in seconds.

    `failed` holds the time of each part's last failure before this tick.
    """

    def __init__(
        self, time: int, failed: Mapping[str, int], failures: Iterable[Failure] = ()
    ) -> None:
        self._time, self.failures = time, list(failures)
        self._recent = {part: last for part, last in failed.items() if time - last <= FAILS_AGAIN}

    @property
    def failed(self) -> dict[str, int]:
        """The time of each part's last failure, for the next tick's guard."""
        return self._recent | {failure.part: self._time for failure in self.failures}

    def failed_lately(self, part: str) -> bool:
        return part in self._recent

    @contextmanager
    def around(self, part: str) -> Iterator[None]:
        """End the block at a contained error, and note the first such error of the `part`."""
        try:
            yield
        except Exception as error:
            if not is_contained(error):
                raise
            if all(failure.part != part for failure in self.failures):
                self.failures.append(Failure.of(part, error))

    def advance(
        self, part: str, work: Callable[[Any], Result], state: Any, start: Callable[[], Any]
    ) -> Result | None:
        """The result of a part's `work` on its `state`, or None if that fails.

        A part that has failed before is tried once more, with the state that `start` gives.
        """
        with self.around(part):
            return work(state)
        if self.failed_lately(part):
            with self.around(part):
                return work(start())
        return None
