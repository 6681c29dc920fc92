"""The sampling distribution of any model's estimates.

With H the Hessian of minus the log-likelihood for each unit of weight, J the Jacobian of the
estimates, and g and w a row's gradient and weight, which sum to n, their covariance is

    observed:   J H^-1 J' / n
    sandwich:   J H^-1 B H^-1 J' / n,   with B = sum w g g' / n
    bootstrap:  that of the estimates in refitted replicates.

With sampling weights B = sum w^2 g g' / n. With c clusters, in each of which w g sums to s,
B = c / (c - 1) sum s s' / n (Binder, 1983).
"""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any, TypedDict, Unpack

import numpy as np

from jaxfa._data import gram_root
from jaxfa._inference.blocks import doubts_about_blocks, read_length, read_steps, resampled_blocks
from jaxfa._inference.estimator import MAX_PARAMETERS, Curvature, Estimator
from jaxfa._messages import Doubt, InformationWarning, check_memory, listed, one_of, whole_number
from jaxfa._numerics import one_blas_thread
from jaxfa._search import progress_bar
from jaxfa.rotation import quietly

KINDS = ("observed", "sandwich", "bootstrap")
# With fewer parameters than this, the threads of BLAS mostly wait for each other.
_THREADS_FROM = 1500
# A replicate that is this far below its maximum log-likelihood is within about a twentieth of a
# standard error of it. Small samples have flat ridges, so they count as this many rows.
_NEGLIGIBLE, _LEAST_ROWS = 1e-3, 10_000


class BootstrapOptions(TypedDict, total=False):
    """`FactorFit.standard_errors` describes them."""

    n_boot: int
    resample: str
    block_length: int | None
    n_starts: int
    seed: int
    progress: bool | None


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The sampling distribution of the flattened estimates.

    Attributes:
        root: The covariance is root root'.
        status: For each estimate "", "fixed", "on bound" or "not identified".
        replicates: (n, k), the bootstrap's estimates.
        logliks: Those of all its refits, failed ones included.
        block_length: That of its blocks, if it drew any.
    """

    kind: str
    root: np.ndarray
    status: np.ndarray
    doubts: tuple[Doubt, ...]
    replicates: np.ndarray | None = None
    n_failed: int = 0
    logliks: tuple[float, ...] = ()
    block_length: int | None = None

    @property
    def title(self) -> str:
        """The kind, for a heading."""
        return self.kind + (f", blocks of {self.block_length}" if self.block_length else "")

    @cached_property
    def errors(self) -> np.ndarray:
        errors = np.where(self.status == "fixed", 0, np.linalg.norm(self.root, axis=1))
        return np.where(np.isin(self.status, ["", "fixed"]), errors, np.nan)


@quietly
def _filling(estimator: Curvature) -> np.ndarray:
    """B."""
    if (known := estimator.filling()) is not None:
        return known
    weights, size = estimator.weights, estimator.n_coordinates
    survey, total = estimator.survey, np.zeros((size, size))
    sums = np.zeros((survey.n_clusters, size))
    for rows, gradients in estimator.row_gradients():
        scaled = gradients * weights[rows, None] ** (1 if survey.is_complex else 0.5)
        if survey.clusters is None:
            total += scaled.T @ scaled
        else:
            np.add.at(sums, survey.clusters[rows], scaled)
    return (total + survey.correction * sums.T @ sums) / weights.sum()


def effective_parameters(estimator: Curvature) -> np.ndarray:
    """The diagonal of B H^-1. Its sum is twice the log-likelihood that a fit gains from noise."""
    root = estimator.information().root
    return (_filling(estimator) @ root * root).sum(1)


def from_information(estimator: Estimator, kind: str) -> Uncertainty:
    if (size := estimator.n_coordinates) > MAX_PARAMETERS:
        raise ValueError(
            f"The information matrix of {size} parameters would take {8 * size**2 / 1e9:.1f} GB "
            f"for each of several copies; the limit is {MAX_PARAMETERS} parameters. "
            "Use standard_errors(kind='bootstrap'), which forms no such matrix."
        )
    inverse, jacobian, status = estimator.information(), estimator.jacobian(), estimator.status()
    lost = (status == "") & (inverse.undetermined(jacobian) | estimator.unidentified())
    status = np.where(lost, "not identified", status)
    root = np.nan_to_num(jacobian) @ inverse.root / np.sqrt(estimator.weights.sum())
    if kind == "sandwich":
        # The filling is singular along pinned directions. Turned to the Hessian's eigenvectors it
        # would have rows of pure rounding, which a factorisation mistakes for signal.
        root = root @ (gram_root(_filling(estimator)) @ inverse.root).T
    return Uncertainty(kind, root, status, tuple(estimator.doubts(kind, status)))


def _in_batches(replicates: Iterator[Any], count: int, size: int) -> Iterator[list[Any]]:
    remaining = islice(replicates, count)
    while batch := list(islice(remaining, size)):
        yield batch


def batches(estimator: Estimator, resample: str, count: int, seed: int) -> Iterator[list[Any]]:
    """Replicates, a few at a time, so that they are never all in memory."""
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    return _in_batches(estimator.replicates(resample, rng), count, estimator.batch_size(resample))


def _draw(
    estimator: Estimator, count: int, keywords: BootstrapOptions
) -> tuple[Iterator[list[Any]], int | None, list[Doubt]]:
    """The batches of replicates, the length of any blocks, and the doubts about those."""
    resample, length = keywords.get("resample", estimator.resample), keywords.get("block_length")
    one_of("resample", resample, estimator.resamples)
    seed = whole_number("seed", keywords.get("seed", 0), 0)
    if resample != "blocks":
        if length is not None:
            raise TypeError("block_length can be given only with resample='blocks'.")
        return batches(estimator, resample, count, seed), None, []
    steps = read_steps(estimator, timeline := estimator.timeline())
    length = read_length(estimator, steps, length)
    weights = resampled_blocks(estimator.weights, steps, length, np.random.default_rng(seed))
    drawn = _in_batches(map(estimator.reweighted, weights), count, estimator.batch_size("rows"))
    return drawn, length, doubts_about_blocks(timeline, steps, length)


def failures(failed: int, count: int) -> list[Doubt]:
    if count - failed < 2:
        raise ValueError(f"{failed} of {count} replicates failed, which leaves too few to use.")
    detail = f"{failed} of {count} had no proper and unique optimum, and were left out."
    return [Doubt(InformationWarning, "Some replicates failed", detail)] if failed else []


def _bootstrap(estimator: Estimator, keywords: BootstrapOptions) -> Uncertainty:
    count = whole_number("n_boot", keywords.get("n_boot", 500), 2)
    n_starts = whole_number("n_starts", keywords.get("n_starts", 1), 1)
    tol = max(estimator.options.tol, _NEGLIGIBLE / max(estimator.weights.sum(), _LEAST_ROWS))
    options = replace(estimator.options, n_starts=n_starts, method="auto", tol=float(tol))
    status = estimator.status()
    check_memory(3 * count * len(status), f"{count} replicates", "Lower n_boot.")
    draws: list[np.ndarray] = []
    logliks: list[float] = []
    with progress_bar(count, "replicates", keywords.get("progress")) as bar, one_blas_thread():
        drawn, length, doubts = _draw(estimator, count, keywords)
        for batch in drawn:
            reached, estimates = estimator.refit(batch, options, lambda: bar.update(0))
            logliks += reached
            draws.extend(estimates)
            bar.update(len(batch))

    failed, replicates = count - len(draws), np.array(draws)
    doubts += failures(failed, count)
    if (status == "on bound").any():
        status = np.where(status == "on bound", "", status)
        detail = "the bootstrap is not consistent for an estimate that is on a bound."
        doubts.append(Doubt(InformationWarning, "The errors are doubtful", detail))
    if (lost := (status == "") & estimator.unidentified()).any():
        status = np.where(lost, "not identified", status)
        doubts.append(estimator.saturated)
    root = (replicates - replicates.mean(axis=0)).T / np.sqrt(len(draws) - 1)
    return Uncertainty(
        "bootstrap", root, status, tuple(doubts), replicates, failed, tuple(logliks), length
    )


def check_kind(kind: str, bootstrap: BootstrapOptions, others: tuple[str, ...] = ()) -> None:
    one_of("kind", kind, ("auto", *KINDS, *others))
    if bootstrap and kind != "bootstrap":
        raise TypeError(f"{listed(bootstrap)} can be given only with kind='bootstrap'.")


def uncertainty(
    estimator: Estimator, kind: str, **bootstrap: Unpack[BootstrapOptions]
) -> Uncertainty:
    """Of one of the `KINDS`, or "auto". Its doubts are the caller's to raise or to print."""
    check_kind(kind, bootstrap)
    kind, doubts = estimator.kind(kind), estimator.doubts_about_counts()
    if kind == "bootstrap":
        spread = _bootstrap(estimator, bootstrap)
    else:
        with one_blas_thread() if estimator.n_coordinates < _THREADS_FROM else nullcontext():
            spread = from_information(estimator, kind)
    if kind == "observed" and estimator.survey.is_complex:
        detail = "they take the rows as a simple random sample. Use the sandwich, the default."
        doubts.append(Doubt(InformationWarning, "These errors ignore the design", detail))
    return replace(spread, doubts=(*spread.doubts, *doubts))
