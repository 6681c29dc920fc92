"""Pictures of fits. Each function draws on `ax`, or on a new figure, and returns the Axes."""

from jaxfa.plot import _dependency  # noqa: F401
from jaxfa.plot._comparison import convergence, scree, selection
from jaxfa.plot._contours import pairs, scores
from jaxfa.plot._densities import densities
from jaxfa.plot._diagram import path_diagram
from jaxfa.plot._items import category_curves, information
from jaxfa.plot._loadings import heatmap, loadings
from jaxfa.plot._mixtures import clusters, criteria
from jaxfa.plot._outliers import healy, qq, weights
from jaxfa.plot._posterior import outlier_probability, shifts, trace
from jaxfa.plot._residuals import residuals

__all__ = [
    "category_curves",
    "clusters",
    "convergence",
    "criteria",
    "densities",
    "healy",
    "heatmap",
    "information",
    "loadings",
    "outlier_probability",
    "pairs",
    "path_diagram",
    "qq",
    "residuals",
    "scores",
    "scree",
    "selection",
    "shifts",
    "trace",
    "weights",
]
__dir__ = __all__.copy
