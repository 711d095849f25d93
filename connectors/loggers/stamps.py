"""A logger's time stamps: reading them, and telling when its clock jumped."""

import re
from datetime import tzinfo

import numpy as np
import pandas as pd

from ...schemas.arrays import BoolArray, IntArray
from ...schemas.clock import DAY, HOUR, MICRO, PLAUSIBLE
from ...schemas.errors import BadInput
from ...schemas.inputs import Cause
from ...schemas.patterns import MONTHS

NO_TIME = np.iinfo(np.int64).min
_OFFSET = r"\d:\d\d(?::\d\d(?:\.\d+)?)? ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?)$"
_WHOLE_ISO = r"\d{4}\D\d\d?\D\d\d?\D\d\d?:\d\d|\d{8}[T ]?\d{4}"
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b")
_MONTH = f"(?i){'|'.join(MONTHS)}"
_MILLISECONDS, _SERIAL = "milliseconds", "serial"
_NUMBERS = {r"1\d{9}(\.\d+)?": "%s", r"1\d{12}": _MILLISECONDS, r"[3-6]\d{4}([.,]\d+)?": _SERIAL}
_NAME_REACH = 7 * DAY * MICRO


def parse_stamps(
    texts: pd.Series, zone: tzinfo, time_format: str | None, named: int | None = None
) -> IntArray:
    """Parse time stamps as microseconds since 1970 in UTC, or NO_TIME.

    An offset in the text wins over `zone`. `named`, the time in the file's name, may settle the
    order of day and month.
    """
    texts = texts.str.strip()
    midnight = texts.str.contains(r"[ T]24:00(?::00)?$").to_numpy(bool)
    if midnight.any():
        texts = texts.str.replace(r"([ T])24:00", r"\g<1>00:00", regex=True)
    if not time_format and re.search(_MONTH, str(texts.iloc[len(texts) // 2])):
        texts = _without_month_names(texts)
    time_format = time_format or _guess_format(texts, named)
    if time_format is None:
        # pandas would take a stamp that is cut off after its date for midnight.
        texts = texts.where(texts.str.match(_WHOLE_ISO)).str.replace(r" ?UTC$", "Z", regex=True)
        aware = texts.str.contains(_OFFSET, na=False).to_numpy(bool)
    else:
        aware = np.full(len(texts), "%z" in time_format or time_format in ("%s", _MILLISECONDS))
    times = np.full(len(texts), NO_TIME)
    for part in (aware, ~aware):  # Together, pandas would lend one row's offset to the next.
        times[part] = _parse(texts[part], time_format)
    times[midnight & (times != NO_TIME)] += DAY * MICRO
    local = ~aware & (times != NO_TIME)
    times[local] = _to_utc(times[local], zone)
    return times


def _parse(texts: pd.Series, time_format: str | None) -> IntArray:
    if time_format in ("%s", _MILLISECONDS, _SERIAL):
        seconds = pd.to_numeric(texts.str.replace(",", "."), errors="coerce")
        if time_format == _SERIAL:  # A spreadsheet's days since 1899, to the nearest tenth second.
            seconds = ((seconds - 25569) * DAY).round(1)
        seconds = seconds / (1000 if time_format == _MILLISECONDS else 1)
        micro = (seconds.where(seconds.abs() < 9e9) * MICRO).round()
        parsed = pd.to_datetime(micro, unit="us", utc=True)
    else:
        try:
            parsed = pd.to_datetime(
                texts, format=time_format or "ISO8601", errors="coerce", utc=True
            )
        except ValueError as error:
            raise BadInput(Cause.UNREADABLE, f"time_format: {error}") from None
    return pd.DatetimeIndex(parsed).as_unit("us").asi8


def _without_month_names(texts: pd.Series) -> pd.Series:
    """15-Jun-21 and June 15, 2021 both become 15.6.2021."""
    texts = texts.str.replace(r"(?i)^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +", "", regex=True)
    for number, name in enumerate(MONTHS, 1):
        month, year = rf"{name}[a-z]*\.?", r"[-/ ,]+(\d{4}|\d\d),? "
        for date in (rf"(\d\d?)\.?[-/ ]{month}", rf"{month} (\d\d?)"):
            texts = texts.str.replace(f"(?i)^{date}{year}", rf"\1.{number}.\2 ", regex=True)
    return texts.str.replace(r"^(\d+\.\d+\.)([0-7]\d) ", r"\g<1>20\2 ", regex=True)


def _guess_format(texts: pd.Series, named: int | None) -> str | None:
    """None for ISO 8601. Day and month are told apart by the data, never by a guess."""
    example = str(texts.iloc[len(texts) // 2])
    for pattern, time_format in _NUMBERS.items():
        if re.fullmatch(pattern, example):
            return time_format
    twelve_hours = re.match(r"\d{4}(\D).* [AP]M$", example, re.IGNORECASE)
    if not (found := _YEAR_LAST.match(example)) and not twelve_hours:
        return None
    clock = "%H:%M" + ":%S" * (example.count(":") > 1)
    clock += ".%f" * bool(re.search(r":\d\d\.", example))
    if example.upper().endswith("M"):
        clock = clock.replace("%H", "%I") + " %p"
    if not found:
        return f"%Y{example[4]}%m{example[4]}%d {clock}"
    largest = texts.str.extract(_YEAR_LAST)[[0, 2]].astype(float).max().to_numpy()
    mark, year = found[2], "%Y" if len(found[4]) == 4 else "%y"
    day_first, month_first = (f"%{a}{mark}%{b}{mark}{year} {clock}" for a, b in ("dm", "md"))
    if year == "%Y" and (mark == "." or largest[0] > 12):
        return day_first
    if year == "%Y" and largest[1] > 12:
        return month_first
    if (
        year == "%Y"
        and (
            texts.str.extract(_YEAR_LAST)
            .dropna()
            .pipe(lambda d: d[0].astype(int) == d[2].astype(int))
        ).all()
    ):
        return day_first
    if named is not None:
        sample = pd.Series([example])
        near = [
            f
            for f in (day_first, month_first)
            if abs(int(_parse(sample, f)[0]) - named) < 2 * DAY * MICRO
        ]
        if len(near) == 1:
            return near[0]
    raise BadInput(
        Cause.UNREADABLE,
        f'the order of day, month and year in "{example}" is not clear. '
        f'Set time_format, such as "{day_first}" or "{month_first}".',
    )


def _to_utc(wall: IntArray, zone: tzinfo) -> IntArray:
    """In the hour that repeats when clocks go back, rows after the step back are the later ones."""
    plausible = np.clip(wall, PLAUSIBLE[0] * MICRO - DAY * MICRO, (PLAUSIBLE[1] + DAY) * MICRO)
    index = pd.DatetimeIndex(plausible.view("datetime64[us]"))
    early, late = (
        index.tz_localize(zone, ambiguous=np.full(len(wall), summer), nonexistent="NaT").asi8.copy()
        for summer in (True, False)
    )
    twice = np.flatnonzero(early != late)
    for night in np.split(twice, np.flatnonzero(np.diff(wall[twice]) > 2 * HOUR * MICRO) + 1):
        back = np.flatnonzero(np.diff(wall[night]) <= 0)
        if back.size:
            second = night[back[np.diff(wall[night])[back].argmin()] + 1 :]
            early[second] = late[second]
        else:
            early[night] = NO_TIME
    return early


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
