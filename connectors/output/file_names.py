"""The names of the tables' folders and files."""

import re
from datetime import date, datetime

from ...schemas.clock import DAY, EPOCH, Day, to_datetime
from ...schemas.tables import site_folder

STRAY, COMPACTED = "-stream", "-day"
"""The marks in the names of a stream's rejects that belong to no tick, and of a compacted day."""
_NAME = re.compile(rf"(\d{{8}}T\d{{6}}Z)({STRAY}|{COMPACTED})?\.parquet")


def date_folder(table: str, site: str, when: date) -> str:
    """The folder of a site's rows of one UTC date."""
    return f"{site_folder(table, site)}/date={when}"


def date_of(path: str) -> date | None:
    """The date of a date's folder, or of a file in one. None for any other path."""
    try:
        return date.fromisoformat(path.rpartition("date=")[2].partition("/")[0])
    except ValueError:
        return None


def midnight(when: date) -> int:
    """The first second of a UTC date, since 1970."""
    return (when - EPOCH.date()).days * DAY


def file_name(start: float, mark: str = "") -> str:
    """The name of the file whose span of ticks begins at the second `start`."""
    return f"{to_datetime(start):%Y%m%dT%H%M%SZ}{mark}.parquet"


def start_of(name: str) -> int | None:
    """The second at which a file's span begins, or None if sunfield did not name the file."""
    try:
        found = _NAME.fullmatch(name)
        return int(datetime.fromisoformat(found[1]).timestamp()) if found else None
    except ValueError:
        return None


def is_compacted(path: str) -> bool:
    return path.endswith(f"{COMPACTED}.parquet")


def is_stray(path: str) -> bool:
    return path.endswith(f"{STRAY}.parquet")


def compacted_path(folder: str, day: Day) -> str:
    """The file that takes the place of a day's small files in this folder."""
    return f"{folder}/{file_name(day.start, COMPACTED)}"
