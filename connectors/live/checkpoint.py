"""Where a stream goes on: one file under OUT, whichever runner and release wrote it."""

from __future__ import annotations

import hashlib
import zipfile
from dataclasses import dataclass, field

from ...physics.model import SiteModel
from ...schemas import snapshot
from ...schemas.errors import SunfieldError
from ...schemas.library import ReferenceInfo
from ...schemas.summary import Summary
from ...schemas.tables import site_folder
from ..storage import Store

CHECKPOINT_VERSION = 2
FOLDER = "_stream"


@dataclass(frozen=True)
class Checkpoint:
    """All up to `tick` is written. `position`, `state` and `harvest` are snapshots themselves.

    The last two, and `labels`, hold only for a site with this `shape`. `summary` is of the `run`.
    """

    run: str = ""
    summary: Summary = field(default_factory=Summary)
    releases: int = 0
    position: bytes = b""
    tick: int | None = None
    shape: str = ""
    state: bytes = b""
    harvest: bytes = b""
    labels: tuple[ReferenceInfo, ...] = ()


def shape_of(model: SiteModel) -> str:
    """Changes with what gives the state's arrays their meaning, but not from release to release."""
    site = model.site
    sensors = [(s.id, s.band, s.role, s.latitude, s.longitude) for s in site.sensors]
    views = [(name, view.key, view.cells.size) for name, view in model.views.footprints.items()]
    grid = model.grid.cells, float(model.grid.resolution), site.maps.period
    return hashlib.sha256(
        repr((model.method, model.bands, grid, sensors, views)).encode()
    ).hexdigest()


def _path(site: str) -> str:
    return f"{site_folder(FOLDER, site)}/checkpoint.npz"


def load_checkpoint(out: Store, site: str) -> Checkpoint:
    if (data := out.read_if_there(_path(site))) is None:
        return Checkpoint()
    try:
        return snapshot.loads(data, Checkpoint, CHECKPOINT_VERSION)
    except (zipfile.BadZipFile, ValueError, KeyError, EOFError):
        raise SunfieldError(
            f"{out}/{_path(site)} is damaged. Delete it to read the topics again from their start."
        ) from None


def save_checkpoint(out: Store, site: str, checkpoint: Checkpoint) -> None:
    out.write(_path(site), snapshot.dumps(checkpoint, CHECKPOINT_VERSION))
