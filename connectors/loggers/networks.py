"""Radiometer networks' files, rewritten as CSV line for line, so that a bad line is one reject.

pvlib reads them too, but gives up a whole file for one bad line. Its column names hold.
"""

import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta

from pvlib.iotools import bsrn, srml, surfrad

from ...schemas.errors import BadInput
from ...schemas.inputs import Cause
from ...schemas.site import Logger

Cells = list[str]


def to_csv(text: str, logger: Logger, wanted: Sequence[str]) -> str:
    """Rewrite a network's file as CSV, line for line.

    A column that has two names gets the one that is `wanted`. Raises BadInput.
    """
    if not text.strip():
        raise BadInput(Cause.EMPTY, "the file is empty")
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    return CONVERTERS[logger.format](lines, logger, wanted)


def _not_a(network: str, why: str) -> BadInput:
    return BadInput(Cause.UNREADABLE, f"not a {network} file: {why}")


def _rewrite(lines: list[str], first: int, header: Cells, row: Callable[[Cells], Cells]) -> str:
    """A line that `row` cannot take stays as it is, and is rejected when it is read."""

    def convert(line: str) -> str:
        try:
            cells = row(line.split())
        except (ValueError, LookupError, OverflowError):
            cells = []
        return ",".join(cells) if len(cells) == len(header) + 1 else line.replace(",", ";")

    names = ",".join(f'"{name}"' for name in ("time", *header))
    return "\n".join(["#"] * (first - 1) + [names, *map(convert, lines[first:])])


def _pick(wanted: Sequence[str], own: str, other: str) -> str:
    return own if own in wanted else other


def _surfrad(lines: list[str], _: Logger, wanted: Sequence[str]) -> str:
    if "version" not in "".join(lines[1:2]):
        raise _not_a("SURFRAD", "its second line tells no version")

    def row(cells: Cells) -> Cells:
        year, _, month, day, hour, minute = map(int, cells[:6])
        return [datetime(year, month, day, hour, minute, tzinfo=UTC).isoformat(), *cells]

    names = [_pick(wanted, n, surfrad.VARIABLE_MAP.get(n, n)) for n in surfrad.SURFRAD_COLUMNS]
    return _rewrite(lines, 2, names, row)


def _srml(lines: list[str], logger: Logger, wanted: Sequence[str]) -> str:
    """Its stamps end their interval. Under the label `beginning` they are moved, as pvlib does."""
    if not re.match(r"\s*\S+\s+[12][0-9]{3}(\s|$)", lines[0]):
        raise _not_a("SRML", "its first line has no station and year")
    _, year, *columns = lines[0].split()
    early = timedelta(seconds=logger.period * (logger.label == "beginning"))
    first = datetime(int(year), 1, 1) - early

    def row(cells: Cells) -> Cells:
        hours, minutes = divmod(int(cells[1]), 100)
        time = first + timedelta(int(cells[0]) - 1, hours=hours, minutes=minutes)
        pairs = zip(cells[2::2], cells[3::2], strict=True)
        return [time.isoformat(), *("" if flag == "99" else value for value, flag in pairs)]

    known = {
        c: f"{srml.VARIABLE_MAP[c[:3]]}_{c[3:]}" for c in columns if c[:3] in srml.VARIABLE_MAP
    }
    return _rewrite(lines, 1, [_pick(wanted, c, known.get(c, c)) for c in columns[::2]], row)


def _mesor(lines: list[str], *_: object) -> str:
    begins = (k + 1 for k, line in enumerate(lines) if line.lower().startswith("#begindata"))
    if not (first := next(begins, 0)):
        raise _not_a("MESOR", "it has no line #begindata")
    head = "\n".join(lines[:first])
    channels = re.findall(r"(?im)^#channel\s+(\S+)", head)
    zone = re.search(r"(?im)^#timezone\s+(?:UTC|GMT)\s*(?:([+-])(\d\d?)(?::?(\d\d))?)?\s*$", head)
    offset = f"{zone[1] or '+'}{int(zone[2] or 0):02}:{zone[3] or '00'}" if zone else ""

    def row(cells: Cells) -> Cells:
        time = datetime.strptime(cells[0], "%Y-%m-%d")
        hours, minutes, seconds = map(float, [*cells[1].split(":"), "0"][:3])
        time += timedelta(hours=hours, minutes=minutes, seconds=seconds)
        return [time.isoformat() + offset, *cells[2:]]

    return _rewrite(lines, first, channels[2:], row)


def _bsrn(lines: list[str], *_: object) -> str:
    """Its record 0100 has two lines for each minute. The first gets both lines' cells."""
    marks = [k for k, line in enumerate(lines) if line.startswith("*")]
    if not re.match(r"\*[UC]0001", lines[0]):
        raise _not_a("BSRN", "it does not begin with record 0001")
    if not (date := re.match(r"\s*\S+\s+([0-9]{1,2})\s+([0-9]{4})\b", "".join(lines[1:2]))):
        raise _not_a("BSRN", "its second line has no month and year")
    month, year = map(int, date.groups())
    first = next((k + 1 for k in marks if lines[k][2:6] == "0100"), len(lines))
    last = next((k for k in marks if k >= first), len(lines))
    names = [name for name in bsrn.BSRN_LR0100_COLUMNS if name != "empty"][2:]
    rows = ["#"] * (first - 1) + [",".join(["time", *names])]
    cells = [line.split() for line in (*lines[first:last], "")]
    for k, own in enumerate(cells[:-1]):
        if len(own) == 10 and len(cells[k + 1]) == 11 and re.fullmatch(r"\d{2,9}", own[0] + own[1]):
            hour, minute = divmod(int(own[1]), 60)
            values = ",".join(own[2:] + cells[k + 1]).replace("-99.9", "")
            rows.append(f"{year}-{month:02}-{own[0]:0>2}T{hour:02}:{minute:02}Z,{values}")
        else:
            second = len(own) == 11 and len(cells[k - 1]) == 10
            rows.append("#" if second else " ".join(own).replace(",", ";"))
    return "\n".join([*rows, ""])


CONVERTERS: dict[str, Callable[[list[str], Logger, Sequence[str]], str]] = {
    "surfrad": _surfrad,
    "srml": _srml,
    "mesor": _mesor,
    "bsrn": _bsrn,
}
