"""jaxfa's side of each benchmark."""

from typing import Any

import jax
import numpy as np

import jaxfa
from bench import data
from bench.measure import Work
from jaxfa._data.dataset import Dataset
from jaxfa._numerics import one_blas_thread
from jaxfa._search.lanes import Lanes, Layout, advance_lanes
from jaxfa.core._likelihood import FactorLikelihood
from jaxfa.core._problem import Params
from jaxfa.core._starts import Kind, n_draws
from jaxfa.exploratory import _packing as packing
from jaxfa.families import StudentT


def normal_bfi() -> Work:
    values = data.bfi()
    return lambda: list(jaxfa.select(values, range(1, 11), n_starts=10).table["loglik"])


def normal_athletes() -> Work:
    values = data.athletes()
    return lambda: list(jaxfa.select(values, range(1, 7), n_starts=10).table["loglik"])


def gibbs_bfi(chains: int) -> Work:
    """The whole call, with its starting values, warm-up, alignment and diagnostics."""
    values, sizes = data.bfi(), {"n_chains": chains, "n_warmup": 300, "n_draws": 500, "thin": 8}
    return lambda: np.ravel(jaxfa.bayes.sample(values, 5, **sizes).draws["uniquenesses"])


def t_athletes() -> Work:
    values = data.athletes()
    return lambda: list(jaxfa.select(values, range(1, 7), "t", n_starts=10).table["loglik"])


def _bootstrap(fit: jaxfa.FactorFit | jaxfa.ConfirmatoryFit, count: int) -> Work:
    """The refits with their alignment and summary, which the peers leave out."""
    return lambda: list(fit.standard_errors("bootstrap", n_boot=count)._uncertainty.logliks)


def bootstrap_bfi() -> Work:
    return _bootstrap(jaxfa.fit(data.bfi(), 5, n_starts=1), 1000)


def bootstrap_athletes() -> Work:
    return _bootstrap(jaxfa.fit(data.athletes(), 4, "skew_t"), 500)


def rotated_errors(complete: int) -> Work:
    """With lavaan's settings: one start for the fit, and 30 for the rotation."""
    values = data.bfi(bool(complete))

    def work() -> list[float]:
        fit = jaxfa.fit(values, 5, n_starts=1)
        fit.rotate("geomin", epsilon=0.001, n_starts=30).standardized().standard_errors()
        return [fit.loglik]

    return work


def many(n_starts: int) -> Work:
    """With the default starts if `n_starts` is zero. Every fit is read."""
    tables = data.small_tables()
    return lambda: [fit.loglik for fit in jaxfa.fit_many(tables, 2, n_starts=n_starts or None)]


def many_errors() -> Work:
    """With lavaan's settings, as in `rotated_errors`."""
    tables = data.small_tables()

    def work() -> list[float]:
        fits = jaxfa.fit_many(tables, 2, n_starts=1)
        fits.rotate("geomin", epsilon=0.001, n_starts=30).standardized().standard_errors()
        return [fit.loglik for fit in fits]

    return work


def _model(n_factors: int, n_items: int) -> str:
    names = np.arange(1, 1 + n_factors * n_items).reshape(n_factors, n_items).astype(str)
    return "\n".join(f"f{k} =~ x{' + x'.join(own)}" for k, own in enumerate(names))


def cfa_gaps() -> Work:
    values = data.bfi(complete=False)

    def work() -> list[float]:
        fit = jaxfa.cfa(values, _model(5, 5))
        fit.parameters(), fit.fit_indices()
        return [fit.loglik]

    return work


def cfa_bootstrap() -> Work:
    return _bootstrap(jaxfa.cfa(data.bfi(), _model(5, 5)), 1000)


def invariance() -> Work:
    values = data.pupils()
    return lambda: list(jaxfa.invariance(values, _model(3, 3), "x10").table["loglik"])


def _mixture(values: np.ndarray, *arguments: Any, **options: Any) -> Work:
    return lambda: [jaxfa.fit_mixture(values, *arguments, **options).loglik]


def mixture_wines() -> Work:
    return _mixture(data.wines(), 3, 2, "t", "uniquenesses")


def mixture_athletes() -> Work:
    return _mixture(data.all_athletes(), 2, 2)


def mixture_common() -> Work:
    return _mixture(data.wines(), 3, 2, common_factors=True)


def mixture_rows(n: int) -> Work:
    return _mixture(data.simulated_clusters(n), 3, 2, "t")


def wide() -> Work:
    """With scikit-learn's tolerance."""
    values = data.nci60()
    return lambda: [jaxfa.fit(values, 5, n_starts=1, tol=1e-2 / len(values)).loglik]


def t_steps(n: int, count: int) -> Work:
    """This many steps of the compiled loop, on data that it already holds."""
    ones = np.ones(n)
    dataset = Dataset(data.simulated_t(n, 50), ones[:, None], ones)
    with jax.enable_x64(True):
        stack = jax.device_put(packing.pack([dataset], 1, 1e-6, compress=False))
    loadings = np.random.default_rng(0).normal(size=(1, 50, 5)) / 3
    start = Params(np.zeros((1, 1, 50)), loadings, np.ones((1, 50)), StudentT(np.full(1, 5.0)))
    one, uniform = np.ones(1, int), np.zeros((1, n_draws(50, 5)))
    lanes = Lanes(np.array([[0, 5]]), start, Kind.GIVEN * one, uniform, count * one)
    likelihood = FactorLikelihood(stack, StudentT(), 5)

    def work() -> list[float]:
        with one_blas_thread():  # As in every search.
            progress = advance_lanes(likelihood, lanes, 0.0, Layout(), False)
        assert progress.n_steps[0] == count
        return []

    return work


def growing(n: int, p: int, batch: int) -> Work:
    tables = [data.simulated_t(n, p, seed=seed) for seed in range(batch)]
    return lambda: [fit.loglik for fit in jaxfa.fit_many(tables, 5, "t", n_starts=2)]


def polychoric() -> Work:
    values = data.bfi(complete=False)
    return lambda: jaxfa.polychoric(values) and []


def ordinal(confirmatory: int) -> Work:
    """Minus half the weighted sum of squares stands for the log-likelihood."""
    values = data.bfi()

    def work() -> list[float]:
        if confirmatory:
            fit = jaxfa.cfa(values, _model(5, 5), ordered=True)
            fit.parameters()
        else:
            fit = jaxfa.fit(values, 5, ordered=True).rotate("geomin", epsilon=0.001, n_starts=30)
            fit.standard_errors()
        return [-fit.fit_indices(robust=True)["chi_square_unscaled"] / 2]

    return work
