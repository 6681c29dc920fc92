"""The coverage of the intervals, and the cost of a large model's errors. `-s` shows the figures."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxfa
from jaxfa.core import FactorModel
from jaxfa.families import Normal, SkewT, StudentT
from tests import dense

pytestmark = [pytest.mark.slow, pytest.mark.timeout(3600)]

PATTERN = np.array(
    [
        [0.8, 0.75, 0.7, 0.65, 0.6, 0.0, 0.1, 0.0, 0.2],
        [0.0, 0.1, 0.0, 0.15, 0.0, 0.75, 0.7, 0.65, 0.5],
    ]
).T
LOADINGS = PATTERN @ np.linalg.cholesky([[1, 0.3], [0.3, 1]])
FAMILIES = [Normal(), StudentT(df=5.0), SkewT(skewness=np.array([1.5, 1.0]), df=5.0)]

LARGE_MODEL = """
import json, time
import numpy as np
import jaxfa
from tests.memory import peak_bytes

rng = np.random.default_rng(0)
loadings = 0.7 * np.eye(10)[np.arange(135) % 10] + 0.1 * rng.normal(size=(135, 10))
values = rng.normal(size=(4000, 10)) @ loadings.T + 0.7 * rng.normal(size=(4000, 135))
values /= np.sqrt(rng.chisquare(5, (4000, 1)) / 5)
fit = jaxfa.fit(values, 10, "t", n_starts=1).rotate("geomin").standardized()
start = time.perf_counter()
errors = fit.standard_errors().loadings.to_numpy()
seconds = time.perf_counter() - start
peak = peak_bytes()
print(json.dumps({"seconds": seconds, "peak": peak, "range": [errors.min(), errors.max()]}))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the unit of peak memory depends on the system")
def test_a_large_model_gets_its_errors_within_4_gb():
    command, root = [sys.executable, "-c", LARGE_MODEL], Path(__file__).parents[2]
    figures = json.loads(subprocess.check_output(command, cwd=root))
    print(figures)
    assert figures["peak"] < 4e9
    assert 0.003 < figures["range"][0] < figures["range"][1] < 0.03


@pytest.mark.filterwarnings("ignore::jaxfa.FitWarning")
@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)
def test_95_per_cent_intervals_cover_the_rotated_loadings(family):
    model = FactorModel(np.zeros(9), LOADINGS, 1 - (LOADINGS**2).sum(axis=1), family)
    truth = np.asarray(jaxfa.rotation.rotate(LOADINGS, "quartimin").loadings)
    rng = np.random.default_rng(0)
    datasets = [dense.sample(model, rng, 500) for _ in range(1000)]
    fits, covered = jaxfa.fit_many(datasets, 2, family.name, n_starts=2), []
    for fit in fits:
        shown = fit.rotate("quartimin", n_starts=4).standardized()
        estimate, errors = shown.loadings.to_numpy(), shown.standard_errors().loadings.to_numpy()
        order = np.abs(truth.T @ estimate).argmax(axis=1)
        # An interval that is NaN counts as a miss.
        covered.append(np.abs(estimate[:, order] - truth) <= 1.959964 * errors[:, order])
    shares = np.mean(covered, axis=0)
    print(family.name, shares.mean(), shares.min(), shares.max(), fits.table["converged"].sum())
    assert 0.93 < shares.mean() < 0.97
