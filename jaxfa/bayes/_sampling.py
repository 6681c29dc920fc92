"""The function that samples."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxfa._messages import ConvergenceWarning, listing_options, one_of, whole_number
from jaxfa._numerics import one_blas_thread
from jaxfa._search import progress_bar
from jaxfa.bayes._chains import Chains, rivalry
from jaxfa.bayes._conflict import prior_notes
from jaxfa.bayes._costs import Plan, check_sampling
from jaxfa.bayes._diagnostics import (
    LEAST_DRAWS,
    disagreement,
    divergence,
    split_r_hat,
    warn_of_model,
)
from jaxfa.bayes._draws import aligned
from jaxfa.bayes._gibbs import GIBBS_FAMILIES, check_gibbs
from jaxfa.bayes._input import read_model, refuse_survey
from jaxfa.bayes._posterior import Posterior
from jaxfa.bayes._priors import Prior
from jaxfa.bayes._rows import outlier_summaries
from jaxfa.bayes._starts import centres
from jaxfa.bayes._targets import OutlierTarget

_WARMUP = {"gibbs": 1000, "nuts": 1000, "svi": 4000}


def _doubts(posterior: Posterior) -> list[str]:
    doubts = []
    if modes := posterior._extras.get("modes"):
        doubts.append(rivalry(posterior._target, posterior._raw, modes, posterior._sample.columns))
    doubts += divergence(posterior.n_divergent)
    if posterior.method != "svi":
        labels, draws = posterior._scalars(None)
        doubts += disagreement(labels, split_r_hat(draws))
    return doubts


def _read_method(method: str | None, family: str) -> str:
    if method is None:
        return "gibbs" if family in GIBBS_FAMILIES else "nuts"
    one_of("method", method, _WARMUP)
    if method == "gibbs":
        check_gibbs(family)
    return method


@listing_options
@one_blas_thread()
def sample(
    data: Any,
    n_factors: int,
    family: str = "normal",
    model: str = "standard",
    method: str | None = None,
    prior: Prior | Mapping[str, Any] | None = None,
    seed: int = 0,
    *,
    covariates: Any = None,
    intercept: bool = True,
    fixed: Mapping[str, Any] | None = None,
    sample_weight: Any = None,
    weight_kind: str = "frequency",
    cluster: Any = None,
    n_chains: int = 4,
    n_warmup: int | None = None,
    n_draws: int = 1000,
    thin: int = 1,
    progress: bool | None = None,
) -> Posterior:
    """Draw from the posterior of a factor model, in float64 whatever JAX's setting.

    Args:
        data: A data frame or array of numbers, one row an observation. NaN means missing.
        n_factors: The number of factors. With none the model is a regression, and may have a
            single column.
        family: As in `jaxfa.fit`. Only the standard model has families other than the normal.
        model: `"standard"`; `"outliers"`, in which some rows are shifted; `"invariant"`, whose
            prior does not depend on the order of the columns; or `"triangular"`, in which column k
            loads on the first k factors only.
        method: `"gibbs"`, the default for the normal and t families; `"nuts"`, the default for the
            others; or `"svi"`, a normal approximation that gives one chain of independent draws.
        prior: The model's `StandardPrior`, `OutlierPrior`, `InvariantPrior` or `TriangularPrior`,
            or a dict of its fields. The default is proper, and follows the columns' units.
        seed: For the starts and the chains.
        covariates: Numbers, categories or a formula that enter the mean, as in `jaxfa.fit`.
        intercept: Whether the mean has a constant.
        fixed: Parameters of the family to hold, such as `{"df": 4}`.
        sample_weight: Whole numbers: each row is repeated that often. Results by row then have a
            line for each copy, under the row's label, and none for a weight of zero.
        weight_kind, cluster: Sampling weights and clusters are refused; `jaxfa.fit` takes them.
        n_chains: The number of chains.
        n_warmup: Steps to discard from each chain, 1000 by default; or SVI's steps, 4000.
        n_draws: Draws to keep from each chain.
        thin: Steps for each draw that is kept.
        progress: Whether to show a bar; by default on long work in a terminal or notebook.

    Raises:
        ValueError: For bad input, naming the cause; or `TypeError`.

    Warns:
        ConvergenceWarning: If several modes have mass, the chains disagree, NUTS diverges or SVI
            has not settled.

    Example:
        >>> post = jaxfa.bayes.sample(jaxfa.datasets.exam_marks(), n_factors=1)
        >>> post.draws["loadings"].shape
        (4, 1000, 5, 1)
    """
    refuse_survey(weight_kind, cluster)
    choices = {"family": family, "model": model, "prior": prior, "fixed": fixed}
    given, target = read_model(data, n_factors, covariates, intercept, sample_weight, **choices)
    method, n_chains = _read_method(method, family), whole_number("n_chains", n_chains, 1)
    n_warmup = _WARMUP[method] if n_warmup is None else n_warmup
    n_chains = 1 if method == "svi" else n_chains
    plan = Plan(
        method,
        n_chains,
        whole_number("n_warmup", n_warmup, int(method != "gibbs")),
        whole_number("n_draws", n_draws, LEAST_DRAWS),
        whole_number("thin", thin, 1),
        whole_number("seed", seed, 0),
    )
    check_sampling(target, method, n_chains, plan.n_draws)

    with progress_bar(plan.n_steps, "steps", progress) as bar:
        draws, rivals, notes = Chains(target, bar).explore(plan, centres(target, plan.seed))
    if not np.all(draws.pop("settled", True)):
        warn_of_model("The variational bound was still rising. Raise n_warmup.", ConvergenceWarning)
    raw = {name: draws.pop(name) for name in target.shapes}
    extras = draws | ({"modes": rivals} if rivals else {})
    if isinstance(target, OutlierTarget) and "shift" not in extras:
        extras |= outlier_summaries(target, raw)

    posterior = Posterior(method, (), given, target, raw, aligned(target, raw), extras)
    notes += prior_notes(target, raw, posterior._aligned, given.columns)
    doubts = _doubts(posterior)
    for doubt in doubts:
        warn_of_model(doubt, ConvergenceWarning)
    return replace(posterior, notes=(*map(str, given.value_doubts()), *notes, *doubts))
