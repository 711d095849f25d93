"""A failure of sunfield's code, its files or the machine, as opposed to a fault of the input."""

from __future__ import annotations

import traceback
from dataclasses import dataclass

from .errors import SunfieldError


@dataclass(frozen=True)
class Failure:
    """An error that the work went on after, so that some results are lacking.

    `part` names what failed, such as `the source "sky"`. `cause` is the error in one line, and
    `trace` is its traceback.
    """

    part: str
    cause: str
    trace: str = ""

    @classmethod
    def of(cls, part: str, error: BaseException) -> Failure:
        """An error whose text is meant for the user needs no traceback."""
        if isinstance(error, SunfieldError):
            return cls(part, str(error))
        text = " ".join(str(error).split())[:300]
        cause = f"{type(error).__name__}: {text}" if text else type(error).__name__
        return cls(part, cause, "".join(traceback.format_exception(error)))

    def __str__(self) -> str:
        return f"{self.part} failed: {self.cause}"

    @property
    def finding(self) -> str:
        """The failure as a finding, for the `ticks` table."""
        return f"{self.part} failed: {self.cause.replace(': ', ', ')}"
