"""Holds a site file against its archive, before any work is done."""

from pathlib import Path

from ...schemas.errors import BadInput, UsageError
from ...schemas.site import Site
from ..loggers.files import LoggerReader
from ..storage.store import Store
from . import Archive


def open_archive(site_file: Path, site: Site, location: str | Path | None) -> Archive:
    """Open the archive at `location`, or else in the site file's folder. Raises UsageError."""
    store = Store(site_file.parent if location is None else location)
    if not store.is_folder():
        raise UsageError(f"--archive: {store} is not a folder")
    archive = Archive(store, site)
    _require_columns(archive, site, site_file)
    return archive


def _require_columns(archive: Archive, site: Site, name: Path) -> None:
    """Raise UsageError for a column that is in none of its logger's files: a slip in the site file.

    A logger without files is no error, and nor is a column that only some files have.
    """
    for logger in (logger for logger in site.loggers if logger.format != "chm15k"):
        reader = LoggerReader(archive.store, site, logger)
        unseen, header = list(site.sensors_of(logger.id)), None
        for file in archive.logger_files(logger):
            if not unseen:
                break
            try:
                layout = reader.layout(file.path)
            except (BadInput, OSError):
                continue  # The run goes on without this file, and says why.
            header = header or (file.path, layout.header)
            unseen = [sensor for sensor in unseen if layout.find(sensor.column) is None]
        if unseen and header:
            raise UsageError(
                f'{name}: sensor "{unseen[0].id}": column: no file of logger "{logger.id}" has '
                f'"{unseen[0].column}". {header[0]} has: {", ".join(header[1])[:400]}'
            )
