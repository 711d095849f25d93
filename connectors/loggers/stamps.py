"""A logger's time stamps: reading them, and telling when its clock jumped."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np
import pandas as pd

from ...schemas.arrays import Array, BoolArray, FloatArray, IntArray
from ...schemas.clock import DAY, HOUR, MICRO, PLAUSIBLE, to_datetime
from ...schemas.errors import BadInput
from ...schemas.inputs import Cause
from .spellings import Spelling, by_shape
from .wall_times import WallTimes, in_full, read_formatted, read_spelled, read_unix
from .zones import NO_TIME, to_utc

_NAME_REACH = 7 * DAY * MICRO
_ORDERS = ("dmy", "mdy", "ymd")
_MOST_OFFSETS = 4
_Shaped = tuple[Spelling, IntArray, Array]


@dataclass(frozen=True)
class Timing:
    """What is known of stamps beside their text.

    `period` and `label` are the logger's. `order`, such as `dmy`, is that of a date's numbers.
    `seconds` are added to each stamp, where other columns hold the time of day.
    """

    period: float | None = None
    label: str = "instant"
    order: str | None = None
    seconds: FloatArray | None = None


def order_of(time_format: str | None) -> str | None:
    """The order of day, month and year in a format, such as `dmy`, if it has all three."""
    codes = "".join(re.findall("%([dmbByY])", in_full(time_format or ""))).lower().replace("b", "m")
    return codes if sorted(codes) == ["d", "m", "y"] else None


def parse_stamps(
    texts: pd.Series,
    zone: tzinfo,
    time_format: str | None,
    named: int | None = None,
    timing: Timing = Timing(),
) -> IntArray:
    """Parse time stamps as microseconds since 1970 in UTC, or NO_TIME. Raises BadInput.

    An offset in the text wins over `zone`. `named`, the time in the file's name, may settle the
    order of day and month, and gives the date to a time of day. A stamp that does not fit
    `time_format` is still read if its spelling leaves no doubt.
    """
    if texts.empty:
        return np.empty(0, np.int64)
    texts = texts.fillna("").str.strip().reset_index(drop=True)
    wall = WallTimes.none(len(texts))
    if time_format and time_format != "%s":
        wall = read_formatted(texts, in_full(time_format), zone)
        timing = replace(timing, order=order_of(time_format) or timing.order)
    if (rest := wall.times == NO_TIME).any() and timing.order in (None, *_ORDERS):
        wall.put(rest, _read(texts, zone, time_format, named, timing), rest)
    times = wall.times
    if timing.seconds is not None:
        times[np.isnan(timing.seconds)] = NO_TIME
        read = times != NO_TIME
        times[read] += np.round(timing.seconds[read] * MICRO).astype(np.int64)
    elif timing.period and len(times) > 1:
        times[wall.bare & ~_at_midnight(times, wall.bare, timing.period)] = NO_TIME
    if (dateless := wall.dateless & (times != NO_TIME)).any():
        times[dateless] = _on_named_day(times[dateless], named, zone)
    read = times != NO_TIME
    aware = read & np.isfinite(wall.offset)
    if len(np.unique(wall.offset[aware])) > _MOST_OFFSETS:
        reason = f'what follows the time in "{texts[aware].iloc[0]}" is no offset from UTC'
        raise BadInput(Cause.UNREADABLE, reason)
    times[aware] -= (wall.offset[aware] * MICRO).astype(np.int64)
    times[read & ~aware] = to_utc(times[read & ~aware], zone)
    return times


def _read(
    texts: pd.Series, zone: tzinfo, time_format: str | None, named: int | None, timing: Timing
) -> WallTimes:
    """Each row is read by its own spelling. Only the order of a date is the whole file's."""
    shapes = _usual(list(by_shape(texts)), time_format)
    if timing.label == "instant" and any(s.interval and len(r) > 1 for s, r, _ in shapes):
        example = next(texts[rows[0]] for spelling, rows, _ in shapes if spelling.interval)
        raise BadInput(
            Cause.UNREADABLE,
            f'"{example}" is an interval. Set label to "beginning" or "ending".',
        )

    def read(order: str) -> WallTimes:
        wall = WallTimes.none(len(texts))
        for spelling, rows, digits in shapes:
            if time_format == "%s" and spelling.kind == "number":
                wall.put(rows, read_unix(spelling, digits))
            elif order or "a" not in spelling.spans:
                to_end = spelling.interval and timing.label == "ending"
                own = read_spelled((to_end and spelling.end) or spelling, digits, order, zone)
                if to_end and not spelling.end:
                    own.times[own.times != NO_TIME] += round((timing.period or 0) * MICRO)
                wall.put(rows, own)
        return wall

    unclear = [shape for shape in shapes if "a" in shape[0].spans]
    if timing.order or not unclear:
        return read(timing.order or "")
    walls = {order: read(order) for order in _ORDERS}
    spelling, rows, _ = max(unclear, key=lambda shape: len(shape[1]))
    orders = _likely({order: wall.times for order, wall in walls.items()}, named, timing)
    example = texts[rows[len(rows) // 2]]
    if "dmy" in orders and spelling.width("c") == 4 and example[spelling.spans["a"][1]] == ".":
        orders = ["dmy"]  # No country puts the month first between points.
    if all(np.array_equal(walls[orders[0]].times, walls[order].times) for order in orders):
        return walls[orders[0]]
    if 2 * sum(len(rows) for _, rows, _ in unclear) < len(texts):
        return read("")
    formats = " or ".join(f'"{_format(example, spelling, order)}"' for order in orders)
    raise BadInput(
        Cause.UNREADABLE,
        f'the order of day, month and year in "{example}" is not clear. '
        f"Set time_format, such as {formats}.",
    )


def _usual(shapes: Sequence[_Shaped], time_format: str | None) -> list[_Shaped]:
    """A number, or a stamp without its date or minutes, may be a scrap, unless most rows are so."""

    def sort(spelling: Spelling) -> tuple[str, int]:
        return spelling.kind, 0 if time_format == "%s" else spelling.width("whole")

    counts = Counter[tuple[str, int]]()
    for spelling, rows, _ in shapes:
        counts[sort(spelling)] += len(rows)
    usual = max(counts, key=counts.__getitem__, default=None)
    if time_format not in (None, "%s") and usual and usual[0] == "number":
        return []  # Only the format tells what its digits mean.
    return [s for s in shapes if s[0].kind in ("stamp", "date") or sort(s[0]) == usual]


def _likely(readings: dict[str, IntArray], named: int | None, timing: Timing) -> list[str]:
    """The orders that the rows and the file's name leave open. No single row rules one out.

    Under the right order more rows are dates, and more of them follow each other without a gap.
    """
    seconds = 0 if timing.seconds is None else np.nan_to_num(timing.seconds) * MICRO
    times = {order: (t + seconds)[t != NO_TIME] for order, t in readings.items()}
    most = max(len(own) for own in times.values())
    orders = [o for o, own in times.items() if len(own) >= max(most - 1, most / 1.5)]
    if timing.period:
        steps = {order: np.diff(np.unique(times[order])) for order in orders}
        gapless = {o: int((own <= 2 * timing.period * MICRO).sum()) for o, own in steps.items()}
        orders = [order for order in orders if gapless[order] == max(gapless.values())]
    if named is not None:
        orders = [o for o in orders if (np.abs(times[o] - named) < 2 * DAY * MICRO).any()] or orders
    return orders


def _format(example: str, spelling: Spelling, order: str) -> str:
    codes = dict(zip("abc", order, strict=True)) | {"H": "I" if spelling.half else "H"}
    for code, (first, last) in sorted(spelling.spans.items(), key=lambda item: item[1])[::-1]:
        own = "Y" if last - first == 4 and code == "c" else codes.get(code, code)
        example = example if code[0] == "z" else f"{example[:first]}%{own}{example[last:]}"
    return re.sub(r"(?i)[ap]m\b", "%p", example)


def _at_midnight(times: IntArray, bare: BoolArray, period: float) -> BoolArray:
    """Whether the rows around a date alone show that it is midnight, and not cut off."""
    whole = pd.Series(np.where(bare | (times == NO_TIME), np.nan, times))
    before, after = ((side - times).to_numpy() for side in (whole.ffill(), whole.bfill()))
    return (before * after < 0) | (np.fmin(np.abs(before), np.abs(after)) <= 2 * period * MICRO)


def _on_named_day(clocks: IntArray, named: int | None, zone: tzinfo) -> IntArray:
    """Times of day on the date in the file's name, and past midnight on the next."""
    if named is None:
        raise BadInput(
            Cause.UNREADABLE,
            "its rows have a time of day and no date. If the date is in the file's name, put its "
            "codes into files, as in log_%Y%m%d.csv. If it is in a column, set time_column.",
        )
    steps = np.diff(clocks)
    if (steps < 0).sum() > max((steps > 0).sum(), 1):
        return _on_named_day(clocks[::-1], named, zone)[::-1]
    days = np.zeros(len(clocks), np.int64)
    for k in np.flatnonzero(np.abs(steps) > DAY / 2 * MICRO):
        days[k + 1 :] = days[k] + 1 if steps[k] < 0 else max(days[k] - 1, 0)
    start = to_datetime(named / MICRO).astimezone(zone)
    begun = (start.hour * HOUR + start.minute * 60 + start.second) * MICRO
    if begun != DAY // 2 * MICRO:  # The name also tells when the file was begun.
        days += int((begun - clocks[0]) / (0.75 * DAY * MICRO))
    elif (days == 0).sum() <= 2 and (days == 1).sum() > 20:  # It opens with yesterday's last row.
        days -= 1
    return clocks + (days + np.datetime64(start.date(), "D").astype(np.int64)) * DAY * MICRO


def jumped(times: IntArray, period: float, named: int | None) -> BoolArray:
    """The rows, in the file's order, that were stamped by a clock gone wrong.

    A stretch of rows is wrong if it breaks the order of those around it and joins up with none of
    them: rows that are merely out of place do join up. It is also wrong if it lies a week from
    `named`, the date in the file's name, past a gap as long. Any other step forward is a gap.
    """
    wrong = (times < PLAUSIBLE[0] * MICRO) | (times > PLAUSIBLE[1] * MICRO)
    rows = np.flatnonzero(~wrong)
    steps, slack = np.diff(times[rows]), max(60, 5 * period) * MICRO
    if not steps.size or (steps < 0).sum() > 2 + steps.size / 10:
        return wrong  # In no order at all, so sorting is all that it needs.
    if named is not None:
        eras = np.split(rows, np.flatnonzero(np.abs(steps) > _NAME_REACH) + 1)
        far = [era for era in eras if np.abs(times[era] - named).min() > _NAME_REACH]
        if 0 < len(far) < len(eras):
            wrong[np.concatenate(far)] = True
            rows = np.flatnonzero(~wrong)
            steps = np.diff(times[rows])
    if not (steps < -slack).any():
        return wrong

    runs = np.split(rows, np.flatnonzero(np.abs(steps) > slack) + 1)
    first, last = (times[[run[k] for run in runs]] for k in (0, -1))
    bridge = first[2:] - last[:-2]
    resumes = (bridge > 0) & (bridge <= last[1:-1] - first[1:-1] + slack)
    aside = (first[1:-1] < last[:-2]) | (last[1:-1] > first[2:])
    detour = np.array([False, *(resumes & aside), False])
    kept: list[int] = []
    for k in sorted(range(len(runs)), key=lambda k: (detour[k], -len(runs[k]))):
        in_order = all((first[j] < first[k]) == (j < k) for j in kept)
        near = [j for j in kept if first[k] <= last[j] + slack and first[j] <= last[k] + slack]
        clashes = detour[k] and any(np.isin(times[runs[k]], times[runs[j]]).any() for j in near)
        if (in_order and not detour[k]) or (near and not clashes):
            kept.append(k)
        else:
            wrong[runs[k]] = True
    return wrong
