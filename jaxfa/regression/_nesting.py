"""Whether one regression is a special case of another, and if so whether it lies on an edge."""

from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from jaxfa._messages import listed
from jaxfa.regression import _structures as structures
from jaxfa.regression._solution import Solution
from jaxfa.regression._study import Study

# A column of length one is within a span if no more than this of it sticks out.
_WITHIN = 1e-6


@dataclass(frozen=True)
class Nesting:
    """How the smaller model lies in the larger.

    Attributes:
        edges: The parameters that it holds at an end of their range, in words.
        n_edges: How many those are.
        irregular: Whether it leaves some parameters of the larger model without meaning.
        assumed: Whether a user's function hides the answer.
    """

    edges: tuple[str, ...] = ()
    n_edges: int = 0
    irregular: bool = False
    assumed: bool = False

    def with_edge(self, words: str, count: int) -> "Nesting":
        if count <= 0:
            return self
        return replace(self, edges=(*self.edges, words), n_edges=self.n_edges + count)


def _refuse(reason: str) -> NoReturn:
    raise ValueError(f"The models are not nested: {reason}. Compare them by AIC or BIC.")


def matched(small: Study, large: Study) -> Study:
    """The second study, with its subjects in the order of the first. Their data must agree."""
    if (small.design.shape[1] == 1) != (large.design.shape[1] == 1):
        raise ValueError(
            "The two fits have different subjects. For a model without correlation, use "
            "fit_repeated with covariance='independent'."
        )
    labels, others = small.subjects[small.used], large.subjects[large.used]
    orders = [np.arange(len(others))]
    if others.is_unique and len(labels) == len(others) and labels.isin(others).all():
        orders.insert(0, others.get_indexer(labels))
    for order in orders:
        same = np.array_equal(small.values, large.values[order], equal_nan=True)
        if same and np.allclose(small.weights, large.weights[order], rtol=1e-12, atol=0):
            names = ("values", "design", "weights", "occasions", "group", "random")
            return replace(large, **{name: getattr(large, name)[order] for name in names})
    raise ValueError(
        "The two models must be of the same data: the same responses and weights, for the same "
        "subjects and times."
    )


def _outside(columns: np.ndarray, span: np.ndarray) -> np.ndarray:
    """Marks the columns that add something new, which the span lacks, to those before them."""
    own, basis = (np.linalg.qr(matrix)[0] for matrix in (columns, span))
    return np.linalg.norm(own - basis @ (basis.T @ own), axis=0) > _WITHIN


def _design(study: Study) -> np.ndarray:
    design, values = study.stacked
    return design[~np.isnan(values).all(axis=1)]


def check_means(small: Study, large: Study, restricted: bool) -> None:
    low, high = _design(small), _design(large)
    outside = _outside(low, high)
    if restricted and (outside.any() or low.shape != high.shape):
        raise ValueError(
            "Restricted likelihoods cannot compare different fixed effects, since they are of "
            "different contrasts of the data. Fit both models with reml=False."
        )
    if outside.any():
        _refuse(f"the mean of the second lacks the term {listed(small.terms[outside][:1])}")


def design_volume(study: Study) -> float:
    """What a restricted log-likelihood owes to the coding of its design, with the sign reversed."""
    upper = np.asarray(np.linalg.qr(_design(study), mode="r"))
    return len(study.responses) * float(np.log(np.abs(upper.diagonal())).sum())


def _determines(keys: np.ndarray, values: np.ndarray) -> bool:
    """Whether entries with the same key have the same value."""
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    return np.allclose(values, values[first[place]], rtol=_WITHIN, atol=0)


def _as_random_intercept(study: Study, solution: Solution) -> Study:
    """Compound symmetry is one, unless its covariance is negative."""
    scale = solution.parts(solution.estimates)[1]
    if (scale.to_numpy()[1::2] < 0).any():
        _refuse("the first has a negative covariance, which the second cannot have")
    random = 1.0 * ~np.isnan(study.values)[..., None]
    return replace(study, structure=structures.Structure(), random=random)


def _of_errors(small: Study, large: Study, n_groups: int) -> Nesting:
    """For the matrices S alone."""
    own, other, seen = small.structure, large.structure, ~np.isnan(small.values)
    if type(own) is structures.Structure:
        signed = not isinstance(other, structures.Autoregressive) or other.signed
        found = Nesting(irregular=other.name == "factor", assumed=other.name == "user-defined")
        return found.with_edge("the correlation", n_groups * (not signed))
    exchangeable = isinstance(own, structures.CompoundSymmetry)
    if not exchangeable and not _determines(large.occasions[seen], small.occasions[seen]):
        _refuse("their times differ")
    if isinstance(other, structures.Unstructured):
        return Nesting()
    if isinstance(own, structures.FactorAnalytic) and isinstance(other, type(own)):
        if own.n_factors > other.n_factors:
            _refuse("the first has more factors")
        return Nesting(irregular=own.n_factors < other.n_factors)
    if own.unlabelled() == other.unlabelled():
        if not np.allclose(small.times[small.occasions], large.times[large.occasions]):
            _refuse("their times differ")
        return Nesting()
    if other.name == "user-defined" or (own.name == "user-defined" and other.n_params > 1):
        return Nesting(assumed=True)
    _refuse(f"a scale matrix that is {other.name!r} cannot be every one that is {own.name!r}")


def of_scales(small: Study, large: Study, solution: Solution) -> Nesting:
    """For the whole matrices Z D Z' + S. `solution` is that of the smaller model."""
    if not _determines(large.group, small.group):
        _refuse("the second does not give every group of the first its own scale")
    seen, n_groups, other = ~np.isnan(small.values), large.layout.n_groups, large.structure
    n_large = large.random.shape[2]
    if small.structure.name == "compound_symmetry" and (n_large or other.name == "factor"):
        small = _as_random_intercept(small, solution)
    effects = small.random[seen]
    n_small = effects.shape[1]
    if n_large or not n_small:
        if n_small and _outside(effects, large.random[seen]).any():
            _refuse("the second lacks some random effects of the first")
        edges = (n_large - n_small) * n_groups
        return _of_errors(small, large, n_groups).with_edge("a random effect's variance", edges)

    # The second model has no random effects, so its errors must stand in for them.
    independent = small.structure.name == "independent"
    places = large.occasions + len(large.occasion_names) * large.group[:, None]
    by_time = _determines(places[seen], effects)
    if other.name == "user-defined":
        return Nesting(assumed=True)
    if isinstance(other, structures.Unstructured) and by_time:
        return _of_errors(small, large, n_groups)
    if isinstance(other, structures.FactorAnalytic) and by_time and independent:
        if n_small <= other.n_factors:
            return Nesting(irregular=n_small < other.n_factors)
    elif other.name == "compound_symmetry" and independent and not np.ptp(effects, axis=0).any():
        return Nesting()
    _refuse(f"a scale matrix that is {other.name!r} cannot hold the random effects of the first")


def of_families(small: Solution, large: Solution, found: Nesting) -> Nesting:
    own, other = small.found.family, large.found.family
    held, wanted = (x.options.fixed if x.options else {} for x in (small, large))
    free = [name for name in other._domains if name not in wanted]
    if type(own) is type(other):
        if differing := [name for name, value in wanted.items() if held.get(name) != value]:
            _refuse(f"the second holds {listed(differing)}, and the first does not hold the same")
        return found
    if not (other._contains(own) and free):
        _refuse(f"the {own.name} family is no special case of the second's {other.name}")
    if len(free) > 1:
        raise ValueError(
            f"The {other.name} family is {own.name} at an end of either of {listed(free)}, where "
            "the other has no meaning and no chi-square holds. Hold one with fixed=, or use BIC."
        )
    return found.with_edge(free[0], 1)
