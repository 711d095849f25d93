"""The data messages of Vaisala's CL31, CL51 and CT25K ceilometers, rewritten as CSV line for line.

ceilopyter checks a message and tells its unit, but leaves out its cloud bases.
"""

import re

from ...schemas.units import FOOT

_TIME = re.compile(
    r"-?(\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d:?\d\d)?|\d{10}(?:\.\d+)?)"
    r"(?:[,; \t]+|$|(?=\x01))"
)
_FIRST_LINE = re.compile(r"[\x01\ufffd]?(CL\w\d{5}|CT\w\d{4})[\x02\ufffd]?")
_HEIGHTS = re.compile(r"([0-5/])([0WA]) ([\d/]{5}) ([\d/]{5}) ([\d/]{5}) ([0-9A-Fa-f]{8,12})")
_LAST_LINE = re.compile(r"[\x03\ufffd]?[0-9A-Fa-f]{4}[\x04\ufffd]?|[\x03\ufffd]\x04?")
_MARK = re.compile(
    rb"\A\W{0,4}Ceilometer Logfile|C[LT]\w\d{4,5}[^\w\r\n]{0,3}[\r\n]+[0-5/][0WA] [\d/]{5} "
)
_WITH_PROFILE = "12346"
"""The subclasses of a CL's message that have a backscatter profile. ceilopyter reads only those."""
_HEADER = "time,cbh,cbh2,cbh3"


def is_vaisala(head: bytes) -> bool:
    """Whether a file that begins so is a log of Vaisala's messages."""
    return bool(_MARK.search(head))


def messages_to_csv(lines: list[str]) -> str:
    """A table of the three lowest cloud bases in metres, with a line for each of the log's.

    A row stands at its message's last line, so a log that grows only adds to the table. A bad
    message leaves a line of words there, which is rejected when it is read.
    """
    table, time, message = ["#"] * len(lines), "", list[str]()
    for k, raw in enumerate(lines):
        stamp = _TIME.match(raw := raw.strip("\0\ufeff"))
        line = raw[stamp.end() if stamp else 0 :].rstrip()
        first = _FIRST_LINE.fullmatch(line)
        if message and (stamp or first) and k + 1 < len(lines):
            table[k] = _row(time, message, ended=False)
            time, message = "", []
        if stamp:
            time = stamp[1]
        if first or (message and line):
            message.append(first[1] if first else line)
        if message and _LAST_LINE.fullmatch(line):
            table[k] = _row(time, message, ended=True)
            time, message = "", []
        elif not message and _HEIGHTS.fullmatch(line):
            table[k] = f"Vaisala's message at {time} lacks its first line"
    if table[-1] == "#":  # A last line without its end is left for later while the log grows.
        table[-1] = _row(time, message, ended=False) if message else ""
    return "\n".join([_HEADER, *table[1:]])


def _row(time: str, message: list[str], ended: bool) -> str:
    from ceilopyter.common import InvalidMessageError
    from ceilopyter.readers.read_cl import ClStatus, read_cl_message
    from ceilopyter.readers.read_ct import CtStatus

    if not time:
        return "Vaisala's message has no line with its time before it"
    name, of_cl = f"Vaisala's message at {time}", message[0].startswith("CL")
    found = _HEIGHTS.fullmatch(message[1]) if message[1:] else None
    if not found or len(found[6]) != (12 if of_cl else 8):
        return f"{name} is garbled or cut off"
    if of_cl and message[0][-1] in _WITH_PROFILE:
        if not ended:
            return f"{name} is cut off"
        try:
            read_cl_message("\n".join(message).replace("\ufffd", "").encode())
        except (InvalidMessageError, ValueError) as error:
            return f"{name} is damaged: {error}".replace(",", "")
    in_metres = (ClStatus if of_cl else CtStatus)(int(found[6], 16)).units_meters
    # The states 4 and 5 are fog, whose numbers are no cloud bases, and A is an alarm.
    layers = int(found[1]) if found[1] in "123" and found[2] != "A" else 0
    heights = [
        f"{int(text) * (1 if in_metres else FOOT):.1f}" if k < layers and text.isdigit() else "NAN"
        for k, text in enumerate(found.group(3, 4, 5))
    ]
    return ",".join([time, *heights])
