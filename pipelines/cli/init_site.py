"""`sunfield init`: drafts a site file from an archive."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ...connectors.archive import Archive
from ...connectors.drafting.draft import draft_site
from ...connectors.drafting.sky_cameras import FoundSky
from ...connectors.site.editing import write_camera_keys
from ...connectors.site.site_file import load_site
from ...connectors.site.site_lines import lens_keys, pose_keys
from ...connectors.storage.store import Store
from ...physics.clouds.pair_calibration import Sighting
from ...physics.geometry.lenses import PolynomialLens
from ...schemas.clock import Span, time_zone
from ...schemas.errors import SunfieldError, UsageError
from ...schemas.text import printable
from .calibrate_pairs import describe, refine_pairs
from .init_picture import draw_calibration


def init(
    archive: str | Path, out: Path | None, place: Mapping[str, float], timezone: str | None
) -> tuple[Path, list[str]]:
    """Draft a new site file from an archive, and return its path and notes for the user.

    `place` holds any of latitude, longitude and altitude.
    """
    store = Store(archive)
    if not store.is_folder():
        raise UsageError(f"{store} is not a folder")
    try:
        time_zone(timezone or "UTC")
    except ValueError as error:
        raise UsageError(f"--timezone: {error}") from None
    out = out or Path("." if store.in_bucket else archive, "site.toml")
    if out.exists():
        raise UsageError(f"{out} exists. Name another file with --out.")
    draft = draft_site(store, place, timezone, out.parent)
    if not draft.tables:
        raise SunfieldError(
            "\n".join([*draft.notes, f"found no frames or logger files in {store}"])
        )
    for sky in draft.skies:
        name = draft.add_file(f"{sky.name}-check", ".png", draw_calibration(sky))
        draft.notes.append(printable(f'drew camera "{sky.name}" into {out.parent / name}'))
    # The site file comes last, so that it never names a file that is not there.
    files = draft.files | {out.name: "\n".join(draft.tables).encode("utf-8", "replace")}
    for name, data in files.items():
        try:
            with (out.parent / name).open("xb") as file:
                file.write(data)
        except OSError as error:
            raise UsageError(f"cannot write {out.parent / name}: {error.strerror}") from None
    return out, draft.notes + _refine_pairs(out, store, draft.skies)


def _refine_pairs(site: Path, store: Store, skies: Sequence[FoundSky]) -> list[str]:
    """Refine the drafted sky cameras together, and give notes for the user."""
    sightings = {
        sky.name: Sighting(own.lens, own.pose, track.pixels, track.directions)
        for sky in skies
        if (track := (own := sky.calibration).track)
    }
    if len(sightings) < 2:
        return []
    model, times = load_site(site), np.concatenate([sky.times for sky in skies])
    window = Span(times.min(), times.max() + model.site.maps.period)
    joint = refine_pairs(model, Archive(store, model.site), sightings, window)
    changes = {
        name: {**pose_keys(pose), "lens": lens_keys(lens)}
        for name, (pose, lens) in joint.cameras.items()
        if isinstance(lens, PolynomialLens)
    }
    write_camera_keys(site, changes)
    return describe(joint)
