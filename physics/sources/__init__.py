"""The sources, each of which turns a tick's input into an estimate and a forecast.

`interface` says what a source is, `order` lists a site's, and `conversion` checks what they give.
`shadow`, `sky_cameras`, `network`, `css`, `blends` and `persistence` hold one source each.
"""

from ..results import Motion
from .interface import Estimate, Forecast, Inputs, Source

__all__ = ["Estimate", "Forecast", "Inputs", "Motion", "Source"]
