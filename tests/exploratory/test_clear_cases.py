"""A large batch gives its clear tables four starts, and must lose no maximum by it."""

import numpy as np
import pytest

import jaxfa
from jaxfa.exploratory import _stacks

pytestmark = pytest.mark.filterwarnings("ignore::jaxfa.FitWarning")


def awkward_table(rng, p, q):
    """With too few or too many factors, weak or uneven ones, doublets, heavy tails or few rows."""
    true = max(1, q + rng.choice([-1, 0, 0, 0, 0, 1, 2]))
    n, clusters = int(np.exp(rng.uniform(np.log(p + 8), np.log(1999)))), np.eye(true)
    even, dense = clusters[np.arange(p) % true], rng.normal(size=(p, true))
    loadings = [
        dense * rng.uniform(0.2, 1.5, true),
        dense * (rng.random((p, true)) < 0.4) * 2,
        dense * np.exp(rng.normal(size=(p, 1))),
        even * rng.uniform(0.6, 1.5, (p, 1)),
        even @ np.linalg.cholesky((clusters + 1) / 2) * rng.uniform(0.8, 2.5, (p, 1)),
        clusters[rng.integers(true, size=p)] * rng.uniform(0.5, 3, (p, 1)),
    ][rng.integers(6)]
    values = rng.normal(size=(n, true)) @ loadings.T + rng.normal(size=(n, p))
    for _ in range(rng.choice(3, p=[0.7, 0.15, 0.15])):
        values[:, rng.choice(p, 2, replace=False)] += rng.normal(size=(n, 1)) * rng.uniform(0.3, 3)
    return values / np.sqrt(rng.chisquare(3, (n, 1)) / 3) if rng.random() < 0.25 else values


def test_only_clear_tables_stop_early_and_all_reach_the_same_maximum(monkeypatch):
    rng = np.random.default_rng(0)
    tables = [awkward_table(rng, 7, 2) for _ in range(60)]
    usual = jaxfa.fit_many(tables, 2)
    monkeypatch.setattr(_stacks, "_LARGE_BATCH", 1)
    fits = jaxfa.fit_many(tables, 2)
    early = [fit for fit in fits if fit.n_starts == 4]
    assert 5 < len(early) < 30
    assert min(fit.n_starts for fit in usual) == 16
    for fit, other in zip(fits, usual, strict=True):
        assert fit.loglik == pytest.approx(other.loglik, abs=1e-5)
        assert fit.n_starts in (4, other.n_starts)
    for fit in early:
        assert fit.starts_at_best == 4
        assert fit.standardized().uniquenesses.min() > 0.05
        assert fit.fit_indices()["p_value"] > 1e-3
    assert {fit.n_starts for fit in jaxfa.fit_many(tables, 2, n_starts=6)} == {6}


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_how_often_a_table_that_stops_early_has_a_higher_maximum():
    rng, gains = np.random.default_rng(1), []
    for p, q in [(5, 1), (7, 2), (10, 2), (12, 3)]:
        tables = [awkward_table(rng, p, q) for _ in range(1000)]
        fits = jaxfa.fit_many(tables, q)
        early = [at for at, fit in enumerate(fits) if fit.n_starts == 4]
        thorough = jaxfa.fit_many([tables[at] for at in early], q, n_starts=64)
        gains += [fit.loglik - fits[at].loglik for at, fit in zip(early, thorough, strict=True)]
    missed = int((np.array(gains) > 0.01).sum())
    print(f"\n{len(gains)} stopped early, and {missed} missed; the most by {max(gains):.2g}")
    assert len(gains) > 500
    assert missed <= len(gains) / 1000
