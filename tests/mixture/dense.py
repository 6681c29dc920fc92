"""A mixture's density from SciPy's dense ones, and simulated clusters."""

import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import jaxfa


def quietly(function, *args, **options):
    with warnings.catch_warnings(action="ignore", category=jaxfa.FitWarning):
        return function(*args, **options)


def _skew_normal(rows, seen, mean, loadings, psi, skewness):
    """Azzalini's, from factors that are skew-normal with mean zero and unit covariance."""
    delta = skewness / np.sqrt(1 + skewness @ skewness)
    values, vectors = np.linalg.eigh(np.eye(len(delta)) - 2 / np.pi * np.outer(delta, delta))
    slopes = (loadings @ (vectors / np.sqrt(values)) @ vectors.T)[seen]
    pull, scale = slopes @ delta, slopes @ slopes.T + np.diag(psi[seen])
    centred, solved = rows - mean[seen] + pull * np.sqrt(2 / np.pi), np.linalg.solve(scale, pull)
    slant = centred @ solved / np.sqrt(1 - pull @ solved)
    return (
        np.log(2) + stats.multivariate_normal.logpdf(centred, cov=scale) + stats.norm.logcdf(slant)
    )


def _log_density(rows, seen, mean, loadings, psi, own):
    if "skewness" in own:
        return _skew_normal(rows, seen, mean, loadings, psi, own["skewness"])
    centre, scale = mean[seen], (loadings @ loadings.T + np.diag(psi))[np.ix_(seen, seen)]
    if "df" in own:
        return stats.multivariate_t.logpdf(rows, centre, scale, own["df"])
    plain = stats.multivariate_normal.logpdf(rows, centre, scale)
    if not own:
        return plain
    wide = stats.multivariate_normal.logpdf(rows, centre, own["inflation"] * scale)
    return np.logaddexp(
        plain + np.log1p(-own["contamination"]), wide + np.log(own["contamination"])
    )


def joint(model, data):
    """(n, g): the log of each proportion times each component's density."""
    values = np.asarray(data, float)
    result, observed = np.zeros((len(values), len(model.proportions))), ~np.isnan(values)
    for seen in np.unique(observed[observed.any(1)], axis=0):
        rows = (observed == seen).all(1)
        for k, part in enumerate(zip(model.means, model.loadings, model.uniquenesses, strict=True)):
            own = {name: value[k] for name, value in model.family._values().items()}
            result[rows, k] = _log_density(values[rows][:, seen], seen, *part, own)
    return result + np.log(model.proportions)


def log_densities(model, data):
    return special.logsumexp(joint(model, data), axis=1)


def clusters(sizes=(70, 50), p=6, q=1, apart=1.5, df=None, missing=0.0, seed=0):
    """A table in unlike units, and each row's cluster."""
    rng, blocks = np.random.default_rng(seed), []
    for size in sizes:
        loadings = rng.normal(size=(q, p)) / 3 + (np.arange(p) % q == np.arange(q)[:, None])
        block = rng.normal(size=(size, q)) @ loadings + 0.6 * rng.normal(size=(size, p))
        spread = 1 if df is None else np.sqrt(df / rng.chisquare(df, (size, 1)))
        blocks.append(block * spread + apart * rng.normal(size=p))
    values = np.vstack(blocks) * np.linspace(1, 2, p)
    values[rng.random(values.shape) < missing] = np.nan
    table = pd.DataFrame(values, columns=[f"v{j}" for j in range(p)])
    return table, np.repeat(np.arange(len(sizes)), sizes)


def free_coordinates(fit):
    """The number of a fit's free parameters, and the model after a change in them.

    Each is scaled to about one. Turning the factors counts, although it changes nothing.
    """
    at, (g, p, q), letters = fit.model, fit.model.loadings.shape, fit.model_name.split("+")[0]
    spread = np.sqrt((at.loadings**2).sum(2) + at.uniquenesses).mean(0)
    sizes = {"C": (1, 1, 1), "U": (g, g, p)}
    shapes = {"logits": (g,), "psi": (sizes[letters[1]][1], 1 if letters[2] == "C" else p)}
    if letters == "MCFA":
        shapes |= {"loadings": (p, q), "means": (g, q), "roots": (g, q, q)}
        common, centres = fit.common_loadings.to_numpy(), fit.factor_means.to_numpy()
        roots = np.linalg.pinv(common) @ at.loadings
    else:
        shapes |= {"loadings": (sizes[letters[0]][0], p, q), "means": (g, p)}
    own = {
        name: x for name, x in at.family._values().items() if name not in fit._state.options.fixed
    }
    shapes |= {name: (1,) if name in fit.shared else x.shape for name, x in own.items()}
    ends = np.cumsum([np.prod(shape) for shape in shapes.values()])

    def moved(vector):
        pieces = zip(shapes.items(), np.split(vector, ends[:-1]), strict=True)
        x = {name: piece.reshape(shape) for (name, shape), piece in pieces}
        turn = spread[:, None] * x["loadings"]
        if letters == "MCFA":
            means = (centres + x["means"]) @ (common + turn).T
            loadings = (common + turn) @ (roots + x["roots"])
        else:
            means, loadings = at.means + spread * x["means"], at.loadings + turn
        return jaxfa.core.MixtureModel(
            special.softmax(np.log(at.proportions) + x["logits"]),
            means,
            loadings,
            at.uniquenesses * np.exp(x["psi"]),
            at.family._with({name: value * np.exp(x[name]) for name, value in own.items()}),
        )

    return ends[-1], moved


def slopes(function, size, step=1e-5):
    """By central differences, on the first axis."""
    return np.array([(function(x) - function(-x)) / (2 * step) for x in step * np.eye(size)])


def row_gradients(fit, data):
    size, moved = free_coordinates(fit)
    return slopes(lambda x: log_densities(moved(x), data), size).T
