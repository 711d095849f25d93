"""Where a stream goes on: one file under OUT, whichever runner and release wrote it."""

import hashlib
from dataclasses import dataclass, field

from ...physics.model import SiteModel
from ...schemas import snapshot
from ...schemas.errors import Damaged, SunfieldError
from ...schemas.inputs import ForecastRun
from ...schemas.library import ReferenceInfo
from ...schemas.summary import Summary
from ...schemas.tables import site_folder
from ..storage.store import Store

CHECKPOINT_VERSION = 4
FOLDER = "_stream"


@dataclass(frozen=True)
class Checkpoint:
    """What a stream needs in order to go on after a stop.

    All up to `tick` is written. `position`, `state` and `harvest` are snapshots themselves. The
    last two, and `labels`, hold only for a site with this `shape`. `summary` is of the `run`.
    `forecasts` are the outside forecasts' runs that stood at the tick.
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
    forecasts: tuple[ForecastRun, ...] = ()


def shape_of(model: SiteModel) -> str:
    """A fingerprint of the grid, cameras and sensors that give the state's arrays their meaning.

    It does not change from release to release.
    """
    site = model.site
    sensors = [(s.id, s.band, s.role, s.latitude, s.longitude) for s in site.sensors]
    footprints = [(name, one.key, one.cells.size) for name, one in model.mosaic.footprints.items()]
    grid = model.grid.cells, float(model.grid.resolution), site.maps.period
    return hashlib.sha256(
        repr((model.method, model.bands, grid, sensors, footprints)).encode()
    ).hexdigest()


def _path(site: str) -> str:
    return f"{site_folder(FOLDER, site)}/checkpoint.npz"


def load_checkpoint(out: Store, site: str) -> Checkpoint:
    if (data := out.read_if_there(_path(site))) is None:
        return Checkpoint()
    try:
        return snapshot.loads(data, Checkpoint, CHECKPOINT_VERSION)
    except Damaged:
        raise SunfieldError(
            f"{out}/{_path(site)} is damaged. Delete it to read the input again from its start."
        ) from None


def save_checkpoint(out: Store, site: str, checkpoint: Checkpoint) -> None:
    out.write(_path(site), snapshot.dumps(checkpoint, CHECKPOINT_VERSION))
