"""The `files` key of a site file: a path with `strftime` codes and `*`."""

import re
from datetime import datetime, timedelta, tzinfo
from functools import lru_cache

from .clock import DAY, EPOCH, Span, time_zone, to_microseconds

MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_CODES = dict.fromkeys("ymdHMS", r"\d{2}") | {
    "Y": r"\d{4}",
    "j": r"\d{3}",
    "f": r"\d{1,6}",
    "s": r"\d{9,10}",
    "b": "|".join(MONTHS),
    "z": r"Z|UTC|[+-]\d{2}(?:[-_:]?\d{2})?",
}
Fields = dict[str, str]
VIDEO_SUFFIXES = (".mp4", ".mkv", ".avi", ".mov", ".m4v", ".webm")


def is_video(path: str) -> bool:
    return path.lower().endswith(VIDEO_SUFFIXES)


class FilePattern:
    """Matches a path one folder at a time, so that a search can skip whole years."""

    def __init__(self, text: str, suffix: str = "") -> None:
        """Files may also end in `suffix`."""
        names = [name for name in re.split(r"[/\\]", text) if name not in ("", ".")]
        if not names or ".." in names or re.match(r"[/\\]|[A-Za-z]:[/\\]", text):
            raise ValueError("must be a path inside the archive; --archive says where that is")
        self.parts = [_compile(name) for name in names]
        self.parts[-1] = re.compile(
            f"{self.parts[-1].pattern}(?:{re.escape(suffix)})?", re.IGNORECASE
        )
        self.codes = {code for part in self.parts for code in part.groupindex}

    @property
    def tells_time(self) -> bool:
        return "s" in self.codes or (has_date(self.codes) and {"H", "M"} <= self.codes)

    def match(self, depth: int, name: str) -> Fields | None:
        """The codes' values in a file or folder name at this depth, or None if it is another's."""
        found = None if name.startswith(".") else self.parts[depth].fullmatch(name)
        return found.groupdict() if found else None

    def fields(self, path: str) -> Fields:
        """The codes' values in a whole path that matches."""
        matches = (self.match(*part) or {} for part in enumerate(path.split("/")))
        return {code: value for match in matches for code, value in match.items()}


@lru_cache(256)
def _compile(name: str) -> re.Pattern[str]:
    pieces: list[str] = []
    seen: set[str] = set()
    for token in re.findall(r"%.?|\*+|[^%*]+", name):
        code = token[1:]
        if token[0] == "*":
            pieces.append(".*?")
        elif token[0] != "%" or code == "%":
            pieces.append(re.escape(token.replace("%%", "%")))
        elif code not in _CODES:
            known = " ".join(f"%{c}" for c in _CODES)
            raise ValueError(f"{token} is not one of the known codes: {known}")
        else:
            pieces.append(f"(?P={code})" if code in seen else f"(?P<{code}>{_CODES[code]})")
            seen.add(code)
    return re.compile("".join(pieces), re.IGNORECASE)


def has_date(codes: set[str]) -> bool:
    """Whether these codes pin down a calendar day."""
    day = "j" in codes or ("d" in codes and bool(codes & {"m", "b"}))
    return day and bool(codes & {"Y", "y"})


def moment(fields: Fields, zone: tzinfo) -> datetime:
    """The earliest time that the fields allow. Raises ValueError for one such as 31 February."""
    fraction = timedelta(microseconds=int(fields.get("f", "").ljust(6, "0")))
    if "s" in fields:
        return EPOCH + timedelta(seconds=int(fields["s"])) + fraction
    year = int(fields["Y"]) if "Y" in fields else datetime.strptime(fields["y"], "%y").year
    month = MONTHS.index(fields["b"].lower()) + 1 if "b" in fields else int(fields.get("m", 1))
    if "z" in fields:
        zone = time_zone(re.sub(r"(?<=\d)[-_]", ":", fields["z"]))
    hour, minute, second = (int(fields.get(code, 0)) for code in "HMS")
    local = datetime(year, month, int(fields.get("d", 1)), hour, minute, second, tzinfo=zone)
    if "j" in fields:
        local = local.replace(month=1, day=1) + timedelta(days=int(fields["j"]) - 1)
    return local + fraction


def named_time(fields: Fields, zone: tzinfo) -> int | None:
    """The time in a logger file's name, in microseconds. A date alone stands for its noon."""
    if not has_date(set(fields)):
        return None
    try:
        return to_microseconds(moment(fields, zone) + timedelta(hours=0 if "H" in fields else 12))
    except (ValueError, OverflowError):
        return None


def reach(fields: Fields, zone: tzinfo) -> Span:
    """A span that holds every frame under a folder with these fields."""
    codes = set(fields)
    if not codes & {"Y", "y"}:
        return Span()
    if has_date(codes):
        days, used = 1, "Yymbdj"
    else:
        days, used = (31, "Yymb") if codes & {"m", "b"} else (366, "Yy")
    try:
        start = moment({code: fields[code] for code in used if code in fields}, zone).timestamp()
    except (ValueError, OverflowError):
        return Span()
    return Span(start - DAY, start + (days + 1) * DAY)  # The margin covers any zone in a name.
