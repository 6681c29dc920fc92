"""Posteriors with modes that no chain crosses, and with uniquenesses that are small."""

import pickle
import warnings
from functools import cache

import jax
import numpy as np
import pytest
from numpyro.infer import MCMC
from scipy import stats
from scipy.special import logsumexp

import jaxfa
from jaxfa import bayes
from jaxfa._numerics import take
from jaxfa.bayes._chains import _allotted
from jaxfa.bayes._diagnostics import mixing
from jaxfa.bayes._evidence.methods import log_evidence
from tests.bayes.test_sampling import assert_agree

SLOW = pytest.mark.slow
ROWS = 300
# Several times the standard error of an evidence, and of a mode's share.
EVIDENCE, SHARE = 0.1, 0.03
# Of a default run's 4,000 draws. Plain sweeps give fewer than 20.
MIXED, LEAST_EFFECTIVE = 1.02, 300


def unequal_blocks(noise=0.3, seed=0):
    """Principal axes find six loose columns, but one factor does better on three close ones."""
    rng = np.random.default_rng(seed)
    common = np.repeat(rng.normal(size=(ROWS, 2)), [6, 3], axis=1)
    return common + rng.normal(size=(ROWS, 9)) * np.repeat([1, noise], [6, 3])


def twin_blocks():
    """Exchanging two blocks only reorders the rows, so each mode has a twin of equal mass."""
    rng = np.random.default_rng(0)
    half = np.repeat(rng.normal(size=(ROWS // 2, 3)), [4, 4, 1], axis=1)
    half += 0.5 * rng.normal(size=half.shape)
    return np.vstack([half, half[:, [4, 5, 6, 7, 0, 1, 2, 3, 8]]])


def precise_columns(q, least, seed=0):
    rng = np.random.default_rng(seed)
    common = rng.normal(size=(ROWS, q)) @ rng.normal(size=(q, 9))
    return common + rng.normal(size=(ROWS, 9)) * np.geomspace(least, 0.5, 9)


def with_gaps(values):
    return np.where(np.random.default_rng(1).random(values.shape) < 0.05, np.nan, values)


def assert_on_the_close_columns(post, values):
    """Three correlations give one factor's loadings in closed form."""
    ab, ac, bc = np.corrcoef(values[:, 6:].T)[np.triu_indices(3, 1)]
    sizes = post.standardized().loadings.abs().to_numpy().ravel()
    np.testing.assert_allclose(sizes[6:], np.sqrt(ab * ac * bc) / [bc, ac, ab], rtol=0, atol=0.01)
    assert sizes[:6].max() < 0.3


@cache
def twins(method="gibbs", model="standard"):
    with pytest.warns(jaxfa.ConvergenceWarning) as caught:
        post = bayes.sample(twin_blocks(), 1, model=model, method=method)
    assert "has 2 modes" in str(caught[0].message)
    return post


def test_the_default_run_finds_the_mode_that_has_the_mass():
    post = bayes.sample(unequal_blocks(), 1)
    assert_on_the_close_columns(post, unequal_blocks())
    # As from NUTS, begun at the maximum. The other mode's is -4245.53.
    assert post.log_evidence().value == pytest.approx(-4023.95, abs=EVIDENCE)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"method": "nuts", "n_chains": 1}, marks=SLOW),
        pytest.param({"method": "svi"}, marks=SLOW),
        pytest.param({"model": "invariant"}, marks=SLOW),
        pytest.param({"model": "outliers"}, marks=SLOW),
        pytest.param({"family": "t"}, marks=SLOW),
        pytest.param({"family": "skew_normal", "method": "svi"}, marks=SLOW),
    ],
    ids=str,
)
def test_a_negligible_mode_is_tried_and_left(options):
    """The maxima are about 30 apart. At 0.44 the t's are 44 apart, too far to be worth a chain."""
    values = unequal_blocks(0.455 if options.get("family") == "t" else 0.44)
    post = bayes.sample(values, 1, **options)
    assert_on_the_close_columns(post, values)
    assert "main mode only" in post.notes[0]


def test_the_prior_can_overrule_the_highest_maximum():
    values = unequal_blocks()
    post = bayes.sample(values, 1, prior={"uniqueness_scale": 40})
    assert jaxfa.fit(values, 1).standardized().loadings.abs().to_numpy()[6:].min() > 0.9
    assert post.standardized().loadings.abs().to_numpy()[6:].max() < 0.3


@pytest.mark.parametrize(
    ("method", "model"),
    [
        ("gibbs", "standard"),
        pytest.param("nuts", "standard", marks=SLOW),
        pytest.param("svi", "standard", marks=SLOW),
        pytest.param("gibbs", "invariant", marks=SLOW),
        pytest.param("gibbs", "outliers", marks=SLOW),
    ],
)
def test_twin_modes_share_the_mass_and_double_the_evidence(method, model):
    post = twins(method, model)
    np.testing.assert_allclose([share for share, _ in post._modes], 0.5, atol=SHARE)
    alone = log_evidence(post._target, take(post._raw, np.s_[:1])).value
    assert post.log_evidence().value - alone == pytest.approx(np.log(2), abs=EVIDENCE)
    if method != "svi":
        on_first = post.draws["uniquenesses"][..., 0] < post.draws["uniquenesses"][..., 4]
        assert on_first.mean() == 0.5


@pytest.mark.slow
def test_chib_sums_the_modes_and_a_copy_keeps_them():
    post = pickle.loads(pickle.dumps(twins()))
    assert post.log_evidence().value == twins().log_evidence().value
    assert post.log_evidence("chib").value == pytest.approx(post.log_evidence().value, abs=0.2)


@pytest.mark.slow
def test_predictions_weigh_a_mode_that_has_no_chain():
    values = twin_blocks()
    new = np.repeat([[2.0, 0.0, 0.0], [0.0, 2.0, 0.0]], [4, 4, 1], axis=1)
    with pytest.warns(jaxfa.ConvergenceWarning, match="1 factor, fitted to 300 rows: .* 2 modes"):
        found = bayes.predictive_comparison(np.vstack([values, new]), 1, n_test=2, n_chains=1)
    draws = {name: x[:, ::20].reshape(200, 9) for name, x in twins().draws.items()}
    densities = [
        stats.multivariate_normal(mean, np.outer(slopes, slopes) + np.diag(psi)).logpdf(new)
        for mean, slopes, psi in zip(*draws.values(), strict=True)
    ]
    np.testing.assert_allclose(found.by_row[1], logsumexp(densities, 0, 1 / 200), atol=EVIDENCE)


@pytest.mark.slow
def test_a_comparison_names_the_model_that_it_doubts():
    with pytest.warns(jaxfa.ConvergenceWarning) as caught:
        found = bayes.compare(twin_blocks(), 1, model="standard")
    assert all(str(one.message).startswith("Model with 1 factor: ") for one in caught)
    assert found.table["log_evidence"].item() == twins().log_evidence().value
    with warnings.catch_warnings(action="ignore"):
        assert not bayes.sample(twin_blocks(), 1).notes[0].startswith("Model")


def test_chains_are_shared_by_mass():
    assert list(_allotted(np.array([0.02, 0.7, 0.28]), 4)) == [1, 1, 1, 2]
    assert list(_allotted(np.array([0.4, 0.6]), 1)) == [1]


@pytest.mark.parametrize(
    ("q", "least", "gaps", "options"),
    [
        (1, 0.01, False, {}),
        pytest.param(3, 0.03, False, {}, marks=SLOW),
        pytest.param(2, 0.01, True, {"family": "t"}, marks=SLOW),
        pytest.param(2, 0.01, False, {"model": "invariant"}, marks=SLOW),
        pytest.param(2, 0.01, False, {"model": "outliers"}, marks=SLOW),
    ],
)
def test_default_runs_mix_where_uniquenesses_are_small(q, least, gaps, options):
    values = precise_columns(q, least)
    table = bayes.sample(with_gaps(values) if gaps else values, q, **options).summary()
    assert table["r_hat"].max() < MIXED
    assert table["ess"].min() > LEAST_EFFECTIVE


@SLOW
def test_gibbs_agrees_with_nuts_where_uniquenesses_are_small():
    assert_agree(*(bayes.sample(precise_columns(2, 0.03), 2, method=m) for m in ("gibbs", "nuts")))


@SLOW
@pytest.mark.parametrize("values", [unequal_blocks(0.44), precise_columns(1, 0.01)])
def test_the_kernel_starts_in_the_main_mode_and_mixes(values):
    sizes = {"num_warmup": 200, "num_samples": 1000, "num_chains": 4, "progress_bar": False}
    mcmc = MCMC(bayes.gibbs_kernel(values, 1), chain_method=jax.vmap, **sizes)
    mcmc.run(jax.random.key(0))
    draws = jax.device_get(mcmc.get_samples(group_by_chain=True))
    r_hat, ess = mixing(np.concatenate([draws["coefficients"][:, :, 0], draws["uniquenesses"]], 2))
    assert r_hat.max() < MIXED
    assert ess.min() > LEAST_EFFECTIVE
    expected = bayes.sample(values, 1).uniquenesses
    np.testing.assert_allclose(draws["uniquenesses"].mean((0, 1)), expected, rtol=0.05)
