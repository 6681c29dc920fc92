"""What `jaxfa.sklearn` is made of. It needs scikit-learn."""

from jaxfa._sklearn.mixture import FactorMixture
from jaxfa._sklearn.reading import TableEstimator, row_keywords, weighted_mean
