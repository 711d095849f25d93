"""Entries of the site file that hold only for a time, such as a sensor until it was moved."""

from __future__ import annotations

import math
from typing import Self

from pydantic import model_validator

from .clock import Span
from .site_table import Table
from .site_values import (
    Moment,
    Name,
)


class Dated(Table):
    """An entry that holds from `start` up to `end`. Entries for other times may share its id."""

    id: Name
    start: Moment | None = None
    end: Moment | None = None

    @property
    def span(self) -> Span:
        start = self.start.timestamp() if self.start else -math.inf
        return Span(start, self.end.timestamp() if self.end else math.inf)

    @property
    def name(self) -> str:
        """The entry's id as the site file has it."""
        return self.id

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.span.start >= self.span.end:
            raise ValueError("start must be before end")
        return self
