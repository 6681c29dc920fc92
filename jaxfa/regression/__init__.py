"""Linear regression and repeated measures with heavy-tailed errors (Yamaguchi, 1990)."""

from jaxfa.regression._comparison import lr_test
from jaxfa.regression._fitting import fit, fit_repeated
from jaxfa.regression._result import PredictedMeans, RegressionErrors, RegressionFit

__all__ = ["PredictedMeans", "RegressionErrors", "RegressionFit", "fit", "fit_repeated", "lr_test"]

__dir__ = __all__.copy
