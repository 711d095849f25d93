"""sunfield for notebooks and for programs of your own, without Beam and without files."""

from .images import ImageAnalysis, analyse_image
from .nowcaster import Nowcaster
from .results import Results
from .sites import site_from_dict

__all__ = ["ImageAnalysis", "Nowcaster", "Results", "analyse_image", "site_from_dict"]
