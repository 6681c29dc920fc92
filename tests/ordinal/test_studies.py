"""Simulations with known truth. `pytest -s -m slow tests/ordinal/test_studies.py` prints them."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxfa
from tests.ordinal.cases import answers, table

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxfa.DataWarning")]

PATTERN = np.repeat(np.eye(2), 4, axis=0) * np.tile([0.8, 0.7, 0.6, 0.7], 2)[:, None]
ROOT = np.linalg.cholesky([[1, 0.3], [0.3, 1]])
# Three categories, with most answers at one end: the low end for half of the items.
THRESHOLDS = np.tile([[0.4, 1.2], [-1.2, -0.4]], (4, 1))
TEXT = "f =~ x1 + x2 + x3 + x4; g =~ x5 + x6 + x7 + x8"


def covers(estimates, errors, truth):
    return np.abs(np.asarray(estimates) - truth) < 1.96 * np.asarray(errors)


@pytest.mark.timeout(1200)
@pytest.mark.parametrize(("estimator", "count"), [("wlsmv", 500), ("ulsmv", 500), ("ml", 200)])
def test_intervals_cover_where_the_continuous_fit_is_biased(estimator, count):
    rng, rows, own = np.random.default_rng(0), [], PATTERN != 0
    for _ in range(count):
        data, _ = answers(rng, 600, PATTERN @ ROOT, THRESHOLDS)
        data = data.mask(rng.random(data.shape) < 0.05)
        fit = jaxfa.fit(data, 2, ordered=True, estimator=estimator).rotate("quartimin")
        errors, order = fit.standard_errors(), fit.loadings.iloc[0].abs().to_numpy().argsort()[::-1]
        loadings, spread = (x.loadings.to_numpy()[:, order] for x in (fit, errors))
        confirmed = jaxfa.cfa(data, TEXT, ordered=True, estimator=estimator)
        listed = confirmed.parameters(True).query("op == '=~'")
        rows.append({
            "bias": (loadings - PATTERN)[own].mean(),
            "rotated": covers(loadings, spread, PATTERN).mean(),
            "thresholds": covers(fit.thresholds, errors.thresholds, THRESHOLDS).mean(),
            "confirmatory": covers(listed["estimate"], listed["se"], PATTERN[own]).mean(),
            "rejected": confirmed.lr_test().p_value < 0.05,
        })  # fmt: skip
        if estimator == "wlsmv":
            plain = jaxfa.cfa(data, TEXT).parameters(True).query("op == '=~'")
            rows[-1]["continuous bias"] = (plain["estimate"] - PATTERN[own]).mean()
            rows[-1]["continuous"] = covers(plain["estimate"], plain["se"], PATTERN[own]).mean()
    found = pd.DataFrame(rows).mean()
    print(estimator, found.round(3).to_dict())
    assert abs(found["bias"]) < 0.01
    assert found[["rotated", "thresholds", "confirmatory"]].between(0.93, 0.965).all()
    assert 0.02 < found["rejected"] < 0.09
    if estimator == "wlsmv":
        assert found["continuous bias"] < -0.1
        assert found["continuous"] < 0.5


@pytest.mark.timeout(1200)
def test_intervals_cover_in_a_survey():
    """Clusters share part of their factors, and rows with high factors are drawn more often."""
    rng, rows = np.random.default_rng(0), []
    for _ in range(300):
        cluster = np.repeat(np.arange(150), 10)
        factors = np.sqrt(0.5) * (rng.normal(size=(150, 2))[cluster] + rng.normal(size=(1500, 2)))
        noise = rng.normal(size=(1500, 8)) * np.sqrt(1 - PATTERN.sum(1) ** 2)
        codes = ((factors @ (PATTERN @ ROOT).T + noise)[..., None] > THRESHOLDS).sum(-1)
        chance = np.where(factors[:, 0] > 0, 0.9, 0.35)
        kept = rng.random(1500) < chance
        design = {
            "sample_weight": 1 / chance[kept],
            "weight_kind": "sampling",
            "cluster": cluster[kept],
        }
        fit = jaxfa.cfa(codes[kept], TEXT, ordered=True, **design)
        listed = fit.parameters(True).query("op in ('=~', '|')")
        truth = np.r_[PATTERN.sum(1), THRESHOLDS.ravel()]
        rows.append(
            (covers(listed["estimate"], listed["se"], truth).mean(), fit.lr_test().p_value < 0.05)
        )
    covered, rejected = np.mean(rows, axis=0)
    print(f"survey: covered {covered:.3f}, rejected {rejected:.3f}")
    assert 0.93 < covered < 0.965
    assert 0.015 < rejected < 0.09


_LARGE = """
import numpy as np, jaxfa
from tests.memory import peak_bytes
from tests.ordinal.cases import answers
truth = np.repeat(np.eye(5), 20, axis=0) * 0.7
data, _ = answers(np.random.default_rng(0), 10_000, truth, [-1.3, -0.6, 0, 0.6, 1.3])
fit = jaxfa.fit(data, 5, ordered=True).rotate("geomin")
errors = fit.standard_errors().loadings.to_numpy()
assert 0.003 < errors.min() and errors.max() < 0.02 and fit.lr_test().p_value > 1e-3
print(peak_bytes() / 1e9)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the unit of memory is Linux's")
def test_a_hundred_items_fit_in_four_gigabytes():
    found = subprocess.run(
        [sys.executable, "-c", _LARGE], capture_output=True, text=True, check=True
    )
    print(f"peak {float(found.stdout):.2f} GB")
    assert float(found.stdout) < 4


def test_the_errors_of_a_table_that_is_not_normal_are_too_small():
    data, rng = table()[["N1", "N2"]], np.random.default_rng(0)
    resamples = (data.iloc[rng.integers(len(data), size=len(data))] for _ in range(400))
    spread = np.std([jaxfa.polychoric(x).correlations.iloc[0, 1] for x in resamples], ddof=1)
    assert jaxfa.polychoric(data).standard_errors.iloc[0, 1] == pytest.approx(0.008, abs=5e-4)
    assert spread == pytest.approx(0.011, abs=5e-4)
