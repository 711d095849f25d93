"""Quality bits. They are stored in the tables, so a bit never changes its meaning."""

from enum import IntEnum, IntFlag


class CellFlag(IntFlag):
    """The `flags` band of a map."""

    SHADED = 1
    """DNI is below 90 % of its clear-sky value."""
    INTERPOLATED = 2
    """No instrument saw this cell at this tick."""
    EXCLUDED = 4
    """A camera looks here, but at a mirror, a glint or a fixed shadow."""
    WEAK_REFERENCE = 8
    """A reference image was missing, incomplete, from another sun position, or unlike the
    frames, or the radiometers contradict what was read from it.
    """
    MODELLED_DHI = 16
    """No sensor measured DHI."""
    DECOMPOSED = 32
    """DNI and DHI rest on GHI measurements alone."""
    LOW_SUN = 64
    """The sun is below 10°."""
    ASSUMED_HEIGHT = 128
    """No instrument gave the clouds' height, so their shadows' size and speed are a guess."""


class SampleFlag(IntFlag):
    """The `flags` of a radiometer reading."""

    MISSING = 1
    IMPOSSIBLE = 2
    """Outside BSRN's physically possible limits."""
    RARE = 4
    """Outside BSRN's extremely rare limits. The reading is still used."""
    INCONSISTENT = 8
    """GHI, DNI and DHI of one station fail the three-component test."""
    STUCK = 16
    OBSTRUCTED = 32
    CURTAILED = 64
    """The metered block or plant was held below what its light would give."""
    UNAVAILABLE = 128
    """A part of the metered block or plant was out of service."""


class SkyFlag(IntFlag):
    """The `flags` of a row of `sky`."""

    NIGHT = 1
    BLANK = 2
    """The sky is all black or all white."""
    NO_CLEAR_SKY = 4
    """The clear-sky image could not be fitted, as under overcast."""
    NO_SENSITIVITY = 8
    """`k_sens` is not known yet, so DHI rests on the camera's view of the sun and the clouds."""
    NO_GLARE = 16
    """`k_glare` is not known yet, so glare is left in, or with `--method paper` is the paper's."""
    NO_EXPOSURE = 32
    """The frame does not tell its exposure. It gives radiance only if that proves to be fixed."""
    NO_GHI = 64
    """No GHI sensor beside the camera has a usable reading."""
    MOVED = 128
    """The sun is not where the pose puts it."""
    CLOCK = 256
    """The sun is on its path, but early or late."""
    GREY = 512
    """The frame has no colour, so its clouds rest on brightness, texture and motion alone."""
    POSE_REFINED = 1024
    """The pose is a little off, and was turned to where the camera sees the sun."""
    SUN_MISMATCH = 2048
    """The cloud mask has lately contradicted the camera's own view of the sun."""
    SENSOR_MISMATCH = 4096
    """The camera's view of the sun has lately contradicted an input sensor beside it."""


class Cloud(IntEnum):
    """A pixel of a cloud mask."""

    UNKNOWN = 0
    CLEAR = 1
    THIN = 2
    THICK = 3


UNUSABLE = int(~SampleFlag.RARE)
"""A reading with any of these bits feeds no product and no metric."""

SHADED_BELOW = 0.9
"""The share of clear-sky DNI under which a cell is `SHADED`."""

LOW_SUN_BELOW = 10.0
"""Degrees. Kuhn et al. 2017 (§4.1) validate above this elevation."""


WEAK_FALLBACKS = (
    "sunny-reference",
    "shaded-reference",
    "camera-unregistered",
    "camera-turned-far",
    "camera-soiled",
    "pose-uncertain",
    "albedo-unlearnt",
    "corrected-under-thin-cloud",
    "radiometers-disagree",
)
"""How those `fallbacks` of a tick begin for which its shadow map is flagged `WEAK_REFERENCE`."""
