"""Bayesian factor analysis, on NumPyro."""

from jaxfa.bayes._by_evidence import compare, posterior_criterion
from jaxfa.bayes._by_prediction import predictive_comparison
from jaxfa.bayes._compare import Comparison, PredictiveComparison
from jaxfa.bayes._distribution import FactorDistribution
from jaxfa.bayes._evidence import Evidence, EvidenceWarning
from jaxfa.bayes._gibbs import gibbs_kernel
from jaxfa.bayes._models import numpyro_model
from jaxfa.bayes._posterior import Posterior
from jaxfa.bayes._priors import InvariantPrior, OutlierPrior, Prior, StandardPrior
from jaxfa.bayes._sampling import sample

__all__ = [
    "Comparison",
    "Evidence",
    "EvidenceWarning",
    "FactorDistribution",
    "InvariantPrior",
    "OutlierPrior",
    "Posterior",
    "PredictiveComparison",
    "Prior",
    "StandardPrior",
    "compare",
    "gibbs_kernel",
    "numpyro_model",
    "posterior_criterion",
    "predictive_comparison",
    "sample",
]
