"""Fit data that arrive in chunks, by stochastic gradient ascent in standard units.

optax is slow to import, so it is loaded only by the functions that call it.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa._data import (
    ChunkReader,
    Dataset,
    Sample,
    doubts_about_gaps,
    doubts_about_pairs,
    own_copy,
    seen_together,
)
from jaxfa._messages import (
    ConvergenceWarning,
    Doubt,
    listing_options,
    saying_once,
    warn_of,
    whole_number,
)
from jaxfa._numerics import choose, program, pytree
from jaxfa._search import FitOptions, progress_bar
from jaxfa.core import (
    FactorModel,
    Params,
    Rows,
    Settings,
    Unconstrained,
    by_completeness,
    canonical,
    chart_at,
    constrain,
    log_density,
    to_params,
    unconstrain,
)
from jaxfa.exploratory._doubts import doubts_about
from jaxfa.exploratory._fitting import fit_one_model
from jaxfa.exploratory._result import FactorFit
from jaxfa.exploratory._state import State

# The batches of one compiled call. A chunk is padded to a multiple of them.
BATCHES_PER_CALL = 16
# The default learning rate, in standard units, and the steps after which it has fallen by sqrt(2).
_RATE, _SLOWING = 0.02, 100
# The average weighs step t in proportion to this power of t, so that it forgets the start.
_AVERAGING_POWER = 2
# A gradient method cannot leave a bound, so its start keeps this uniqueness.
_LEAST_UNIQUENESS = 0.01
# The fit has converged if it leaves less log-likelihood ungained than this for each parameter. Its
# error is then about a third of the standard error.
_UNGAINED = 0.05
_POOR_START = Doubt(
    ConvergenceWarning,
    "The maximum may be a local one",
    "the first chunk, which gives the start, has too few pairs of columns in the same row to "
    "identify the model. Shuffle the rows among the chunks.",
)


@cache
def default_optimizer() -> Any:
    """The rate falls as 1 / sqrt(t), which needs no horizon and suits averaging."""
    import optax

    return optax.adam(lambda step: _RATE / jnp.sqrt(1 + step / _SLOWING))


@pytree
class Limits:
    """The floor in standard units, and the values of the parameters that are held."""

    floor: Any
    fixed: dict[str, Any]

    def model(self, raw: Unconstrained) -> FactorModel:
        return constrain(raw, self.floor, self.fixed)


@pytree
class Walk:
    """The optimiser's position and state, and the average of its path (Polyak, 1990)."""

    position: Unconstrained
    memory: Any
    average: Unconstrained
    n_steps: Any


def _loglik(params: Params, rows: Rows) -> Array:
    return by_completeness(lambda block: block.weights @ log_density(params, block), rows, None)


@program("optimizer")
def begin(raw: Unconstrained, optimizer: Any) -> Walk:
    return Walk(raw, optimizer.init(raw), raw, jnp.zeros((), int))


@program("optimizer")
def train(walk: Walk, batches: Rows, limits: Limits, optimizer: Any) -> tuple[Walk, Array]:
    """One step for each batch that is not padding, and the batches' log-likelihood before it.

    The weights are scaled so that a full batch sums to about one.
    """
    import optax

    def step(walk: Walk, batch: Rows) -> tuple[Walk, Array]:
        descent = jax.value_and_grad(lambda raw: -_loglik(to_params(limits.model(raw)), batch))
        loss, gradient = descent(walk.position)
        updates, memory = optimizer.update(gradient, walk.memory, walk.position)
        position = optax.apply_updates(walk.position, updates)
        share = (_AVERAGING_POWER + 1) / (walk.n_steps + _AVERAGING_POWER + 1)
        average = optax.incremental_update(position, walk.average, share)
        moved = Walk(position, memory, average, walk.n_steps + 1)  # type: ignore[arg-type]
        return choose(batch.weights.any(), moved, walk), -loss

    walk, logliks = jax.lax.scan(step, walk, batches)
    return walk, logliks.sum()


@program()
def averaged_model(walk: Walk, limits: Limits) -> FactorModel:
    return limits.model(walk.average)


@program("settings")
def assess(
    model: FactorModel, batches: Rows, floor: Any, settings: Settings
) -> tuple[Array, Array]:
    """The log-likelihood, and its gradient in coordinates in which the information is about one."""
    params = to_params(model)
    chart = chart_at(params, floor, params.loadings.shape[1], settings)
    rows = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), batches)

    return jax.value_and_grad(lambda x: _loglik(chart.move(x, params), rows))(chart.origin)


def in_batches(chunk: Rows, order: np.ndarray, batch_size: int) -> list[Rows]:
    """The rows in this order, as (BATCHES_PER_CALL, batch_size, ...) arrays. Padding weighs 0."""
    size = BATCHES_PER_CALL * batch_size
    index = np.resize(order, -(-len(order) // size) * size)
    weights = np.where(np.arange(len(index)) < len(order), chunk.weights[index], 0.0)
    shape = (-1, BATCHES_PER_CALL, batch_size)
    return [
        Rows(chunk.values[rows], chunk.design[rows], kept)
        for rows, kept in zip(index.reshape(shape), weights.reshape(shape), strict=True)
    ]


_unconstrained = program()(unconstrain)


def _inside(state: State) -> FactorModel:
    model, free = state.standard_model, state.settings.free(state.family)
    values = {name: d.moderate(getattr(model.family, name)) for name, d in free.items()}
    uniquenesses = np.maximum(model.uniquenesses, state.options.floor + _LEAST_UNIQUENESS)
    return replace(model, uniquenesses=uniquenesses, family=model.family._with(values))


@dataclass
class _Tally:
    """The totals of one pass. All but the count of rows are in multiples of `unit`.

    Attributes:
        unit: The first chunk's mean weight, which keeps the steps of one size whatever the weights.
    """

    unit: float = 0.0
    n_rows: int = 0
    weight: float = 0.0
    loglik: float = 0.0
    gradient: Any = 0.0

    def scale(self, sampling: bool) -> float:
        """What takes the totals to those of frequencies, or of weights with a mean of one."""
        return self.n_rows / self.weight if sampling else self.unit


def _read_chunks(
    chunks: Iterable[Any], reader: ChunkReader, first: Sample, tally: _Tally
) -> Iterator[Rows]:
    """Each chunk in standard units, without the rows that are wholly missing or have no weight."""
    for position, chunk in enumerate(chunks):
        sample, units = reader.like(chunk, position, first), first.units
        if not (used := sample.used).any():
            continue
        values, design = sample.table.values[used], sample.design[used]
        weights = np.ones(len(values)) if sample.weights is None else sample.weights[used]
        tally.unit = tally.unit or float(weights.mean())
        weights = weights / tally.unit
        tally.n_rows += len(values)
        tally.weight += weights.sum()
        tally.loglik += Dataset(values, design, weights, units).log_jacobian
        yield Rows(units.standard_values(values), units.standard_design(design), weights)


def _assessed(
    model: FactorModel, chunks: Iterable[Any], reader: ChunkReader, pilot: State, batch_size: int
) -> _Tally:
    """The log-likelihood and its gradient, over every chunk."""
    tally = _Tally()
    for chunk in _read_chunks(chunks, reader, pilot.source, tally):
        for rows in in_batches(chunk, np.arange(len(chunk.weights)), batch_size):
            loglik, gradient = assess(model, rows, pilot.options.floor, pilot.settings)
            tally.loglik += loglik
            tally.gradient = tally.gradient + gradient
    return tally


@listing_options
@saying_once()
def fit_minibatch(
    chunks: Iterable[Any] | Callable[[], Iterable[Any]],
    n_factors: int,
    family: str = "normal",
    *,
    covariates: Any = None,
    sample_weight: Any = None,
    weight_kind: str = "frequency",
    cluster: Any = None,
    n_epochs: int = 10,
    batch_size: int = 512,
    optimizer: Any = None,
    fixed: Mapping[str, Any] | None = None,
    min_uniqueness: float | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> FactorFit:
    """Fit by stochastic gradients, holding one chunk of rows in memory at a time.

    The first chunk is fitted exactly, to give a start. The chunks should be in random order. The
    result keeps only that chunk: it can be rotated and score new data, but has no standard errors.

    Args:
        chunks: Tables, or tuples `(table, covariates)` or `(table, covariates, weights)`: a list,
            or a function that returns a fresh iterator, such as
            `lambda: pandas.read_csv(path, chunksize=100_000)`. An iterator itself is read once, and
            its `loglik` is then summed while the estimates are still moving.
        n_factors: The number of factors.
        family: The family's name.
        covariates: A formula, or names of columns. The first chunk must have every category.
        sample_weight: The name of the column that holds the weights, on one scale in all chunks.
        weight_kind: As in `fit`.
        cluster: Refused: clusters change only errors and tests, which this fit lacks.
        n_epochs: The most passes over the data. A further pass after each checks convergence.
        batch_size: The rows in one step.
        optimizer: An optax optimiser, for parameters in standard units. By default it is Adam with
            a falling rate. The estimate is the average of its path.
        fixed: Parameters of the family to hold.
        min_uniqueness: The floor, as in `fit`.
        seed: For the starts and for the order of the rows within a chunk.
        progress: Whether to show a bar.

    Example:
        >>> marks = jaxfa.datasets.exam_marks()
        >>> jaxfa.fit_minibatch([marks] * 20, 1, batch_size=88).n_obs
        1760
    """
    n_epochs = whole_number("n_epochs", n_epochs, 1)
    batch_size = whole_number("batch_size", batch_size, 1)
    if getattr(chunks, "ndim", None) == 2 or hasattr(chunks, "columns"):
        raise TypeError("chunks must be a sequence of tables. For one table, use jaxfa.fit.")
    if cluster is not None:
        raise ValueError(
            "cluster changes only standard errors and tests, which a fit to chunks lacks. The "
            "estimates are the same without it; for the errors, use jaxfa.fit."
        )
    reader, sampling = (
        ChunkReader(covariates, sample_weight, weight_kind),
        weight_kind == "sampling",
    )
    once, opened = isinstance(chunks, Iterator), chunks if callable(chunks) else lambda: chunks
    stream = iter(opened())
    if (head := next(stream, None)) is None:
        raise ValueError("There are no chunks to fit.")
    first = own_copy(reader.first(head))
    keywords = FitOptions(fixed=fixed, min_uniqueness=min_uniqueness, seed=seed, progress=progress)
    (pilot,) = fit_one_model([first], n_factors, family, keywords)

    settings, floor, rng = pilot.settings, pilot.options.floor, np.random.default_rng(seed)
    optimizer = optimizer or default_optimizer()
    limits = Limits(floor, {name: getattr(pilot.family, name) for name in settings.fixed})
    walk = begin(_unconstrained(_inside(pilot), floor), optimizer)
    stream, trace, converged = chain([head], stream), [], False
    # Later chunks can only add pairs of columns, so they are watched only if the first lacks some.
    unlinked = doubts_about_gaps(~np.isnan(first.dataset.values), first.columns, pilot.n_factors)
    together: Any = False
    with progress_bar(1 if once else n_epochs, "epochs", progress) as bar:
        for epoch in range(1 if once else n_epochs):
            tally = _Tally()
            for chunk in _read_chunks(opened() if epoch else stream, reader, first, tally):
                if unlinked and not epoch:
                    together |= seen_together(~np.isnan(chunk.values))
                for rows in in_batches(chunk, rng.permutation(len(chunk.weights)), batch_size):
                    scaled = replace(rows, weights=rows.weights / batch_size)
                    walk, loglik = train(walk, scaled, limits, optimizer)
                    tally.loglik += loglik * batch_size
                bar.update(0)
            model = averaged_model(walk, limits)
            if not once:
                seen, tally = tally.n_rows, _assessed(model, opened(), reader, pilot, batch_size)
                if tally.n_rows != seen:
                    raise ValueError(f"One pass had {seen} rows, and the next had {tally.n_rows}.")
                ungained = tally.gradient @ tally.gradient / (2 * tally.weight)
                converged = bool(ungained * tally.scale(sampling) < _UNGAINED * pilot.n_params)
            if not np.isfinite(tally.loglik):
                raise ValueError("The optimiser diverged. Give it a smaller learning rate.")
            trace.append(tally.loglik * tally.scale(sampling))
            bar.update()
            if converged:
                break

    found = replace(
        pilot.found,
        model=first.units.restore(canonical(model)),
        loglik=float(trace[-1]),
        converged=converged,
        collapsed=False,
        n_steps=int(walk.n_steps),
        n_starts=1,
        starts_at_best=1,
        n_failed=0,
        trace=np.array(trace),
    )
    # A whole number must survive the division by the unit.
    n_obs = float(f"{tally.weight * tally.scale(sampling):.13g}")
    state = replace(pilot, found=found, source=replace(first, streamed_n_obs=n_obs))
    if unlinked:
        warn_of(doubts_about_pairs(together, first.columns, pilot.n_factors) or [_POOR_START])
    warn_of(doubts_about(state))
    return FactorFit(state)
