"""Multivariate normal and t probabilities of boxes, orthants, polytopes and ellipsoids."""

from mvdist._config import VERSION as __version__
from mvdist._config import show_config
from mvdist._distributions.normal import mvnormal
from mvdist._distributions.student import mvt
from mvdist._regions.linear import Box, Polytope
from mvdist._result import AccuracyWarning, Result

__all__ = ["AccuracyWarning", "Box", "Polytope", "Result", "__version__", "mvnormal", "mvt", "show_config"]
