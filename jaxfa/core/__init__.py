"""The pure core: arrays and pytrees, for use inside other JAX programs."""

from jaxfa.core._arguments import by_completeness, float_type, has_missing
from jaxfa.core._bivariate import (
    ENDLESS,
    bivariate_density,
    bivariate_normal_cdf,
    log_interval,
    normal_density,
    wedge,
)
from jaxfa.core._density import distances, log_density, residuals
from jaxfa.core._e_step import error_variance, expect, predict_factors, predict_values
from jaxfa.core._em_step import WIDE, em_step
from jaxfa.core._geometry import chart_at, frame_at
from jaxfa.core._graded import (
    CELLS_AT_ONCE,
    MOST_INTEGRATED,
    RADIUS,
    GradedModel,
    category_limits,
    category_logs,
    grid,
    item_information,
    nodes_for,
)
from jaxfa.core._likelihood import FactorLikelihood, step_work
from jaxfa.core._mixture import MixtureParams, MixtureProblem, memberships, tied
from jaxfa.core._mixture_likelihood import MixtureLikelihood
from jaxfa.core._mixture_model import MixtureModel
from jaxfa.core._model import (
    FactorModel,
    canonical,
    canonical_rotation,
    check_family,
    column_spread,
    positive_signs,
    standard_loadings,
    to_model,
    to_params,
    turned,
)
from jaxfa.core._path_likelihood import PathLikelihood, PathParams, Slabs
from jaxfa.core._path_model import PathModel
from jaxfa.core._path_pattern import Formula, Layout, PathPattern
from jaxfa.core._paths import Cell, Entries, Implied, Ties, implied
from jaxfa.core._penalty import Spread, penalty_spread, soft_strength, wide_strength
from jaxfa.core._problem import Params, Problem, Rows, Settings
from jaxfa.core._solve import Solution, solve
from jaxfa.core._solve_cfa import PathSolution, solve_cfa
from jaxfa.core._starts import Kind, fresh_kinds, n_draws, padded_draws, skew_kinds
from jaxfa.core._unconstrained import Unconstrained, constrain, unconstrain
from jaxfa.core._units import (
    TRIM_AT,
    TRIM_ROUNDS,
    Units,
    centre_and_scale,
    default_floor,
    default_tolerance,
    measure_design,
    on_floor,
)

__all__ = [
    "FactorModel",
    "GradedModel",
    "MixtureModel",
    "PathModel",
    "PathPattern",
    "PathSolution",
    "Solution",
    "Unconstrained",
    "bivariate_normal_cdf",
    "constrain",
    "em_step",
    "solve",
    "solve_cfa",
    "unconstrain",
]

__dir__ = __all__.copy
