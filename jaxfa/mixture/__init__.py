"""Mixtures of factor analysers. Their public names are those of `jaxfa` itself."""

from jaxfa.mixture._component import MixtureComponent
from jaxfa.mixture._errors import MixtureErrors
from jaxfa.mixture._fitting import fit_mixture, select_mixture
from jaxfa.mixture._result import MixtureFit
from jaxfa.mixture._rows import pooled_scores
from jaxfa.mixture._selection import CRITERIA, MixtureSelection
