"""The peers that run in Python."""

import warnings

import numpy as np
from threadpoolctl import threadpool_limits

from bench import data, papers
from bench.measure import Work


def sklearn_bfi() -> Work:
    """Its exact SVD, on 26 rows with the data's covariance, which spares it the rows' cost."""
    from sklearn.decomposition import FactorAnalysis

    values = data.bfi()
    (n, p), rng = values.shape, np.random.default_rng(0)
    basis = np.linalg.qr(np.column_stack([np.ones(p + 1), np.eye(p + 1, p)]))[0][:, 1:]
    rows = basis @ np.linalg.cholesky(np.cov(values.T, bias=True)).T * np.sqrt(p + 1)

    def fitted(q: int) -> float:
        start = values.var(0) * rng.uniform(0.05, 0.95, p)
        options = {
            "svd_method": "lapack",
            "tol": 1e-2 * len(rows) / n,
            "noise_variance_init": start,
        }
        return FactorAnalysis(q, **options).fit(rows).loglike_[-1] * n / len(rows)

    return lambda: [max(fitted(q) for _ in range(10)) for q in range(1, 11)]


def statsmodels_bfi() -> Work:
    from statsmodels.multivariate.factor import Factor

    warnings.simplefilter("ignore")  # Importing it turns its own warnings back on.
    values = data.bfi()
    (n, p), correlations = values.shape, np.corrcoef(values.T)

    def fitted(q: int) -> float:
        result = Factor(corr=correlations, n_factor=q, method="ml", nobs=n).fit(maxiter=1000)
        scale = result.loadings @ result.loadings.T + np.diag(result.uniqueness)
        misfit = np.linalg.slogdet(scale)[1] + np.trace(np.linalg.solve(scale, correlations))
        return -n / 2 * (p * np.log(2 * np.pi) + np.log(values.var(0)).sum() + misfit)

    # Each of its fits starts from random loadings of its own.
    return lambda: [max(fitted(q) for _ in range(10)) for q in range(1, 11)]


def sklearn_wide() -> Work:
    """On one BLAS thread: a second does not help so thin an SVD, and at times halves its speed."""
    from sklearn.decomposition import FactorAnalysis

    threadpool_limits(1)
    values = data.nci60()
    return lambda: [FactorAnalysis(5, svd_method="lapack").fit(values).loglike_[-1]]


def ecme_athletes() -> Work:
    values, rng = data.athletes(), np.random.default_rng(0)

    def best(q: int) -> float:
        starts = [papers.start(values, q, rng if number else None) for number in range(10)]
        return max(papers.t_ecme(values, *start) for start in starts)

    return lambda: [best(q) for q in range(1, 7)]


def ecm_bootstrap(count: int) -> Work:
    """The first of jaxfa's replicates, each from the principal components."""
    values = data.athletes()
    tables = [np.repeat(values, row, axis=0) for row in data.resampled_counts(values, count)]
    start = papers.start(values, 4, None)
    return lambda: [papers.skew_t_ecm(table, *start, np.ones(4)) for table in tables]


def step_products(n: int) -> Work:
    """The scores, the fitted values and the weighted scatter matrix."""
    values, rng = data.simulated_t(n, 50), np.random.default_rng(0)
    slopes, weighted, fitted = rng.normal(size=(50, 5)), values.copy(), np.empty_like(values)

    def work() -> list[float]:
        np.matmul(values @ slopes, slopes.T, out=fitted)
        weighted.T @ values
        return []

    return work
