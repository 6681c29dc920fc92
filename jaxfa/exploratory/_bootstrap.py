"""The bootstrap likelihood ratio test."""

from dataclasses import dataclass, field, replace

import numpy as np

from jaxfa._inference import batches, failures
from jaxfa._messages import warn_of, whole_number
from jaxfa._results import Saved
from jaxfa._search import progress_bar
from jaxfa.exploratory._resampling import is_sound, refit
from jaxfa.exploratory._state import State
from jaxfa.exploratory._uncertainty import FactorEstimator

# Statistics this close are equal: both models ended at the same maximum.
_TIE = 1e-4


@dataclass(frozen=True)
class BootstrapTest(Saved, kind="exploratory.bootstrap_test"):
    """The result of `bootstrap_test`.

    Attributes:
        statistic: Twice the difference of the two log-likelihoods.
        p_value: The share of replicates with as large a statistic, counting the data as one.
        n_failed: The replicates that were left out because a fit failed.
        replicates: The statistics of the rest.
    """

    statistic: float
    p_value: float
    n_failed: int
    replicates: np.ndarray = field(repr=False)


def _check_nested(null: State, alternative: State) -> None:
    if null.by_least_squares or alternative.by_least_squares:
        raise ValueError("A likelihood ratio test needs two fits with estimator='ml'.")
    if null.options.penalize_uniquenesses != alternative.options.penalize_uniquenesses:
        raise ValueError("Only one of the two fits has penalize_uniquenesses=True.")
    first, second = null.source.dataset, alternative.source.dataset
    for name in ("values", "design", "weights"):
        if not np.array_equal(getattr(first, name), getattr(second, name), equal_nan=True):
            raise ValueError("The two fits must have the same data, covariates and weights.")
    if null.source.survey.is_complex != alternative.source.survey.is_complex:
        raise ValueError("Only one of the two fits has clusters or sampling weights.")
    held = [
        {name: state.options.fixed[name] for name in state.settings.fixed}
        for state in (null, alternative)
    ]
    nested = (
        alternative.family._contains(null.family)
        and null.n_factors <= alternative.n_factors
        and all(np.array_equal(held[0].get(name, np.nan), value) for name, value in held[1].items())
    )
    if not nested or null.n_params >= alternative.n_params:
        raise ValueError(
            f"The first fit ({null.family.name}, {null.n_factors} factors) must be a special case "
            f"of the second ({alternative.family.name}, {alternative.n_factors} factors)."
        )


def nested_test(
    null: State,
    alternative: State,
    count: int,
    seed: int,
    n_starts: int | None,
    progress: bool | None,
) -> BootstrapTest:
    _check_nested(null, alternative)
    count = whole_number("n_boot", count, 2)
    starts = {} if n_starts is None else {"n_starts": whole_number("n_starts", n_starts, 1)}
    statistics = []
    with progress_bar(count, "replicates", progress) as bar:
        for batch in batches(FactorEstimator(null), "parametric", count, seed):
            small, large = (
                refit(
                    batch,
                    state.family,
                    state.n_factors,
                    replace(state.options, method="auto", **starts),  # type: ignore[arg-type]
                    lambda: bar.update(0),
                )
                for state in (null, alternative)
            )
            pairs = zip(small, large, strict=True)
            statistics += [
                2 * (b.loglik - a.loglik) for a, b in pairs if is_sound(a) and is_sound(b)
            ]
            bar.update(len(batch))
    warn_of(failures(count - len(statistics), count))
    # The larger model contains the smaller, so a negative difference is only a missed maximum.
    replicates = np.maximum(statistics, 0)
    observed = max(2 * (alternative.found.loglik - null.found.loglik), 0)
    as_large = np.count_nonzero(replicates >= observed - _TIE)
    p_value = (1 + as_large) / (1 + len(replicates))
    return BootstrapTest(observed, float(p_value), count - len(replicates), replicates)
