"""The lines of a summary that say how the estimates were made."""

import numpy as np

from jaxfa._messages import counted
from jaxfa._results import likelihood_lines
from jaxfa.exploratory._state import State

_NAMES = {"minres": "Minimum residual", "principal_axes": "Principal axes"}
_RULES = {"auto": "", "psych": ", stopped as in psych", "spss": ", stopped as in SPSS"}


def estimation_lines(state: State) -> list[str]:
    found, options, source = state.found, state.options, state.source
    if not state.by_least_squares:
        lines = likelihood_lines(found.loglik, state.n_params, source.n_obs, found)
        penalty = "Uniquenesses penalised; the log-likelihood is without the penalty"
        return lines + [penalty] * options.penalize_uniquenesses
    residuals = state.residual_correlations[np.triu_indices(len(source.columns), 1)]
    pairwise = "" if source.dataset.complete else " of pairwise correlations"
    ended = (
        f"{'Converged' if found.converged else 'NOT converged'} in {counted(found.n_steps, 'step')}"
    )
    if found.n_starts > 1:
        ended += f"; {found.starts_at_best} of {found.n_starts} starts reached this value"
    return [
        f"{_NAMES[options.estimator]}{pairwise}{_RULES[options.method]}; "
        f"root mean square residual {np.sqrt(np.mean(residuals**2)):.4f}",
        ended,
    ]
