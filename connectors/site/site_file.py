"""Reads a site file, and the files that it names, into a SiteModel."""

import difflib
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
from pydantic import BaseModel, ValidationError

from ...physics.geometry.grid import Grid, Terrain, ground_crs
from ...physics.geometry.lenses import Lens, lens_from_table
from ...physics.model import SiteModel
from ...physics.sources.interface import Source
from ...physics.sources.order import update_order
from ...physics.trained.model_file import TrainedModel
from ...schemas.errors import UsageError
from ...schemas.site import Method, Site
from ...schemas.tables import FUSED, TABLES
from ..text import read_bytes, read_text
from .camera_files import read_lens_file
from .masks import read_mask
from .onnx_files import read_segmentation
from .plug_ins import load_plug_ins
from .polygons import read_polygons
from .sensor_tables import with_sensor_tables
from .terrain import read_terrain

_OUTSIDE = (
    "lies outside the maps. Raise [maps] size, or check that its corners are [longitude, latitude]."
)
ORIGIN = "origin"
"""The point of a site that has neither a sensor nor an area."""
_AT_ORIGIN = 0.01 * np.array([[1, -1], [2, -1], [2, -2], [1, -2], [1, -1]])
"""A square centimetre in the cell that a sensor at the origin would have, on a grid of any size."""


def read_site(path: Path) -> Site:
    """Read and validate a site file alone. Raises UsageError, whose message names the key."""
    text = read_text(path)
    try:
        raw = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        number = str(error).partition("at line ")[2].partition(",")[0]
        line = f": {text.split(chr(10))[int(number) - 1].strip()}" if number.isdigit() else ""
        raise UsageError(f"{path}: not valid TOML. {error}{line}") from None
    except RecursionError:
        raise UsageError(f"{path}: its brackets are nested too deeply") from None
    return _validated(raw, path, path.parent)


def _validated(raw: dict[str, Any], path: Path | str, folder: Path = Path()) -> Site:
    try:
        raw, origins = with_sensor_tables(raw, folder)
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None
    try:
        return Site.model_validate(raw)
    except ValidationError as error:
        # A misspelt key is both unknown and missing, and "unknown" is the one to report.
        first = min(error.errors(), key=_rank)
        origin = origins.get(first["loc"][:2], "")
        raise UsageError(f"{path}: {origin}{_describe(first, raw)}") from None


def load_site(
    path: str | Path, method: Method = "default", *, sources: Iterable[Source[Any]] = ()
) -> SiteModel:
    """Read a site file, with all the files and the sources that it names.

    Parameters
    ----------
    path : str or Path
        The site file.
    method : {"default", "paper"}
        Our methods, or the published ones.
    sources : iterable of Source
        Sources of your own, beside those of the file's `[[source]]` tables.

    Returns
    -------
    SiteModel
        The site, which needs no file from then on.

    Examples
    --------
    >>> load_site("demo/archive/site.toml").site.site.id
    'demo'
    """
    return _with_trained(load_untrained_site(Path(path), sources, method), Path(path))


def load_untrained_site(
    path: Path, sources: Iterable[Source[Any]] = (), method: Method = "default"
) -> SiteModel:
    """As `load_site`, but without the trained model that the file may name."""
    site, unchecked = read_site(path), _unchecked(read_text(path))
    return _with_sources(_model_of(site, method, path, path.parent, unchecked), path, sources)


def load_tables(
    tables: dict[str, Any], method: Method, sources: Iterable[Source[Any]]
) -> SiteModel:
    """As `load_site`, from a site file's tables. Paths in them start at the current folder."""
    model = _model_of(_validated(tables, "the site"), method, "the site", Path(), ())
    return _with_trained(_with_sources(model, Path("the site"), sources), Path("the site"))


def _with_trained(model: SiteModel, path: Path) -> SiteModel:
    if not (name := model.site.site.model):
        return model
    file = path.parent / name.replace("\\", "/")
    try:
        if not file.exists():
            raise UsageError(
                "there is no such file. `sunfield train` makes it, from the results of a replay "
                "without this line."
            )
        TrainedModel.from_bytes(data := read_bytes(file)).check(model)
    except UsageError as error:
        raise UsageError(f"{path}: [site]: model: {file}: {error}") from None
    return replace(model, trained=data)


def _with_sources(model: SiteModel, path: Path, sources: Iterable[Source[Any]]) -> SiteModel:
    site, nowcasts = model.site, model.site.nowcasts
    try:
        model = replace(model, plug_ins=load_plug_ins(site, path.parent, sources))
        mapped = [one.name for one in update_order(model) if one.maps] + [FUSED]
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from error.__cause__
    if unknown := [name for name in nowcasts.sources if name not in mapped]:
        raise UsageError(
            f'{path}: [nowcasts]: sources: must be among {", ".join(mapped)}, not "{unknown[0]}"'
        )
    if unknown := [name for name in site.output.tables or () if name not in TABLES]:
        raise UsageError(
            f'{path}: [output]: tables: must be among {", ".join(TABLES)}, not "{unknown[0]}"'
        )
    if "sources" in nowcasts.model_fields_set or not model.plug_ins:
        return model
    mapped = [name for name in mapped if name not in {table.id for table in site.forecasts}]
    nowcasts = nowcasts.model_copy(update={"sources": tuple(mapped)})
    return replace(model, site=site.model_copy(update={"nowcasts": nowcasts}))


def _model_of(
    site: Site, method: Method, path: Path | str, folder: Path, unchecked: tuple[str, ...]
) -> SiteModel:
    place = site.site
    crs = ground_crs(place.latitude, place.longitude)
    grid = Grid(round(site.maps.size / site.maps.resolution), site.maps.resolution)

    @contextmanager
    def named(key: str, name: str) -> Iterator[Path]:
        try:
            yield folder / name.replace("\\", "/")
        except UsageError as error:
            raise UsageError(f"{path}: {key}: {error}") from None

    lenses, masks, segmentations = dict[str, Lens](), {}, {}
    for camera in site.cameras:
        if isinstance(camera.lens, str):
            with named(f'camera "{camera.id}": lens', camera.lens) as file:
                lenses[camera.id] = read_lens_file(file)
        else:
            lenses[camera.id] = lens_from_table(camera.lens)
        width = lenses[camera.id].width
        if camera.shadow_band and not 0.01 * width <= camera.shadow_band <= 0.3 * width:
            raise UsageError(
                f"{path}: camera \"{camera.id}\": shadow_band is the band's width in the lens's "
                f"pixels, from {0.01 * width:g} to {0.3 * width:g}, not {camera.shadow_band:g}"
            )
        if camera.mask:
            with named(f'camera "{camera.id}": mask', camera.mask) as file:
                mask = read_mask(file, lenses[camera.id])
            masks[camera.id] = mask[:, ::-1].copy() if camera.mirrored else mask
        if camera.segmentation:
            with named(f'camera "{camera.id}": segmentation', camera.segmentation) as file:
                segmentations[camera.id] = read_segmentation(file)
    wide = Grid(round(site.nowcasts.size / site.nowcasts.resolution), site.nowcasts.resolution)
    terrain, wide_terrain, areas = Terrain.level(grid), Terrain.level(wide), {}
    if place.terrain:
        with named("[site]: terrain", place.terrain) as file:
            terrain = read_terrain(file, crs, grid, place.altitude)
            wide_terrain = read_terrain(file, crs, wide, place.altitude)
    if place.areas:
        with named("[site]: areas", place.areas) as file:
            areas = read_polygons(file, crs, need_ids=True)
            for name, polygons in areas.items():
                if any(sensor.id == name for sensor in site.sensors):
                    raise UsageError(f'"{name}" is also the id of a sensor. Rename one of them.')
                if not grid.cover(polygons, touched=True).any():
                    raise UsageError(f'"{name}" {_OUTSIDE}')
    for block in site.blocks:
        if block.area not in areas:
            where = place.areas or "[site] areas, which names no file,"
            raise UsageError(f'{path}: block "{block.id}": area: {where} has no "{block.area}"')
    if not site.sensors and not areas:
        areas = {ORIGIN: ((_AT_ORIGIN,),)}
    excluded = np.zeros(grid.shape, bool)
    if place.exclude:
        with named("[site]: exclude", place.exclude) as file:
            shapes = [p for group in read_polygons(file, crs, False).values() for p in group]
            if not (excluded := grid.cover(shapes, touched=True)).any() and shapes:
                raise UsageError(f"{file} {_OUTSIDE}")
    files = lenses, masks, terrain, areas, excluded, wide_terrain
    return SiteModel(site, method, *files, unchecked, segmentations)


def _unchecked(text: str) -> tuple[str, ...]:
    """The keys of the lines that `sunfield init` has marked, each once."""
    return tuple(dict.fromkeys(re.findall(r"^\s*(\w+)\s*=.*#\s*CHECK\b", text, re.MULTILINE)))


def _rank(error: Mapping[str, Any]) -> int:
    if error["type"] == "string_type" and isinstance(error["input"], dict | list):
        return 2  # Of a key that may be text or a table, the table's own error says more.
    return 0 if error["type"] == "extra_forbidden" else 1


def _describe(error: Mapping[str, Any], raw: dict[str, Any]) -> str:
    words: list[str] = []
    value: Any = raw
    model: Any = Site
    *parents, last = error["loc"] or [None]
    for step in parents if error["type"] in ("missing", "extra_forbidden") else error["loc"]:
        if isinstance(step, int) and isinstance(value, list) and step < len(value):
            value = value[step]
            name = value.get("id") if isinstance(value, dict) else None
            words[-1] = words[-1].strip("[]") + (f' "{name}"' if name else f" number {step + 1}")
        elif isinstance(value, dict) and step in value:
            words.append(step if words else f"[{step}]")
            value, model = value[step], _keys(model).get(step)
    if error["type"] == "missing":
        problem = f"{last} is missing" if isinstance(last, str) else "too few numbers"
    elif error["type"] == "extra_forbidden":
        like = difflib.get_close_matches(str(last).lower(), list(_keys(model)), 1)
        problem = f"{last} is not a known key" + (f". Did you mean {like[0]}?" if like else "")
    elif error["type"] == "value_error":
        problem = str(error["ctx"]["error"])
    elif error["type"] == "tuple_type" and len(error["loc"]) == 1:
        problem = f"write it with double brackets, as [[{last}]]"
    else:
        problem = error["msg"].replace("Input should", "must")
        if not isinstance(error["input"], dict):
            problem += f", not {error['input']!r}"
    return ": ".join([*words, problem])


def _keys(kind: Any) -> dict[str, Any]:
    """The keys that a table of this type may hold, and their types."""
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        return {field.alias or name: field.annotation for name, field in kind.model_fields.items()}
    return {key: value for part in get_args(kind) for key, value in _keys(part).items()}
