"""How much of each day a page holds, so that it stays under about 100 MB for any period."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Detail:
    """So many `frames` with pictures of `side` pixels, from so many map `sources` and sky cameras.

    So many `series` are compared, at so many `minutes`, and so many `rejects` are listed.
    The first `all_leads` series have each lead, and the others four.
    """

    frames: int
    side: int
    sources: int
    series: int
    minutes: int
    rejects: int
    all_leads: int = 0


FULL = Detail(100, 400, 8, 60, 1440, 200, 4)
_UP_TO_DAYS = {
    3: FULL,
    12: Detail(32, 256, 4, 12, 720, 100, 1),
    62: Detail(12, 200, 2, 4, 240, 40),
    400: Detail(3, 128, 1, 2, 96, 10),
}


def detail_for(days: int) -> Detail:
    fitting = (detail for most, detail in _UP_TO_DAYS.items() if days <= most)
    return next(fitting, Detail(int(days <= 1500), 80, 1, 1, 36, 3))
