"""The two sets of methods that `--method` chooses between: our own, and the published ones.

Each published method lives in a module named after its first author, and has the same signature as
ours. The loop in `physics.loop` calls whichever the site's model names.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ..schemas.arrays import FloatArray
from ..schemas.library import SensitivitySamples
from ..schemas.site import Method
from .clouds.nouri import nouri_match_stereo, nouri_rectify
from .clouds.rectification import RectifiedFrame, rectify
from .clouds.stereo import StereoResult, match_stereo
from .nowcast.advection import extrapolate
from .nowcast.nouri import nouri_extrapolate
from .radiometry.transposition import diffuse_by_cell, diffuse_by_patch
from .shadow.estimator import ShadowResult, shadow_map
from .shadow.kuhn import kuhn_select_references, kuhn_shadow_map
from .shadow.reference_selection import Reference, select_references
from .sky.blum import blum_collect_sample, blum_diffuse_from_image, blum_fit_sensitivity
from .sky.chauvin import chauvin_detect_clouds
from .sky.cloud_detection import CloudDetection, detect_clouds
from .sky.irradiance import diffuse_from_image
from .sky.sensitivity import Sensitivity, collect_sample, fit_sensitivity


@dataclass(frozen=True)
class Methods:
    """One function for each step in which the papers and we differ, and seven settings.

    With `colour`, a shadow camera's brightness is weighted from red, green and blue, and otherwise
    it is the JPEG's grey channel. With `single_reference`, one reference image is used and not a
    blend of several. With `sky_cameras_decide`, the sky cameras overrule the radiometers on whether
    a reference image is sunny. With `sky_feedback`, sky cameras refine their own pose, estimate the
    turbidity and split GHI for the nowcasts. With `remembers_clouds`, a layer's clouds are carried
    on from earlier frames, and a new layer must be seen twice. With `periodic_sky`, the cloud
    pattern repeats beyond what the cameras see. With `corrects_cameras`, shadow cameras' frames are
    corrected for the flaws of their installation.
    """

    select_references: Callable[..., list[Reference]] = select_references
    shadow_map: Callable[..., ShadowResult] = shadow_map
    diffuse_map: Callable[..., FloatArray] = diffuse_by_patch
    detect_clouds: Callable[..., CloudDetection] = detect_clouds
    collect_sample: Callable[..., SensitivitySamples] = collect_sample
    fit_sensitivity: Callable[..., Sensitivity] = fit_sensitivity
    diffuse_from_image: Callable[..., FloatArray] = diffuse_from_image
    rectify: Callable[..., RectifiedFrame] = rectify
    match_stereo: Callable[..., StereoResult] = match_stereo
    extrapolate: Callable[..., Iterator[FloatArray]] = extrapolate
    colour: bool = False
    single_reference: bool = False
    sky_cameras_decide: bool = False
    sky_feedback: bool = True
    remembers_clouds: bool = True
    periodic_sky: bool = False
    corrects_cameras: bool = True


METHODS: dict[Method, Methods] = {
    "default": Methods(),
    "paper": Methods(
        kuhn_select_references,
        kuhn_shadow_map,
        diffuse_by_cell,
        chauvin_detect_clouds,
        blum_collect_sample,
        blum_fit_sensitivity,
        blum_diffuse_from_image,
        nouri_rectify,
        nouri_match_stereo,
        nouri_extrapolate,
        colour=True,
        single_reference=True,
        sky_cameras_decide=True,
        sky_feedback=False,
        remembers_clouds=False,
        periodic_sky=True,
        corrects_cameras=False,
    ),
}
