"""The likelihood ratio test of nested regressions."""

import numpy as np

from jaxfa._inference import ChiSquareTest, chi_square_test, effective_parameters
from jaxfa._messages import (
    BoundaryWarning,
    ConvergenceWarning,
    DegenerateWarning,
    Doubt,
    IdentificationWarning,
    InformationWarning,
    listing_options,
    one_of,
    warn_of,
)
from jaxfa._optimize import SAME_MAXIMUM
from jaxfa.regression import _nesting as nesting
from jaxfa.regression._result import RegressionFit
from jaxfa.regression._solution import Solution

_PURPOSE = "Tests of nested models"


def _nesting(small: Solution, large: Solution) -> nesting.Nesting:
    """It raises if the first is no special case of the second."""
    low = small.kept_study(_PURPOSE)
    high = nesting.matched(low, large.kept_study(_PURPOSE))
    if len({(x.survey.sampling, x.survey.n_clusters) for x in (small, large)}) > 1:
        raise ValueError("The two fits must have the same clusters and weight_kind.")
    if small.reml != large.reml:
        raise ValueError("Only one of the two fits is by REML. Give both the same reml=.")
    if small.n_params >= large.n_params:
        excess = small.n_params > large.n_params
        advice = "Give the smaller one first" if excess else "They are the same, or not nested"
        raise ValueError(f"The first model must have fewer parameters than the second. {advice}.")
    nesting.check_means(low, high, small.reml)
    return nesting.of_families(small, large, nesting.of_scales(low, high, small))


def _doubts_about_reference(found: nesting.Nesting, test: ChiSquareTest) -> list[Doubt]:
    doubts = []
    if found.assumed:
        detail = "a covariance is a function, so the test takes it on trust that they are nested."
        doubts.append(Doubt(IdentificationWarning, "The models cannot be checked", detail))
    if found.irregular:
        detail = "the first lacks a factor of the second, so the p-value may be too small."
        doubts.append(Doubt(IdentificationWarning, "The chi-square does not hold", detail))
    elif found.edges:
        edges = " and ".join(found.edges)
        detail = f"the first model has {edges} on a boundary, so the p-value is too large."
        if found.n_edges == 1 and test.statistic > 0:  # Self and Liang (1987).
            fewer = chi_square_test(test.statistic, test.df - 1).p_value if test.df > 1 else 0
            detail += (
                f" The even mixture of chi-squares on {test.df - 1} and {test.df} degrees of "
                f"freedom gives {(fewer + test.p_value) / 2:.3g}."
            )
        doubts.append(Doubt(BoundaryWarning, "The chi-square is conservative", detail))
    return doubts


def _doubts_about_fits(fits: tuple[Solution, Solution], on_edge: bool) -> list[Doubt]:
    doubts = []
    if any(x.found.collapsed for x in fits):
        doubts.append(Doubt(DegenerateWarning, "A likelihood is unbounded", "the test is NaN."))
    elif not all(x.found.converged for x in fits):
        doubts.append(Doubt(ConvergenceWarning, "A fit did not converge", "the test is unsound."))
    # If the first model is on an edge of the second, the second's estimate often is too.
    elif any((x.spreads["observed"].status == "on bound").any() for x in fits[: 2 - on_edge]):
        doubts.append(
            Doubt(BoundaryWarning, "An estimate is on a bound", "the chi-square is only a guide.")
        )
    return doubts


@listing_options
def lr_test(
    smaller: RegressionFit, larger: RegressionFit, *, robust: bool | None = None
) -> ChiSquareTest:
    """The likelihood ratio test of a regression against one that it is nested in.

    They may differ in their terms, scale matrices, random effects, groups and held parameters, and
    the normal may be tested against the t. Fits by REML must have the same fixed effects.

    Args:
        smaller: The fit with fewer parameters.
        larger: A fit to the same data.
        robust: Whether to scale the statistic as Satorra and Bentler (2001) do, which allows for a
            wrong family. By default it is scaled if there are sampling weights or clusters.

    Raises:
        ValueError: If the data differ, or the models are not nested.

    Warns:
        BoundaryWarning: If the smaller lies on an edge of the larger, as without one of its
            random effects. The p-value is then too large.

    Example:
        >>> marks = jaxfa.datasets.exam_marks()
        >>> fits = [jaxfa.regression.fit(marks["statistics"], x) for x in (None, marks["algebra"])]
        >>> round(jaxfa.regression.lr_test(*fits).statistic, 1)
        51.3
    """
    if not (isinstance(smaller, RegressionFit) and isinstance(larger, RegressionFit)):
        raise TypeError("lr_test takes two results of jaxfa.regression.fit or fit_repeated.")
    one_of("robust", robust, [None, False, True])
    fits = small, large = smaller._solution, larger._solution
    found, studies = _nesting(small, large), [x.kept_study(_PURPOSE) for x in fits]
    gain, df = large.loglik - small.loglik, large.n_params - small.n_params
    if small.reml:  # The same fixed effects may be coded in two ways.
        gain += nesting.design_volume(studies[1]) - nesting.design_volume(studies[0])
    doubts = small.survey.doubts(studies[0].weights) + _doubts_about_fits(fits, bool(found.edges))
    if any(x.found.collapsed for x in fits):
        gain = np.nan
    elif gain < -SAME_MAXIMUM:
        cause = "they are not nested" if found.assumed else "the second missed its maximum"
        detail = f"{cause}, and the test is NaN. Try more n_starts."
        doubts.append(Doubt(ConvergenceWarning, "The smaller model fits better", detail))
        gain = np.nan
    elif small.survey.is_complex if robust is None else robust:
        low, high = (effective_parameters(x.estimator(_PURPOSE)).sum() for x in fits)
        if not high > low:
            detail = "its factor is not positive, as can happen with few subjects or a poor model."
            doubts.append(Doubt(InformationWarning, "The scaled test is NaN", detail))
        gain *= df / (high - low) if high > low else np.nan
    test = chi_square_test(2 * np.maximum(gain, 0), df)
    warn_of(doubts + _doubts_about_reference(found, test))
    return test
