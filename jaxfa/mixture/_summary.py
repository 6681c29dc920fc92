"""The summary of a mixture, and that of one component."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxfa._inference import Uncertainty, uncertainty
from jaxfa._messages import counted, label_text, one_of
from jaxfa._results import Cell, Report, Summary, cells, likelihood_lines
from jaxfa.exploratory import described_rotation, estimate_tables, rotation_of
from jaxfa.mixture._doubts import doubts_about, rejections
from jaxfa.mixture._state import MixtureState
from jaxfa.mixture._uncertainty import MixtureEstimator
from jaxfa.rotation import pattern_and_correlations

# A uniqueness keeps three decimals down to 0.05 over this.
_VISIBLE = 25


def common_tables(state: MixtureState) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The common loadings, and the factors' means and covariances in each component."""
    if (space := state.solution.space) is None:
        raise AttributeError("Only a mixture with common_factors=True has this.")
    view, factors = state.views[-1], state.factor_names
    pattern, roots = (
        pattern_and_correlations(space.loadings, view.matrix, view.oblique)[0],
        view.matrix.T @ space.roots,
    )
    covariances = [pd.DataFrame(root @ root.T, factors, factors) for root in roots]
    return (
        pd.DataFrame(pattern, state.source.columns, factors),
        pd.DataFrame(space.means @ view.matrix, state.names, factors),
        pd.concat(covariances, keys=state.names),
    )


def _heading(state: MixtureState) -> list[str]:
    own, solution, source = state.specification, state.solution, state.source
    labelled = int((state.known[source.used] >= 0).sum())
    return [
        f"Mixture of factor analysers: {own.family.name} family, "
        f"{counted(own.n_components, 'component')}, {counted(own.n_factors, 'factor')}, "
        f"{counted(source.n_obs, 'observation')} of {len(source.columns)} variables",
        f"Model {own.letters}: {own.in_words}" + f"; {labelled} rows labelled" * (labelled > 0),
        *likelihood_lines(solution.loglik, state.n_params, source.n_obs, solution),
        f"ICL {state.criteria['icl']:.2f}, separation {state.separation:.3f}",
        *source.survey.lines(),
    ]


def _tables(state: MixtureState, spread: Uncertainty | None) -> dict[str, pd.DataFrame]:
    own, values, names = state.specification, state.estimates, state.names
    columns, factors = state.source.columns, state.factor_names
    variances = (state.solution.models.loadings**2).sum(-1) + values.uniquenesses
    visible = np.minimum(variances, _VISIBLE * values.uniquenesses)
    sizes = replace(
        jax.tree.map(np.ones_like, values),
        means=np.sqrt(variances),
        loadings=np.broadcast_to(np.sqrt(variances)[..., None], values.loadings.shape),
        uniquenesses=np.where(state.solution.floored, variances, visible),
    )
    text = cells(values, spread, sizes)
    main = pd.DataFrame({"proportion": text.proportions}, names)
    main["size"] = [f"{share * state.source.n_obs:.1f}" for share in values.proportions]
    for name, texts in text.family_params.items():
        main[[f"{name} {factor}" for factor in factors] if texts.ndim > 1 else name] = texts
    tables = {"Components": main, "Means": pd.DataFrame(text.means.T, columns, names)}
    if own.common_factors:
        titles = "Common loadings", "Factor means", "Factor covariances"
        for title, table in zip(titles, common_tables(state), strict=True):
            tables[title] = table.map(Cell, size=table.abs().max().min())
    distinct = 0 if own.common_factors else 1 if own.shared_loadings else len(names)
    for k, name in enumerate(names[:distinct]):
        whose = "" if own.shared_loadings else f" of component {label_text(name)}"
        tables[f"Loadings{whose}"] = pd.DataFrame(text.loadings[k], columns, factors)
        if state.views[k].oblique:
            shown = np.where(np.tri(len(factors), k=-1), text.factor_corr[k], "")
            tables[f"Factor correlations{whose}"] = pd.DataFrame(shown, factors, factors).iloc[
                1:, :-1
            ]
    psi = pd.DataFrame(text.uniquenesses.T, columns, names)
    psi = psi.iloc[:, :1].set_axis(["shared"], axis=1) if own.shared_uniquenesses else psi
    tables["Uniquenesses"] = psi.iloc[:1].set_axis(["all"]) if own.isotropic else psi
    return tables


def summary(state: MixtureState, component: int | None, errors: Any) -> Summary:
    """`errors` is an `Uncertainty`, the name of a kind, or None."""
    notes, spread = [*map(str, state.source.value_doubts() + doubts_about(state))], errors
    if not isinstance(errors, Uncertainty):
        one_of("errors", errors, ["auto", "observed", "sandwich", None])
        estimator = errors and MixtureEstimator(state, component)
        if errors == "auto" and state.solution.collapsed:
            errors = None
        elif errors == "auto" and not estimator.is_quick:
            notes.append(
                "Standard errors are left out, as the model is large. See standard_errors()."
            )
            errors = None
        spread = uncertainty(estimator, errors) if errors else None
    heading, view = _heading(state), state.views[component or 0]
    rotation = described_rotation(*rotation_of(view, state.source.columns))
    heading.append(
        f"Rotation: {rotation}; {'standardized' if view.standardized else 'original units'}"
    )
    if component is None:
        tables = _tables(state, spread)
    else:
        share = state.solution.proportions[component]
        heading.insert(
            0, f"Component {label_text(state.names[component])}, with a proportion of {share:.3f}"
        )
        tables = estimate_tables(state.parts[component], spread)
    return Report(heading, tables, notes + rejections(state)).with_errors(spread).render()
