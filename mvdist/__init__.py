"""Multivariate normal and t probabilities of boxes, orthants, polytopes and ellipsoids."""

from mvdist import tolerance
from mvdist._config import VERSION as __version__
from mvdist._config import show_config
from mvdist._distributions.genchi2 import genchi2
from mvdist._distributions.normal import mvnormal
from mvdist._distributions.sphere import ncf_sphere, ncx2_sphere
from mvdist._distributions.student import mvt
from mvdist._regions.ellipsoid import Ellipsoid
from mvdist._regions.linear import Box, Polytope
from mvdist._result import AccuracyWarning, Gradient, Result

__all__ = [
    "AccuracyWarning",
    "Box",
    "Ellipsoid",
    "Gradient",
    "Polytope",
    "Result",
    "__version__",
    "genchi2",
    "mvnormal",
    "mvt",
    "ncf_sphere",
    "ncx2_sphere",
    "show_config",
    "tolerance",
]
