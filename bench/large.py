"""Work on large tables. It uses only public names, so that an earlier commit can do it too."""

import pickle
from collections.abc import Callable

import numpy as np

import jaxfa
from bench import data
from bench.measure import Prepared, Work


def _on_copies(fit: jaxfa.FactorFit, use: Callable[[jaxfa.FactorFit], object]) -> Work:
    """A fit keeps what it has derived, so each call gets a copy that has derived nothing."""
    saved = pickle.dumps(fit)

    def work(copy: jaxfa.FactorFit) -> list[float]:
        use(copy)
        return [copy.loglik]

    return Prepared(lambda: pickle.loads(saved), work)


def _with_gaps() -> np.ndarray:
    values = data.simulated_t(30_000, 25)
    return np.where(np.random.default_rng(1).random(values.shape) < 0.1, np.nan, values)


def errors() -> Work:
    fit = jaxfa.fit(data.simulated_t(2000, 150), 5, "t", n_starts=1).rotate("geomin")
    return _on_copies(fit, lambda copy: copy.standard_errors())


def fit_with_gaps() -> Work:
    values = _with_gaps()
    return lambda: [jaxfa.fit(values, 5, "t").loglik]


def summary_with_gaps() -> Work:
    fit = jaxfa.fit(_with_gaps(), 5, "t", n_starts=1)
    return _on_copies(fit, lambda copy: str(copy.summary()))
