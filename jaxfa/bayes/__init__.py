"""Bayesian factor analysis, on NumPyro."""

import importlib as _importlib
import typing as _typing

from jaxfa.bayes._compare import (
    Comparison,
    PredictiveComparison,
    compare,
    posterior_criterion,
    predictive_comparison,
)
from jaxfa.bayes._confirmatory import ConfirmatoryPosterior, ConfirmatoryPrior, cfa
from jaxfa.bayes._evidence import Evidence, EvidenceWarning
from jaxfa.bayes._posterior import Posterior
from jaxfa.bayes._priors import InvariantPrior, OutlierPrior, Prior, StandardPrior, TriangularPrior
from jaxfa.bayes._sampling import sample
from jaxfa.bayes._scores import Scores, shift_quantiles

__all__ = [
    "Comparison",
    "ConfirmatoryPosterior",
    "ConfirmatoryPrior",
    "Evidence",
    "EvidenceWarning",
    "FactorDistribution",
    "GibbsKernel",
    "GibbsState",
    "GradedDistribution",
    "InvariantPrior",
    "MixtureDistribution",
    "OutlierPrior",
    "Posterior",
    "PredictiveComparison",
    "Prior",
    "Scores",
    "StandardPrior",
    "TriangularPrior",
    "cfa",
    "compare",
    "gibbs_kernel",
    "graded_model",
    "numpyro_model",
    "posterior_criterion",
    "predictive_comparison",
    "sample",
]
__dir__ = __all__.copy

# These need NumPyro, which is slow to import, so they load on first use.
_LAZY = {
    **dict.fromkeys(["FactorDistribution", "MixtureDistribution"], "_distribution"),
    **dict.fromkeys(["GibbsKernel", "GibbsState", "gibbs_kernel", "numpyro_model"], "_numpyro"),
    **dict.fromkeys(["GradedDistribution", "graded_model"], "_graded"),
}

if _typing.TYPE_CHECKING:
    from jaxfa.bayes._distribution import FactorDistribution, MixtureDistribution
    from jaxfa.bayes._graded import GradedDistribution, graded_model
    from jaxfa.bayes._numpyro import GibbsKernel, GibbsState, gibbs_kernel, numpyro_model
else:

    def __getattr__(name: str) -> object:
        if name in _LAZY:
            return getattr(_importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
