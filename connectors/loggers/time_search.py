"""Finds which of a table's columns hold the time, by their names and by what most rows hold."""

import contextlib
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...schemas.arrays import FloatArray
from ...schemas.clock import MICRO, PLAUSIBLE
from ...schemas.errors import BadInput
from ...schemas.inputs import Cause
from ...schemas.site import Logger
from ...schemas.text import folded
from .cells import TIME_WORDS, find
from .spellings import kind_of, shape_of, spelling_of
from .time_columns import MIDNIGHT, TimeColumns, seconds_of_day
from .zones import NO_TIME, stated_zone

_MIDC_ZONES = {"EST": "-05:00", "CST": "-06:00", "MST": "-07:00", "PST": "-08:00", "HST": "-10:00"}
_NAMES = {
    "year": "year|yr|yyyy|yy|jahr|año|ano|année|anno|年",
    "month": "month|mon|mo|mm|monat|mes|mês|mois|mese|月",
    "day": "day|dy|dd|tag|día|dia|jour|giorno|日",
    "doy": "doy|jday|yday|day ?of ?(?:the ?)?year|julian ?day|ddd",
    "hour": "hours?|hrs?|hh|h|stunde|hora|heure|ora|時",
    "minute": "minutes?|minuto|mins?|mn|mi|mm|m|分",
    "second": "seconds?|sekunde|segundo|seconde|secs?|sek|ss|s|秒",
    "clock": "hhmm(?:ss)?|hr ?mi?n|hour ?minute|[a-z]st|(?:local )?time|(?:uhr)?zeit|utc",
}
_START = re.compile(r"start|begin|anfang|inicio|début|\b(?:from|von)\b")
_END = re.compile(r"stop|\bend|end\b|\b(?:to|until|bis|fin)\b")
_EXTREME = re.compile(r"max|min\b|tm[xn]\b|sun(?:rise|set)")
_AFTER_THE_TIME = r"(?i)[AP]\.?M\.?", r"UTC|[+-]\d\d:\d\d|[CEW]ES?T|MES?Z|[CEMP][DS]T"
_PLAIN = re.compile(r"time|time ?stamp|date ?time|zeit|zeitstempel")


class _Sample:
    """A table's header and some of its rows."""

    def __init__(self, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        self.header = header
        self.names = [_words(name) for name in header]
        self.cells = [[row[k] if k < len(row) else "" for row in rows] for k in range(len(header))]
        self.kinds = [self._kind(k) for k in range(len(header))]

    def _kind(self, k: int) -> str:
        cells = [cell for cell in self.cells[k] if cell]
        kinds = Counter(map(kind_of, cells))
        kind = max(kinds, key=lambda kind: (kinds[kind], kind), default="")
        if kind == "date" and kinds["stamp"] >= max(len(cells) / 4, 1):
            return "stamp"
        dated = re.search("date|datum|fecha|yyyymmdd", self.names[k])
        if kind == "number" and dated and self.most(k, r"(?:19|20)\d{6}|[3-6]\d{4}"):
            return "date"
        if kind == "date" and self.named(k, "clock") and self.most(k, r"\d\d?\.\d\d\.\d\d"):
            return "clock"
        return "stamp" if kind == "hour" else kind

    def most(self, k: int, pattern: str) -> bool:
        return 2 * sum(bool(re.fullmatch(pattern, c)) for c in self.cells[k]) > len(self.cells[k])

    def named(self, k: int, part: str) -> bool:
        name = re.sub(r" (?:utc|gmt|[a-z]st)\b.*", "", self.names[k])
        return bool(re.fullmatch(_NAMES[part], name))

    def varies(self, columns: Sequence[int]) -> bool:
        """One odd row does not make a column vary."""
        counts = Counter(zip(*(self.cells[k] for k in columns), strict=True))
        return counts.total() - max(counts.values(), default=0) >= min(2, counts.total() / 2)

    def series(self, columns: Sequence[int]) -> list[pd.Series]:
        return [pd.Series(self.cells[k], dtype=str) for k in columns]


def _words(name: str) -> str:
    name = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", re.sub(r"\(.*\)|\[.*\]", "", name))
    return " ".join(re.split(r"[\W_]+", folded(name))).strip()


def find_time_columns(
    header: Sequence[str], units: Sequence[str], rows: Sequence[Sequence[str]], logger: Logger
) -> TimeColumns:
    """Find the time in some `rows`. `units` is what stands under each name. Raises BadInput."""
    sample, given = _Sample(header, rows), logger.time_column
    among = list(range(len(header)))

    def described(one: TimeColumns) -> TimeColumns:
        words = " ".join(f"{header[k]} {units[k]}" for k in one.columns)
        midc = _MIDC_ZONES.get(header[one.columns[-1]]) if logger.format == "midc" else None
        return replace(one, time_format=_stated_format(words), zone=midc or stated_zone(words))

    if given:
        names = [given] if isinstance(given, str) else given
        if lacking := [name for name in names if find(header, name) is None]:
            raise BadInput(Cause.UNREADABLE, f'time_column: no column "{lacking[0]}"')
        among = [find(header, name) or 0 for name in names]
    tiers = [tier for tier in _options(sample, among, logger) if tier]
    if given:
        whole = (one for tier in tiers for one in tier if set(one.columns) == set(among))
        plain = TimeColumns(tuple(among))
        return described(plain if logger.time_format else next(whole, plain))
    varying = ([one for one in tier if sample.varies(one.columns)] for tier in tiers)
    if options := next((tier for tier in (*varying, *tiers) if tier), None):
        options = [
            o for o in options if not _EXTREME.search(sample.names[o.columns[-1]])
        ] or options
        return _choose([described(_completed(o, sample, logger)) for o in options], sample, logger)
    likely = [k for k in among if sample.most(k, r".*\d:\d\d.*")]
    likely += [k for k in among if TIME_WORDS.search(header[k])]
    return described(TimeColumns((next(iter(likely), 0),)))


def _completed(one: TimeColumns, sample: _Sample, logger: Logger) -> TimeColumns:
    """With the columns after the time that hold AM or PM, or the zone."""
    for pattern in () if one.parts or logger.time_format else _AFTER_THE_TIME:
        if (k := one.columns[-1] + 1) < len(sample.header) and sample.most(k, pattern):
            one = replace(one, columns=(*one.columns, k))
    return one


def _stated_format(words: str) -> str | None:
    found = re.search(r"(?i)\b([dtmyja]{1,4})[-/.]([dtmj]{1,2})[-/.]([dyja]{2,4})\b", words)
    parts = [part[0].lower() for part in found.groups()] if found else []
    codes = {"t": "d", "a": "y", "j": "d" if "a" in parts else "y"}  # German and French.
    return "/".join(f"%{codes.get(part, part)}" for part in parts) or None


def _options(sample: _Sample, among: Sequence[int], logger: Logger) -> Iterator[list[TimeColumns]]:
    """The ways to find a time in these columns, in tiers from the plainest down."""
    stamps, dates, clocks, numbers = (
        [k for k in among if sample.kinds[k] == kind]
        for kind in ("stamp", "date", "clock", "number")
    )
    clocks = [k for k in clocks if sample.varies([k])] or clocks
    if clocks and not dates:
        dates = [k for k in stamps if sample.most(k, f".*{MIDNIGHT}")]
        stamps = [k for k in stamps if k not in dates]
    if clocks and not dates and not stamps:
        dates = [k for k in numbers if sample.most(k, r"(?:19|20)\d\d[01]\d[0-3]\d")]
    pairs: dict[int, TimeColumns] = {}
    for date in dates if clocks else ():
        clock = next((k for k in clocks if k > date), clocks[-1])
        begins = _START.search(sample.names[clock]) and logger.label == "ending"
        shared = len(dates) == 1 and any(_END.search(sample.names[k]) for k in clocks)
        if clock not in pairs or abs(date - clock) == 1:
            pairs[clock] = TimeColumns((date, clock), late=logger.period * bool(begins and shared))
    whole = [*(TimeColumns((k,)) for k in stamps), *pairs.values()]
    yield sorted(whole, key=lambda one: one.columns)
    yield _in_parts(sample, among, dates, clocks, logger)
    long = [k for k in numbers if sample.most(k, r"(?:1\d{9}|20\d{8})\d*(?:[.,]\d*)?")]
    serial = [k for k in numbers if sample.most(k, r"[3-6]\d{4}(?:[.,]\d*)?")]
    words = TIME_WORDS, _START, _END
    named = [k for k in (*long, *serial) if any(w.search(sample.names[k]) for w in words)]
    yield [TimeColumns((k,)) for k in named]
    yield [TimeColumns((k,)) for k in long[:1]]
    yield [TimeColumns((k,)) for k in clocks]


def _in_parts(
    sample: _Sample, among: Sequence[int], dates: list[int], clocks: list[int], logger: Logger
) -> list[TimeColumns]:
    """A date in one column or in several, and a time of day in numbers or as text."""
    found: dict[str, int] = {}

    def take(part: str, after: str = "") -> bool:
        for k in (k for k in among if k not in found.values() and sample.named(k, part)):
            # Among the readings, Min is a minimum and S is anything.
            beside = not after or abs(k - found[after]) == 1 or len(sample.names[k]) > 4
            least = sample.names[k] == "min" and sample.names[k + 1 : k + 2] == ["max"]
            if beside and not least and (sample.kinds[k] == "number" or part == "month"):
                found[part] = k
                return True
        return False

    if take("hour") and take("minute", "hour"):
        take("second", "minute")
    clock = dict(found)
    if not (take("year") and ((take("month") and take("day")) or take("doy") or take("day"))):
        if not dates:
            return []
        found = clock | {"text": dates[0]}
    elif "day" not in found:
        found.pop("month", None)
    last = max(found.values())
    if "minute" not in found:
        take("clock")
        hour = found.pop("hour", None)
        number = found.pop("clock", hour)
        by_day = "text" not in found and "month" not in found
        if clocks and "text" not in found:
            found["text"] = clocks[0]
        elif number is not None or (by_day and last + 1 in among and sample.most(last, r"\d+")):
            number = last + 1 if number is None else number
            found[_clock_part(sample, number, logger)] = number
            if "hhmm" in found:
                take("second", "hhmm")
        elif not by_day or sample.most(last, r"\d+"):  # Or the day has a fraction.
            return []
    parts = sorted(found, key=found.__getitem__)
    return [TimeColumns(tuple(found[part] for part in parts), tuple(parts))]


def _clock_part(sample: _Sample, k: int, logger: Logger) -> str:
    """How a number tells the time of day: so that the rows are a period apart, or by its name."""
    if sample.header[k] in _MIDC_ZONES:
        return "hhmm"
    parts = ["hhmm", "hhmmss", "hour", "hh.mm", "of a day"]
    if sample.named(k, "hour"):
        parts.insert(0, "hour")
    seconds = {part: seconds_of_day(part, *sample.series([k])) for part in parts}
    valid = [part for part in parts if np.isfinite(seconds[part]).mean() > 0.8] or parts
    for part in valid:
        steps = np.abs(np.diff(seconds[part]))
        if (steps > 0).any() and abs(np.median(steps[steps > 0]) / logger.period - 1) < 0.05:
            return part
    return valid[0]


def _choose(options: Sequence[TimeColumns], sample: _Sample, logger: Logger) -> TimeColumns:
    """One of several times, if the logger's label or the columns leave no doubt which."""
    if len(options) == 1:
        return options[0]
    names = {one: " ".join(sample.names[k] for k in one.columns) for one in options}
    starts, ends = ([o for o in options if words.search(names[o])] for words in (_START, _END))
    side = {"beginning": starts, "ending": ends}.get(logger.label, [])
    plain = [one for one in options if _PLAIN.fullmatch(names[one])]
    if starts and ends and side and not (plain and len(sample.cells[0]) < 3):
        return _choose(side, sample, logger) if len(side) < len(options) else side[0]
    times = [_trial(one, sample, logger) for one in options]
    later = np.array([pd.Series(own - times[0]).median() for own in times]) / MICRO
    if not later.any():
        return options[0]
    stating = [one for one in options if _states_zone(one, sample)]
    if len(stating) == 1 and not (later % 900).any():  # The others are in local time.
        return stating[0]
    if len(options) == 2 and abs(later[1]) == logger.period and logger.label != "instant":
        return options[int(later.argmax() if logger.label == "ending" else later.argmin())]
    if len(plain) == 1:
        return plain[0]
    listed = " and ".join(f'"{sample.header[one.columns[-1]]}"' for one in options)
    cure = 'label to "beginning" or "ending", or ' * bool(starts and ends)
    raise BadInput(
        Cause.UNREADABLE, f"the columns {listed} hold different times. Set {cure}time_column."
    )


def _trial(one: TimeColumns, sample: _Sample, logger: Logger) -> FloatArray:
    """The sample's times, for comparing columns. Any order of a date will do for that."""
    for own in (one, replace(one, time_format="%d/%m/%Y")):
        with contextlib.suppress(BadInput):
            times = own.read(sample.series(one.columns), logger, PLAUSIBLE[0] * MICRO)
            return np.where(times == NO_TIME, np.nan, times)
    return np.full(len(sample.cells[0]), np.nan)


def _states_zone(one: TimeColumns, sample: _Sample) -> bool:
    spellings = [spelling_of(shape_of(cell)) for cell in sample.cells[one.columns[-1]]]
    stating = sum(bool(s and (s.sign or s.letters)) for s in spellings)
    return bool(one.zone) or 2 * stating > len(spellings)
