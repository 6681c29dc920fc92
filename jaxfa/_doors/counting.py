"""The number of factors."""

from typing import Any, Unpack

from jaxfa import exploratory, ordinal
from jaxfa._doors.choice import is_ordered
from jaxfa._messages import listing_options
from jaxfa._search import FitOptions
from jaxfa.exploratory import FactorCounts, MinimumAveragePartial, ParallelAnalysis
from jaxfa.families import Family


@listing_options
def parallel_analysis(
    data: Any,
    *,
    kind: str = "components",
    n_obs: float | None = None,
    sample_weight: Any = None,
    weight_kind: str = "frequency",
    cluster: Any = None,
    smooth: bool = False,
    ordered: Any = None,
    n_draws: int = 200,
    quantile: float = 0.95,
    seed: int = 0,
    progress: bool | None = None,
) -> ParallelAnalysis:
    """Count the eigenvalues of the correlations that exceed those of unrelated columns.

    This is Horn's (1965) method. Each column's observed values are shuffled among themselves, which
    keeps its distribution and its gaps (Buja and Eyuboglu, 1992). With missing values the
    correlations are pairwise. For a matrix, and for weights that are not whole or that stand for
    very many rows, unrelated normal columns are simulated instead. With sampling weights or
    clusters, each column takes a random sign in each row or cluster.

    Args:
        data: Rows; or with `n_obs`, a covariance or correlation matrix.
        kind: `"components"`; or common factors, for which communalities replace the diagonal:
            those of one minimum residual factor for `"factors"`, as in psych, and the squared
            multiple correlations for `"smc"`.
        n_obs: The number of observations behind a matrix.
        sample_weight: The number of times that each row counts.
        weight_kind, cluster: As in `fit`.
        smooth: For a matrix, as in `fit_covariance`.
        ordered: As in `fit`. The correlations are then polychoric, those of every shuffle too.
        n_draws: The number of shuffles.
        quantile: The quantile of the shuffled eigenvalues that serves as the threshold.
        seed: For the shuffles.
        progress: Whether to show a bar.

    Example:
        >>> jaxfa.parallel_analysis(jaxfa.datasets.exam_marks()).n_factors
        1
    """
    rows: Any = {"sample_weight": sample_weight, "weight_kind": weight_kind, "cluster": cluster}
    if not is_ordered(ordered):
        how: Any = {"n_draws": n_draws, "quantile": quantile, "seed": seed, "progress": progress}
        return exploratory.parallel_analysis(
            data, kind=kind, n_obs=n_obs, smooth=smooth, **rows, **how
        )
    ordinal.refuse(n_obs=n_obs)
    items = ordinal.read_items(data, ordered, **rows)
    return ordinal.parallel_analysis(items, kind, smooth, seed, n_draws, quantile, progress)


@listing_options
def velicer_map(
    data: Any,
    *,
    n_obs: float | None = None,
    sample_weight: Any = None,
    weight_kind: str = "frequency",
    cluster: Any = None,
    smooth: bool = False,
    ordered: Any = None,
) -> MinimumAveragePartial:
    """Count the components whose removal leaves the least mean squared partial correlation.

    This is Velicer's (1976) minimum average partial. The arguments are those of `kmo`, and
    `ordered` as in `fit`.

    Example:
        >>> jaxfa.velicer_map(jaxfa.datasets.exam_marks()).n_factors
        1
    """
    rows: Any = {"sample_weight": sample_weight, "weight_kind": weight_kind, "cluster": cluster}
    if not is_ordered(ordered):
        return exploratory.velicer_map(data, n_obs=n_obs, smooth=smooth, **rows)
    ordinal.refuse(n_obs=n_obs)
    return ordinal.velicer_map(ordinal.read_items(data, ordered, **rows), smooth)


@listing_options
def count_factors(
    data: Any,
    max_factors: int | None = None,
    family: str | Family = "normal",
    *,
    n_obs: float | None = None,
    sample_weight: Any = None,
    weight_kind: str = "frequency",
    cluster: Any = None,
    smooth: bool = False,
    ordered: Any = None,
    n_draws: int = 200,
    quantile: float = 0.95,
    n_folds: int | None = 5,
    **options: Unpack[FitOptions],
) -> FactorCounts:
    """Every criterion for the number of factors, side by side.

    They are `parallel_analysis` of each kind, `velicer_map`, Kaiser's rule, the three criteria of
    `select`, the chi-square test and RMSEA.

    Args:
        data: Rows; or with `n_obs`, a covariance or correlation matrix.
        max_factors: The most to fit; by default two more than parallel analysis and MAP suggest.
        family: That of the fitted models. The eigenvalues do not depend on it.
        n_obs, sample_weight, weight_kind, cluster, smooth, n_draws, quantile: As in
            `parallel_analysis`.
        ordered: As in `fit`. The correlations are then polychoric, and the models are fitted by
            WLSMV, without cross-validation.
        n_folds: For cross-validation, which takes most of the time. None leaves it out, and so
            does a matrix.
        **options: Those of `fit`. `seed` serves the shuffles too.

    Example:
        >>> counts = jaxfa.count_factors(jaxfa.datasets.exam_marks(), n_folds=None)
        >>> counts.suggestions[["parallel_components", "map", "bic", "rmsea"]].tolist()
        [1, 1, 1, 2]
    """
    rows: Any = {"sample_weight": sample_weight, "weight_kind": weight_kind, "cluster": cluster}
    if not is_ordered(ordered):
        how: Any = {"n_draws": n_draws, "quantile": quantile, "n_folds": n_folds, **options}
        return exploratory.count_factors(
            data, max_factors, family, n_obs=n_obs, smooth=smooth, **rows, **how
        )
    request = ordinal.read_request(family, None, n_obs=n_obs, **options)
    items = ordinal.read_items(data, ordered, **rows)
    return ordinal.count_factors(items, max_factors, smooth, request, n_draws, quantile)
