"""Fits to tables of one padded shape, which the tests share."""

import pytest

import jaxfa
from tests.mixture.dense import clusters, quietly


@pytest.fixture(scope="package")
def data():
    """Two clusters that overlap a little."""
    return clusters(q=2, apart=0.9, seed=3)[0].rename(index=lambda row: f"row{row}")


@pytest.fixture(scope="package")
def mix(data):
    return quietly(jaxfa.fit_mixture, data, 2, 2, shared="uniquenesses", n_starts=5)


@pytest.fixture(scope="package")
def common(data):
    return quietly(jaxfa.fit_mixture, data, 2, 2, common_factors=True, n_starts=3)


@pytest.fixture(scope="package")
def gappy():
    return clusters(df=4, missing=0.1, seed=1)[0]


@pytest.fixture(scope="package")
def heavy(gappy):
    return quietly(jaxfa.fit_mixture, gappy, 2, 1, "t", n_starts=3)
