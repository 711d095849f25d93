"""From a file's path to the pattern that matches it."""

import re

from ...physics.images import SUFFIXES

_YEAR, _MONTH, _DAY = r"(?:19|20)\d\d", r"(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])"
_HOUR, _SIXTY, _SHORT_YEAR = r"(?:[01]\d|2[0-3])", r"[0-5]\d", r"[0-3]\d"
_DATES = {
    "%Y{}%m{}%d": rf"{_YEAR}([-_./]?){_MONTH}([-_./]?){_DAY}",
    "%d{}%m{}%Y": rf"{_DAY}([-_.]?){_MONTH}([-_.]?){_YEAR}",
    "%m{}%d{}%Y": rf"{_MONTH}([-_.]?){_DAY}([-_.]?){_YEAR}",
    "%y{}%m{}%d": rf"{_SHORT_YEAR}([-_.]?){_MONTH}([-_.]?){_DAY}",
}
"""From the usual to the rare. A year of two digits is taken to come first, as cameras write it."""
_CLOCK = rf"{_HOUR}([-_.:h]?){_SIXTY}(?:([-_.:m]?)({_SIXTY})(\d{{2,3}}|\d{{6}})?)?(?!\d)"
_OFFSET = r"(?:0\d|1[0-4])[-_:]?(?:00|30|45)(?!\d)"
_COUNTERS = r"(?<=%S[-_.])\d+|\d{3,}"


def _clock(first: str, second: str | None, seconds: str | None, fraction: str | None) -> str:
    return f"%H{first}%M" + (f"{second}%S" if seconds else "") + ("%f" if fraction else "")


def with_codes(path: str, timed: bool) -> str:
    """A path with codes for its dates, and for the time of day if it is `timed`."""
    folder, slash, name = path.replace("%", "%%").rpartition("/")
    name = _stamp(name)
    text = "/".join(map(_stamp, folder.split("/"))) + slash + name
    for codes, date in _DATES.items():
        whole = rf"(?<![^/]){date}(?=/)" if "%y" in codes else rf"(?<![\d%]){date}(?!\d)"
        if "%Y" in codes or "%d" not in text or "%y" in name:
            # A second date in a name is that of its end, or of something else.
            rest = name if "%d" in name else ""
            start = re.sub(whole, codes.format(r"\1", r"\2"), text.removesuffix(rest))
            text = text if "%y" in codes and not timed else start + rest
    text = re.sub(rf"(?<![^/]){_YEAR}([-_/]?){_MONTH}(?=/)", r"%Y\1%m", text)
    if "%d" not in text:
        text = re.sub(rf"(?<!\d){_YEAR}([-_/]?){_MONTH}(?!\d)", r"%Y\1%m", text)
    text = re.sub(rf"(^|/){_YEAR}/", r"\1%Y/", text)
    text = re.sub(r"(%m/)" + _DAY + "/", r"\1%d/", text) if "%d/" not in text else text
    return _time_of_day(text) if timed else text


def _stamp(name: str) -> str:
    """The first date with a time in one name, and any offset after that."""
    for codes, date in _DATES.items():
        found = re.search(rf"(?<!\d){date}([-_T @]?|__|_-_| - ){_CLOCK}", name)
        if found and (found[6] or "%y" not in codes):
            stamp = codes.format(found[1], found[2]) + found[3] + _clock(*found.groups()[3:])
            return name[: found.start()] + _with_offset(
                stamp + name[found.end() :], "T" in found[3]
            )
    return name


def _with_offset(name: str, iso: bool) -> str:
    """After a minus sign, four digits are more often a counter, unless the stamp is ISO's."""
    name = re.sub(r"%S\.\d{2,6}(?=[Z+]|-\d{4})", "%S.%f", name)
    sign = "[-+]" if iso else r"\+"
    zone = rf"(?:Z|UTC)(?![a-zA-Z\d+-])|(?:UTC|GMT)?{sign}{_OFFSET}"

    def code(found: re.Match[str]) -> str:
        return f"{found[1]}{found[2][:3] * bool(re.match('(UTC|GMT).', found[2]))}%z"

    return re.sub(rf"(%[MSf][_ ]?)({zone})", code, name, count=1)


def _time_of_day(text: str) -> str:
    """Codes for a time that is apart from its date: in folders, in the name, or in both."""
    if "%d" not in text:
        return re.sub(
            r"(?<!\d)1\d{9}(\d{3})?(?!\d)(?=[^/]*$)",
            lambda m: "%s" + "%f" * bool(m[1]),
            text,
            count=1,
        )
    folder, slash, name = text.rpartition("/")
    before, day, under = (folder + slash).rpartition("%d")
    under = (
        re.sub(rf"/{_HOUR}/({_SIXTY}/)?", lambda m: "/%H/" + "%M/" * bool(m[1]), under, count=1)
        if day
        else under
    )
    folder = before + day + under
    six = rf"(?<!\d){_HOUR}([-_.:h]?){_SIXTY}([-_.:m]?)({_SIXTY})(\d{{3}})?(?!\d)"
    if "%M" in name:
        return folder + name
    if re.search(six, name):
        name = _with_offset(re.sub(six, lambda m: _clock(*m.groups()), name, count=1), False)
    elif "%M" in folder:
        name = re.sub(rf"^{_SIXTY}(?!\d)", "%S", name)
    elif "%H" in folder and re.match(rf"{_SIXTY}[-_.]{_SIXTY}(?!\d)", name):
        name = re.sub(rf"^{_SIXTY}([-_.]){_SIXTY}", r"%M\1%S", name)
    elif re.match(rf"{_CLOCK}\.\w+$", name):
        name = re.sub(_CLOCK, lambda m: _clock(*m.groups()), name, count=1)
    elif "%H" in folder:
        name = re.sub(rf"^{_SIXTY}([-_.]?){_SIXTY}(?!\d)", r"%M\1%S", name)
    else:  # A video of one hour.
        name = re.sub(rf"(^|%d[-_T ]){_HOUR}(?=\.\w+$)", r"\1%H", name)
        name = re.sub(rf"(?<!\d){_DATES['%Y{}%m{}%d']}{_HOUR}(?=\.\w+$)", r"%Y\1%m\2%d%H", name)
    return folder + name


def pattern_of(path: str, timed: bool) -> str:
    """The `files` pattern that matches a path.

    Dates become codes, and so does the time of day if it is `timed`. Long numbers become `*`.
    """
    folder, slash, name = with_codes(path, timed).rpartition("/")
    return folder + slash + re.sub(_COUNTERS if timed else r"\d{4,}", "*", name)


def is_picture(path: str) -> bool:
    return path.lower().endswith(SUFFIXES)
