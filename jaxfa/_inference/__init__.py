"""The sampling distribution of estimates, and tests of fit."""

from jaxfa._inference.autodiff import (
    Derivatives,
    ObjectiveEstimator,
    derivatives,
    flatten,
    measure,
    row_gradients,
    unflatten,
)
from jaxfa._inference.estimator import (
    MAX_PARAMETERS,
    Curvature,
    Estimator,
    Information,
    Timeline,
    invert,
    resampled,
    resampled_within,
)
from jaxfa._inference.indices import (
    SCALED_INDICES,
    TEST_INDICES,
    ChiSquareTest,
    bartlett_share,
    chi_square_test,
    fit_indices,
    indices_of_tests,
    scaled_indices,
)
from jaxfa._inference.standard_errors import (
    BootstrapOptions,
    Uncertainty,
    batches,
    check_kind,
    effective_parameters,
    failures,
    from_information,
    uncertainty,
)
