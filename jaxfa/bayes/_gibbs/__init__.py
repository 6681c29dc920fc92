"""Gibbs samplers."""

from jaxfa.bayes._gibbs.kernel import GibbsKernel, gibbs_kernel
from jaxfa.bayes._gibbs.run import run_gibbs
from jaxfa.bayes._gibbs.sweep import GIBBS_FAMILIES, check_gibbs

__all__ = ["GIBBS_FAMILIES", "GibbsKernel", "check_gibbs", "gibbs_kernel", "run_gibbs"]
