"""Anyone's forecasts, in NetCDF, Zarr, Parquet or CSV."""

import gzip
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyproj

from ...schemas.errors import BadInput, UsageError
from .arrays import read_arrays
from .forecast import Forecast, ReadOptions
from .tables import read_csv, read_parquet

ZARR = ".zarr"
ARRAYS = (".nc", ".nc4", ZARR)
_READERS = dict.fromkeys(ARRAYS, read_arrays) | {".parquet": read_parquet}
_READERS |= dict.fromkeys((".csv", ".tsv", ".txt"), read_csv)
FAULTS = (
    *(BadInput, OSError, EOFError, ValueError, RuntimeError, OverflowError),
    *(zlib.error, pa.ArrowException, pyproj.exceptions.ProjError),
)
"""What reading a damaged or unsuitable file raises."""


def suffix_of(path: Path) -> str:
    """What tells a file's format, whether or not it is gzipped."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def read_forecasts(path: Path, how: ReadOptions) -> Iterator[Forecast]:
    """Read the forecasts in a file, or in all files of a folder. Raises UsageError."""
    files = [path]
    if path.is_dir() and suffix_of(path) != ZARR:
        files = [file for file in sorted(path.rglob("*")) if suffix_of(file) in _READERS]
    if not files:
        raise UsageError(f"{path} holds no NetCDF, Zarr, Parquet or CSV file")
    for file in files:
        try:
            yield from read_file(file, Path(path.name.removesuffix(".gz")).stem, how)
        except FAULTS as error:
            raise UsageError(f"{file}: {error}") from None


def read_file(path: Path, author: str, how: ReadOptions) -> Iterator[Forecast]:
    """One file's forecasts, which are by this `author` unless it names others. Raises FAULTS."""
    if (reader := _READERS.get(suffix_of(path))) is None:
        raise ValueError("its name must end in .nc, .zarr, .parquet or .csv")
    if path.suffix.lower() != ".gz":
        yield from reader(path, author, how)
        return
    with tempfile.TemporaryDirectory() as folder:
        with gzip.open(path) as packed, (plain := Path(folder, path.stem)).open("wb") as file:
            shutil.copyfileobj(packed, file)
        yield from reader(plain, author, how)
