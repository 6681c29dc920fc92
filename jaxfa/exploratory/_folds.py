"""Cross-validation."""

from collections.abc import Sequence

import numpy as np
from jax.sharding import Mesh

from jaxfa._data import Sample, min_rows
from jaxfa._messages import ConvergenceWarning, listed, warn, whole_number
from jaxfa._search import Options, progress_bar
from jaxfa.exploratory._packing import single_problem
from jaxfa.exploratory._rowwise import log_densities
from jaxfa.exploratory._search import fit_all, padded_model
from jaxfa.families import Family


def cross_validated(
    sample: Sample,
    n_folds: int,
    families: Sequence[Family],
    counts: Sequence[int],
    options: Options,
    mesh: Mesh | None,
    progress: bool | None,
) -> list[float]:
    """For each model, the sum of the log densities of the rows while they are held out."""
    data = sample.dataset
    n, needed = len(data.weights), min_rows(max(counts), len(sample.covariate_names))
    survey, n_folds = sample.survey, whole_number("n_folds", n_folds, 2)
    count = survey.n_clusters or n
    fold = np.random.default_rng(options.seed).permutation(count)[survey.units(n)] % n_folds
    if n_folds > count or n - np.bincount(fold).max() < needed:
        raise ValueError(
            f"{count} {'clusters' if survey.n_clusters else 'rows'} are too few for {n_folds} "
            f"folds that each fit {needed} or more rows."
        )
    training = [data.reweighted(data.weights * (fold != k)) for k in range(n_folds)]
    rows = single_problem(data, max(counts), options.floor, compress=False).rows
    totals, unsound = {(f.name, q): data.log_jacobian for f in families for q in counts}, set()
    with progress_bar(n_folds * len(totals), "folds", progress) as bar:
        fits = fit_all(training, families, counts, options, mesh, lambda: bar.update(0))
        for (k, name, q), found in fits:
            model = padded_model(data.units.inverse().restore(found.model), max(counts))
            totals[name, q] += (data.weights * log_densities(model, rows)[:n])[fold == k].sum()
            if found.collapsed or not found.converged:
                unsound.add((name, q))
            bar.update()
    if doubtful := [key for key in totals if key in unsound]:
        warn(f"Some folds had no proper maximum for {listed(doubtful)}.", ConvergenceWarning)
    return list(totals.values())
