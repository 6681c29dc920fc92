"""Exploratory factor analysis. Its public names are those of `jaxfa` itself."""

from jaxfa.exploratory._bootstrap import BootstrapTest
from jaxfa.exploratory._collections import FitList, Selection, best_position
from jaxfa.exploratory._congruence import Congruence, congruence
from jaxfa.exploratory._counting import count_factors
from jaxfa.exploratory._criteria import FactorCounts, default_most, side_by_side
from jaxfa.exploratory._eigenvalues import (
    KINDS,
    Correlations,
    MinimumAveragePartial,
    ParallelAnalysis,
    minimum_average_partial,
    parallel_analyses,
)
from jaxfa.exploratory._elliptical import hessian as elliptical_hessian
from jaxfa.exploratory._elliptical import row_gradients as elliptical_row_gradients
from jaxfa.exploratory._errors import StandardErrors, check_belongs, estimate_tables
from jaxfa.exploratory._estimates import Estimates, View, estimates, estimates_slopes
from jaxfa.exploratory._fitting import (
    bootstrap_test,
    fit_covariance,
    fit_many,
    fit_without_factors,
)
from jaxfa.exploratory._fitting import fit_continuous as fit
from jaxfa.exploratory._fitting import select_continuous as select
from jaxfa.exploratory._loadings_table import LoadingsTable
from jaxfa.exploratory._minibatch import fit_minibatch
from jaxfa.exploratory._naming import name_factors, read_factor_names, unused, warn_of_lost_names
from jaxfa.exploratory._packing import pack, padded_shape
from jaxfa.exploratory._resampling import aligned_estimates
from jaxfa.exploratory._result import FactorFit
from jaxfa.exploratory._rotating import described_rotation, rotated_view, rotation_of
from jaxfa.exploratory._rows import Prediction, diagnostics, read_rows
from jaxfa.exploratory._rowwise import tail_probabilities
from jaxfa.exploratory._screening import (
    Adequacy,
    bartlett_sphericity,
    can_be_shuffled,
    kmo,
    regular_correlations,
    screened_correlations,
    shuffles,
    velicer_map,
)
from jaxfa.exploratory._screening import parallel_analysis_continuous as parallel_analysis
from jaxfa.exploratory._search import Found, fit_all
from jaxfa.exploratory._solution import Solution
from jaxfa.exploratory._state import State
from jaxfa.exploratory._uncertainty import FactorEstimator
from jaxfa.exploratory._unrestricted import Point, mixture_starts, unrestricted
