"""Sweep whichever sampler a target needs: chains side by side, in chunks that share a program.

A sampler is a module of two pure functions. `sizes(target, rows)` lists the noise of a sweep, and
`step(target, rows, params, noise)` gives the next parameters and a report on the rows. Every latent
variable is drawn afresh, so the parameters are the whole state.
"""

from dataclasses import replace
from functools import partial
from types import ModuleType

import jax
import numpy as np
from jax import Array

from jaxfa._numerics import (
    AnyArray,
    accelerator_bytes,
    on_host,
    padded_columns,
    padded_rows,
    program,
    stacked,
    take,
    workers,
)
from jaxfa.bayes._costs import Advance, Plan, sweep_operations
from jaxfa.bayes._gibbs import expansion, invariant, outliers, standard, triangular
from jaxfa.bayes._gibbs.outliers import add_report, empty_totals
from jaxfa.bayes._gibbs.rows import (
    Rows,
    can_pad_columns,
    library_of,
    padded,
    read_rows,
    silenced,
    trimmed,
    widened,
    without_rows,
)
from jaxfa.bayes._gibbs.variates import Noise, draw_noise
from jaxfa.bayes._targets import Draw, Target

_SAMPLERS: dict[str, ModuleType] = {
    "standard": standard,
    "outliers": outliers,
    "invariant": invariant,
    "triangular": triangular,
}
GIBBS_FAMILIES = ("normal", "t")


def check_gibbs(family: str) -> None:
    if family not in GIBBS_FAMILIES:
        raise ValueError(f"The {family} family has no Gibbs sampler. Use method='nuts' or 'svi'.")


def read_start(target: Target, params: Draw, chains: tuple[int, ...] = ()) -> Draw:
    """The parameters that a sweep draws, in the dtype of the data."""
    for name, shape in target.shapes.items():
        if name not in params or np.shape(params[name]) != (*chains, *shape):
            raise ValueError(f"The starting values need {name!r}, of shape {(*chains, *shape)}.")
    dtype = jax.dtypes.canonicalize_dtype(target.values.dtype)
    return {name: library_of(target.values).asarray(params[name], dtype) for name in target.shapes}


def noise_for(target: Target, rows: Rows, key: Array) -> Noise:
    sizes = _SAMPLERS[target.name].sizes(target, rows)
    return silenced(draw_noise(key, sizes, rows.values.dtype), rows)


def sweep(target: Target, rows: Rows, params: Draw, key: Array) -> tuple[Draw, Draw]:
    return _SAMPLERS[target.name].step(target, rows, params, noise_for(target, rows, key))


# A chunk's noise is drawn at once. It has at most this many sweeps, which is enough to hide the
# cost of a call, and covers at most this many cells of data, which bounds its memory.
MAX_SWEEPS = 128
MAX_CELLS = 2**19
# An interrupt waits for the chunk in hand, and so many multiplications take about a second.
MAX_OPERATIONS = 2**30
# About so many leaps cost as much as the rest of a sweep.
_LEAPS_A_SWEEP = 4
# A long run keeps its exact shape: one of about four times the default number of sweeps, over all
# chains, or one so costly that padding would take longer than compiling.
LONG_SWEEPS = 2**15
LONG_OPERATIONS = 8 * MAX_OPERATIONS


@program("n_chains")
def _chunk(
    target: Target,
    rows: Rows,
    state: tuple[Draw, Draw],
    seed: int,
    sweeps: tuple[int, AnyArray],
    chains: AnyArray,
    n_chains: int,
) -> tuple[tuple[Draw, Draw], Draw]:
    """Advance some of the chains, each with the noise that it would get among all of them.

    `sweeps` has the number of the first, and says of each whether it counts in the totals.
    """
    (first, kept), key = sweeps, jax.random.key(seed)
    step = jax.vmap(partial(_SAMPLERS[target.name].step, target, rows))
    keys = jax.random.split(jax.random.fold_in(key, first), (len(kept), n_chains))[:, chains]
    noise = jax.vmap(jax.vmap(partial(noise_for, target, rows)))(keys)

    def advance(state: tuple[Draw, Draw], given: tuple[Draw, Array]) -> tuple[tuple, Draw]:
        params, report = step(state[0], given[0])
        return (params, add_report(state[1], report, given[1])), params

    return jax.lax.scan(advance, state, (noise, kept))


def _teams(n_chains: int) -> np.ndarray:
    """The chains of each core. The teams are of one size, so that they share a program."""
    cores = 1 if accelerator_bytes() else workers()[1]
    count = max(k for k in range(1, cores + 1) if n_chains % k == 0)
    return np.arange(n_chains).reshape(count, -1)


def _shared_shape(target: Target, rows: Rows, n_sweeps: int) -> tuple[int, int] | None:
    """The shape to pad the rows to, if any."""
    (held, p), others = rows.values.shape, rows.design.shape[1] + target.n_factors
    long = n_sweeps >= LONG_SWEEPS or n_sweeps * sweep_operations(target, held) > LONG_OPERATIONS
    # The shape tells a sweep whether there are enough rows for its expansion.
    if long or held * p > MAX_CELLS or held < p + others:
        return None
    width = padded_columns(p) if can_pad_columns(target) else p
    return width + others if rows.folded else max(padded_rows(held), width + others), width


def run_gibbs(target: Target, inits: Draw, plan: Plan, advance: Advance) -> Draw:
    """Make the plan's sweeps from `inits`, which have a leading axis of chains.

    Returns:
        Each parameter's draws, (chains, n_draws, ...). The outliers model adds each chain's
        "outlier_probability", (chains, n), and each row's mean "shift" if it has one, (n, p).
    """
    (n, p), chains, total = target.values.shape, plan.n_chains, plan.n_steps
    n_warmup, n_draws, thin = plan.n_warmup, plan.n_draws, plan.thin
    with on_host():
        params, rows = read_start(target, inits, (chains,)), read_rows(target)
        rows = replace(rows, leaps=expansion.leaps_needed(target, params))
        if shared := _shared_shape(target, rows, chains * total):
            rows = padded(rows, shared)
        shape = rows.values.shape
        model = without_rows(target, shape[1] - p)
        model, rows = jax.device_put((model, rows))
    teams, operations = _teams(chains), sweep_operations(model, shape[0])
    operations *= 1 + int(rows.leaps or 0) // _LEAPS_A_SWEEP
    affordable = min(MAX_CELLS // rows.values.size, MAX_OPERATIONS // operations)
    length = int(np.clip(affordable // chains, 1, MAX_SWEEPS))
    totals = empty_totals(teams.shape[1], *shape) if target.name == "outliers" else {}
    states = [(take(widened(params, shape[1] - p), team), totals) for team in teams]
    draws = {name: np.empty((chains, n_draws, *x.shape[1:])) for name, x in params.items()}

    def run_team(first: int, team: np.ndarray, state: tuple[Draw, Draw]) -> tuple[Draw, Draw]:
        index, phase = np.divmod(first + np.arange(length) - n_warmup, thin)
        kept = (index >= 0) & (index < n_draws) & (phase == thin - 1)
        state, chunk = _chunk(model, rows, state, plan.seed, (first, kept), team, chains)
        for name, values in trimmed(target, chunk).items():
            draws[name][team[:, None], index[kept]] = values[kept].swapaxes(0, 1)
        return state

    for first in range(0, total, length):
        states = list(workers()[0].map(partial(run_team, first), teams, states))
        advance(min(length, total - first))

    if totals:
        totals = stacked([state[1] for state in states])
        draws["outlier_probability"] = np.concatenate(totals["probability"])[:, -n:] / n_draws
        draws["shift"] = totals["shift"].sum(0)[-n:, :p] / totals["weight"].sum(0)[-n:, None]
    return draws
