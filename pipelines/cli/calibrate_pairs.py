"""Refines the sky cameras that `init` or `calibrate sky` has fitted, in pairs that share clouds."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...connectors.archive import Archive, FrameFile
from ...physics.clouds.pair_calibration import JointFit, Sighting, fit_together, match_pair
from ...physics.clouds.rectification import LONGEST_GAP, RectifiedFrame, rectify
from ...physics.images import decode, size_of
from ...physics.model import SiteModel
from ...physics.observation import Observation
from ...physics.radiometry.sun import sun_at
from ...physics.sky.dome import Dome
from ...physics.sky.shadow_band import band_mask
from ...schemas.clock import MICRO, Span
from ...schemas.errors import BadInput
from ...schemas.inputs import Frame

_MOMENTS = 40
"""As many moments are matched for each pair. Each takes five frames."""
_LOWEST_SUN = 10.0
"""Degrees of elevation, below which clouds are lit too unevenly."""


def refine_pairs(
    model: SiteModel,
    archive: Archive,
    sightings: Mapping[str, Sighting],
    window: Span,
    keep_lens: bool = False,
) -> JointFit:
    """Refine each of these cameras together with the next, by their frames in `window`."""
    placed, domes = {}, {}
    for name, one in sightings.items():
        angles = {key: getattr(one.pose, key) for key in ("azimuth", "elevation", "roll")}
        placed[name] = replace(one, pose=replace(model.domes[name].pose, **angles))
        domes[name] = Dome(one.lens, placed[name].pose, model.masks.get(name))
    pairs = []
    for names in itertools.pairwise(sightings):
        both = {name: domes[name] for name in names}
        pairs.append(match_pair(both, list(_moments(model, archive, both, window))))
    return fit_together(placed, pairs, keep_lens)


def describe(fit: JointFit) -> list[str]:
    return [
        f'cameras "{first}" and "{second}" were refined together, by {count} matches of clouds'
        for (first, second), count in fit.matches.items()
    ]


def _moments(
    model: SiteModel, archive: Archive, domes: Mapping[str, Dome], window: Span
) -> Iterator[tuple[RectifiedFrame, RectifiedFrame, RectifiedFrame]]:
    """What `match_pair` takes, spread over the times by day at which both cameras have frames."""
    files = [
        sorted(file for file in archive.frames(model.cameras[name], window) if not file.fault)[
            :: model.cameras[name].bracket
        ]
        for name in domes
    ]
    own, other = (np.array([file.time / MICRO for file in some]) for some in files)
    if len(own) < 3 or len(other) < 2:
        return
    nearest = np.rint(np.interp(own, other, np.arange(len(other)))).astype(int)
    shared = np.flatnonzero((np.abs(other[nearest] - own) < LONGEST_GAP / 2) & (nearest > 0))
    shared = shared[shared >= 2][:: len(shared) // (20 * _MOMENTS) + 1]
    by_day = [k for k in shared if sun_at(model.site.site, own[k]).elevation > _LOWEST_SUN]
    for k in by_day[:: len(by_day) // _MOMENTS + 1]:
        runs = files[0][k - 2 : k + 1], files[1][nearest[k] - 1 : nearest[k] + 1]
        with contextlib.suppress(BadInput):  # A replay says what is wrong with the frame.
            first, second = (_rectified(model, archive, domes, run) for run in runs)
            yield first[1], first[2], second[1]


def _rectified(
    model: SiteModel, archive: Archive, domes: Mapping[str, Dome], run: Sequence[FrameFile]
) -> list[RectifiedFrame]:
    """One camera's consecutive frames. Raises BadInput."""
    camera, dome = model.cameras[run[0].camera], domes[run[0].camera]
    found: list[RectifiedFrame] = []
    for file in run:
        if not isinstance(frame := archive.read(file), Frame):
            raise BadInput(frame.cause, frame.reason)
        size = size_of(frame.data, dome.lens)
        by = int(np.gcd(dome.reduction(size[0]), size[0]))
        image = decode(frame.data, None, True, by, camera)
        image = dome.resize(image, size[0] / dome.lens.width / by)
        sun = sun_at(model.site.site, file.time / MICRO)
        band = band_mask(dome, sun.vector, camera.shadow_band) if camera.shadow_band else None
        seen = Observation(camera.id, file.time, file.path, *size, image, 0, None)
        found.append(rectify(dome, seen, sun, found[-1] if found else None, band))
    return found
