"""What can be checked of the GPU programs without a GPU: that they lower, and how."""

import re

import jax
import numpy as np
import pytest

from jaxfa import core
from jaxfa._data.dataset import Dataset
from jaxfa._inference.autodiff import derivatives_along
from jaxfa._numerics import inverse_cholesky
from jaxfa._numerics.host import full_precision
from jaxfa._search.lanes import Lanes, Layout, advance_lanes
from jaxfa.core._likelihood import FactorLikelihood
from jaxfa.core._model import to_params
from jaxfa.core._starts import blank_params, n_draws
from jaxfa.exploratory import _packing as packing
from jaxfa.families import StudentT
from tests.simulate import LOADINGS, UNIQUENESSES, simulate

Y = simulate(df=5, missing=0.1).to_numpy()
DATA = Dataset(Y, np.ones((120, 1)), np.ones(120))
MODEL = core.FactorModel(np.zeros(7), LOADINGS, UNIQUENESSES, StudentT(np.float64(5)))


def solver(y):
    return core.solve(y, 2, "t", n_starts=2, missing=True).model.loadings.sum()


def batch(stack):
    blank = jax.tree.map(lambda leaf: np.stack([leaf] * 4), blank_params(MODEL.family, 1, 7, 2))
    ones = np.ones(4, int)
    lanes = Lanes(np.array([[0, 1]] * 4), blank, ones, np.zeros((4, n_draws(7, 2))), ones)
    run = full_precision(advance_lanes.__wrapped__)
    return run(FactorLikelihood(stack, MODEL.family, 2), lanes, 1e-10, Layout(together=True), False)


def hessian(problem):
    run = full_precision(derivatives_along.__wrapped__)
    return run(FactorLikelihood(problem, MODEL.family, 2), to_params(MODEL), np.arange(4))


PROGRAMS = {
    "solver and gradient": (jax.value_and_grad(solver), Y.astype(np.float32)),
    "batch": (batch, packing.pack([DATA], 2, 1e-6, False)),
    "hessian": (hessian, packing.single_problem(DATA, 2, 1e-6, False)),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_it_lowers_for_cuda_with_no_host_traffic_and_exact_products(name, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    function, argument = PROGRAMS[name]
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(argument)
    text = exported.mlir_module()
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)|pinned_host", text)
    targets = set(re.findall(r"custom_call @([\w$.]+)", text))
    assert targets
    assert all(target.startswith("cu") for target in targets), targets
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("HIGHEST" in product for product in products)


def test_a_batch_of_large_matrices_is_factorised_in_one_call_except_on_a_cpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    matrices = np.eye(20) + np.arange(1.0, 4)[:, None, None]
    roots = jax.jit(jax.vmap(inverse_cholesky))
    cuda, cpu = (
        jax.export.export(roots, platforms=[name])(matrices).mlir_module()
        for name in ("cuda", "cpu")
    )
    assert "stablehlo.while" not in cuda
    assert "lapack" not in cpu
    expected = np.linalg.inv(np.linalg.cholesky(matrices))
    np.testing.assert_allclose(roots(matrices), expected, atol=1e-12)


@pytest.mark.slow
def test_a_compiled_fit_transfers_nothing():
    y = jax.device_put(simulate().to_numpy())
    fit = jax.jit(lambda rows: core.solve(rows, 2, n_starts=1, missing=False)).lower(y).compile()
    with jax.transfer_guard("disallow"):
        solution = jax.block_until_ready(fit(y))
    assert solution.converged
