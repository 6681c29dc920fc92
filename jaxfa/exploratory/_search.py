"""Fit every family and factor count to every data set."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, product
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxfa._data import Dataset
from jaxfa._numerics import on_host, one_blas_thread, program, stacked, unstacked
from jaxfa._search import FEWEST_STARTS, Layout, Maximum, Options, Start, Starts, maximize
from jaxfa.core import (
    FactorLikelihood,
    FactorModel,
    Kind,
    Params,
    Problem,
    canonical,
    fresh_kinds,
    n_draws,
    on_floor,
    padded_draws,
    skew_kinds,
    to_model,
    to_params,
)
from jaxfa.exploratory._extraction import extract_all
from jaxfa.exploratory._found import Found
from jaxfa.exploratory._packing import groups, pack, padded_shape, padded_width
from jaxfa.exploratory._penalty import loglik_at, ridges
from jaxfa.families import Family

# The starts of the first wave, and in all.
FIRST_WAVE, _MOST_STARTS = 16, 160
# Maxima are close if their log-likelihoods are within this. So many of them may then each get one
# further start for every so many that are allowed in all.
_CLOSE_MAXIMUM, _CLOSE_BASES, _LAST_SHARE = 2.0, 4, 20
# Large problems get fewer starts: as many as fit in this many multiplications a step.
_WORK = 2e9
# Normal lanes are the quickest, and in a stack of data sets there are many: a call takes this many.
QUICK_LANES = 128

_Cases = dict[tuple[int, int], Maximum]


_direct = program()(to_params)


@program()
def _reported(params: Params) -> tuple[FactorModel, jax.Array]:
    return to_model(params), params.family._penalty()


def with_columns(model: FactorModel, count: int) -> FactorModel:
    """Add padded columns, or take them off. The model may be a batch."""

    def resized(array: np.ndarray, axis: int, fill: float = 0.0) -> np.ndarray:
        kept = array.swapaxes(axis, 0)[:count]
        more = np.full((count - len(kept), *kept.shape[1:]), fill)
        return np.concatenate([kept, more]).swapaxes(0, axis)

    slopes = model.coefficients
    return FactorModel(
        resized(model.mean, -1),
        resized(model.loadings, -2),
        resized(model.uniquenesses, -1, 1.0),
        model.family,
        None if slopes is None else resized(slopes, -1),
    )


def _model_and_penalty(params: Params, n_factors: int) -> tuple[FactorModel, float]:
    if params.family._skewing is None:
        return to_model(params), 0.0
    model, penalty = _reported.quick(params)
    family = model.family._with({"skewness": params.family._skewing.skewness[:n_factors]})
    return replace(model, family=family), penalty


def _report(
    cells: Sequence[Maximum], datasets: Sequence[Dataset], options: Options
) -> Iterator[Found]:
    """For one factor count on each data set. The models are turned and rescaled as one batch."""
    q = cells[0].case[1]
    models, penalties = zip(*(_model_and_penalty(cell.params, q) for cell in cells), strict=True)
    batch = with_columns(stacked(models), datasets[0].values.shape[1])
    batch = canonical(replace(batch, loadings=batch.loadings[..., :q]))
    restored = unstacked(stacked([data.units for data in datasets]).restore(batch))
    for cell, data, model, penalty in zip(cells, datasets, restored, penalties, strict=True):
        loglik = float(cell.objective * data.n_obs + data.log_jacobian + penalty)
        if options.penalize_uniquenesses and np.isfinite(loglik):
            loglik = loglik_at(padded_model(data.units.inverse().restore(model), max(q, 1)), data)
        yield Found(
            model=model,
            loglik=loglik,
            converged=cell.converged,
            # The Laplace spike moves only the mean, and only slightly: the other estimates stand.
            collapsed=cell.collapsed and not model.family._spike,
            n_steps=cell.n_steps,
            n_starts=cell.n_starts,
            starts_at_best=cell.starts_at_best,
            n_failed=cell.objectives.count(-np.inf),
            trace=cell.trace * data.n_obs + data.log_jacobian,
        )


def _rivals(cell: Maximum) -> list[Maximum]:
    """Where each start ended, highest first. Two of one height need not be in one place."""
    ends = [replace(cell, objective=value, params=x) for value, x in cell.ends or ()]
    return sorted(ends, key=lambda end: -end.objective)


def _padded_family(family: Family, fixed: Mapping[str, Any], width: int) -> Family:
    values = {n: np.asarray(fixed.get(n, v), float) for n, v in family._values().items()}
    if "skewness" in values:
        given = values["skewness"]
        padded = np.pad(given, (0, width - given.size)) if given.ndim else np.full(width, given)
        values["skewness"] = padded
    return family._with(values)


def padded_model(model: FactorModel, width: int) -> FactorModel:
    """The same distribution, with more factors that have no loadings."""
    loadings = np.pad(model.loadings, ((0, 0), (0, width - model.loadings.shape[1])))
    return replace(model, loadings=loadings, family=_padded_family(model.family, {}, width))


@dataclass(frozen=True)
class FactorStarts(Starts):
    """The kinds of start in `Kind`, for `n_columns` and up to `n_factors`, both unpadded."""

    objective: FactorLikelihood
    n_columns: int
    n_factors: int
    floor: float

    @cached_property
    def counts(self) -> tuple[int, int]:
        affordable = _WORK // self.objective.work_for(self.n_columns)
        most = int(np.clip(affordable, FEWEST_STARTS, _MOST_STARTS))
        return min(FIRST_WAVE, most), most

    def fresh(self, numbers: np.ndarray) -> list[Start]:
        blank = self.objective.start(None)
        return [(k, n, blank) for k, n in zip(fresh_kinds(numbers), numbers.tolist(), strict=True)]

    def near(self, numbers: np.ndarray, solutions: Sequence[Params]) -> list[Start]:
        skewed = self.objective.family._skewing is not None
        kinds = skew_kinds(numbers) if skewed else np.full(len(numbers), Kind.SHAKEN)
        return list(zip(kinds, numbers.tolist(), map(self.adopted, solutions), strict=True))

    def adopted(self, params: Params) -> Params:
        family, settings = self.objective.family, self.objective.settings
        if type(params.family) is type(family) and "skewness" not in settings.fixed:
            return params
        theirs, values = params.family._values(), {}
        for name, domain in settings.free(family).items():
            value = theirs.get(name, np.full_like(getattr(family, name), domain.normal))
            values[name] = np.maximum(value, getattr(domain, "lower", -np.inf))
        return replace(params, family=family._with(values))

    def draws(self, numbers: list[int]) -> np.ndarray:
        """They do not depend on the padding."""
        p, q, likelihood = self.n_columns, self.n_factors, self.objective
        size = n_draws(p, max(q, min(padded_width(q), p - 1)))
        uniform = np.array([self.generator(number).random(size) for number in numbers])
        return padded_draws(uniform, p, (likelihood.problem.floor.shape[1], likelihood.width))

    def invites_more(self, params: Params) -> bool:
        return bool(on_floor(params.uniquenesses, self.floor).any())

    def last(self, best: Maximum) -> list[Start]:
        """Close skew maxima differ in which columns are on the floor, and some have tiny basins.

        So from each of the best few, the columns that are nearest the floor are put on it in turn.
        """
        close = best.distinct(_CLOSE_MAXIMUM)[:_CLOSE_BASES]
        starts: list[Start] = []
        for base in close if len(close) > 1 and self.objective.lingers else ():
            own = base.uniquenesses
            order = np.argsort(own[: self.n_columns])
            for column in order[~on_floor(own[order], self.floor)][: self.counts[1] // _LAST_SHARE]:
                lowered = np.where(np.arange(len(own)) == column, self.floor, own)
                starts.append((Kind.GIVEN, 0, replace(base, uniquenesses=lowered)))
        return starts


def _cases(datasets: Sequence[Dataset], counts: Sequence[int], nested: Sequence[_Cases]) -> _Cases:
    """By data set and factor count. `nested` holds the solved ones of smaller families."""
    cases = {
        (d, q): Maximum(data.n_obs, np.array([d, q]), [other[d, q] for other in nested])
        for d, data in enumerate(datasets)
        for q in counts
    }
    for d, (fewer, more) in product(range(len(datasets)), pairwise(counts)):
        small, large = cases[d, fewer], cases[d, more]
        small.beyond, large.within = [large], [small, *large.within]
    return cases


def _penalize(
    cases: _Cases, datasets: Sequence[Dataset], family: Family, counts: Sequence[int], columns: int
) -> None:
    """Give each case its ridge, padded to so many columns."""
    for d, data in enumerate(datasets):
        for q, ridge in zip(counts, ridges(data, family, counts), strict=True):
            cases[d, q].case = (d, q, np.pad(ridge, ((0, 0), (0, columns - ridge.shape[1]))))


def placed(stack: Problem, mesh: Mesh | None) -> tuple[Problem, Layout]:
    """A mesh divides the rows of a data set that is large enough for blocks, or else the lanes."""
    rows, layout = stack.rows, Layout.suiting(mesh)
    shardings: Any = None if mesh is None else NamedSharding(mesh, PartitionSpec())
    if mesh is not None and rows.block is not None:
        n, spare = rows.weights.shape[1], -rows.weights.shape[1] % mesh.size
        whole, split = shardings, NamedSharding(mesh, PartitionSpec(None, mesh.axis_names))
        stack = replace(stack, rows=replace(rows, block=None))
        by_row = Problem(
            jax.tree.map(lambda leaf: leaf.shape[1] == n, stack.rows), False, False, False
        )
        shardings = jax.tree.map(lambda flag: split if flag else whole, by_row)
        if spare:
            widths = [(0, 0), (0, spare), (0, 0)]
            stack = jax.tree.map(
                lambda x, flag: np.pad(x, widths[: x.ndim]) if flag else x, stack, by_row
            )
        layout = Layout.suiting(mesh, divides_rows=True)
    with on_host():
        return jax.device_put(stack, shardings), layout


def fit_all(
    datasets: Sequence[Dataset],
    families: Sequence[Family],
    factor_counts: Sequence[int],
    options: Options,
    mesh: Mesh | None = None,
    tick: Callable[[], None] = lambda: None,
    init: FactorModel | None = None,
    keep_rivals: bool = False,
) -> Iterator[tuple[tuple[int, str, int], Found]]:
    """Yield each solution, keyed by its data set, family and factor count, as it is found.

    `init` is a first start in standard units, for a single family. With `keep_rivals` a key is
    yielded for each start that did not end on a spike, highest first.
    """
    if options.estimator != "ml":
        yield from extract_all(datasets, factor_counts, options, tick)
        return
    p, normal = datasets[0].values.shape[1], all(one._gram_suffices for one in families)
    counts = sorted(factor_counts)
    n_lanes = len(counts) * (options.n_starts or FIRST_WAVE)
    columns, width = padded_shape(datasets, counts[-1], n_lanes, normal)
    if init is not None:
        init = with_columns(padded_model(init, width), columns or p)
    # Nested families come first, so that their solutions can start the others.
    families = sorted(families, key=lambda family: (not family._gram_suffices, len(family._nests)))
    for members, slots in groups(datasets, normal):
        group = [datasets[index] for index in members]
        stacks: dict[bool, tuple[Problem, Layout]] = {}
        solved: dict[str, _Cases] = {}
        for family in families:
            compress = family._gram_suffices
            padded = _padded_family(family, options.fixed, width)
            nested = [solved[name] for name in family._nests if name in solved]
            start = None if init is None else _direct.quick(init)
            if compress not in stacks:
                with one_blas_thread():
                    packed = pack(group, slots, options.floor, compress, columns)
                stacks = {compress: placed(packed, mesh)}
            stack, layout = stacks[compress]
            if compress and slots > 1:
                layout = replace(layout, in_turn=QUICK_LANES)
            likelihood = FactorLikelihood(stack, padded, width, options.settings(family))
            starts = FactorStarts(likelihood, options.seed, p, counts[-1], options.floor)
            cells = solved[family.name] = _cases(group, counts, nested)
            if options.penalize_uniquenesses:
                with one_blas_thread():
                    _penalize(cells, group, family, counts, columns or p)
            for cell in cells.values() if keep_rivals or likelihood.lingers else ():
                cell.ends = []
            maximize(
                likelihood,
                options,
                [*cells.values()],
                starts=starts,
                init=start,
                layout=layout,
                tick=tick,
            )
            for q in counts:
                ends = [(slot, cells[slot, q]) for slot in range(len(group))]
                if keep_rivals:
                    ends = [(slot, end) for slot, cell in ends for end in _rivals(cell)]
                own = [group[slot] for slot, _ in ends]
                reports = _report([end for _, end in ends], own, options) if ends else ()
                for (slot, _), found in zip(ends, reports, strict=True):
                    yield (members[slot], family.name, q), found
