"""Holds a site file against its archive, before any work is done."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from ...schemas.errors import BadInput, Unavailable, UsageError
from ...schemas.site import Logger, Site
from ...schemas.text import printable
from ..loggers.files import LoggerReader
from ..loggers.layout import Layout
from ..storage.store import Store
from . import Archive


def open_archive(site_file: Path, site: Site, location: str | Path | None) -> Archive:
    """Open the archive at `location`, or else in the site file's folder. Raises UsageError."""
    store = Store(site_file.parent if location is None else location)
    if not store.is_folder():
        raise UsageError(f"--archive: {store} is not a folder")
    archive = Archive(store, site)
    _require_columns(archive, site, site_file)
    _require_clear_units(archive, site, site_file)
    return archive


def _require_columns(archive: Archive, site: Site, name: Path) -> None:
    """Raise UsageError for a column that is in none of its logger's files: a slip in the site file.

    A logger without files is no error, and nor is a column that only some files have.
    """
    for logger in (logger for logger in site.loggers if site.sensors_of(logger.id)):
        unseen, header = list(site.sensors_of(logger.id)), None
        for path, layout in _layouts(archive, site, logger):
            header = header or (path, layout.header)
            unseen = [sensor for sensor in unseen if layout.find(sensor.column) is None]
            if not unseen:
                break
        if unseen and header:
            raise UsageError(
                f'{name}: sensor "{unseen[0].id}": column: no file of logger "{logger.id}" has '
                f'"{unseen[0].column}". {header[0]} has: {printable(", ".join(header[1]))[:400]}'
            )


def _require_clear_units(archive: Archive, site: Site, name: Path) -> None:
    """Raise UsageError if neither a logger's first file nor its last can be read for its units.

    Any other file of that kind is rejected with the same words.
    """
    for logger in (logger for logger in site.loggers if site.sensors_of(logger.id)):
        reader, files = LoggerReader(archive.store, site, logger), [*archive.logger_files(logger)]
        with contextlib.suppress(Unavailable):
            if (
                files
                and (words := reader.unclear_unit(files[-1]))
                and reader.unclear_unit(files[0])
            ):
                raise UsageError(f"{name}: {files[-1].path}: {words}")


def _layouts(archive: Archive, site: Site, logger: Logger) -> Iterator[tuple[str, Layout]]:
    """That of each file's first header, and then those of the last file's further ones.

    A file that cannot be read has none. The run goes on without it, and says why.
    """
    reader, last = LoggerReader(archive.store, site, logger), None
    for file in archive.logger_files(logger):
        with contextlib.suppress(BadInput, Unavailable):
            if not reader.has_lines(file.path):
                return
            yield file.path, reader.layout(file.path)
            last = file
    with contextlib.suppress(Unavailable):
        for block in reader.survey(last) if last else ():
            with contextlib.suppress(BadInput):
                yield block.file.path, reader.layout(block.file.path, block.header)
