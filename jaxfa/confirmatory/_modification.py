"""Score tests of what a model holds fixed or equal (Sorbom, 1989).

With g the gradient in some further parameters c, f the free ones, and I the expected information,

    v = I_cc - I_cf I_ff^-1 I_fc,   the statistic is n g' v^-1 g,   and the expected change v^-1 g.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations_with_replacement, product

import numpy as np
import pandas as pd
from scipy import special

from jaxfa._data import chunks
from jaxfa.confirmatory._derivatives import Moves, moves_of
from jaxfa.confirmatory._frame import units_of
from jaxfa.confirmatory._specification import Place, Specification, place_of
from jaxfa.confirmatory._state import Solved, State
from jaxfa.confirmatory._syntax import Term
from jaxfa.confirmatory._uncertainty import derivatives_of
from jaxfa.confirmatory._variables import distinct
from jaxfa.core import Cell
from jaxfa.rotation import quietly

# Candidates are taken this many at a time.
_AT_ONCE = 128
# One is not identified if the free parameters leave it less than this share of its information.
_REDUNDANT = 1e-8


def _candidates(model: Specification) -> Iterator[Term]:
    """The table's own rows, and lavaan's choice of others."""
    observed, factors = model.variables.observed, model.variables.factors
    yield from (term for term, shown in zip(model.terms, model.shown, strict=True) if shown)
    yield from (Term(factor, "=~", name) for factor, name in product(factors, observed))
    for names in (observed, factors):
        yield from (Term(a, "~~", b) for a, b in combinations_with_replacement(names, 2))
    related = distinct(name for term in model.terms if term.op == "~" for name in term[:3:2])
    outcomes = [name for name in related if name not in model.variables.covariates]
    yield from (Term(a, "~", b) for a, b in product(outcomes, related) if a != b)


def _scored(
    state: State, group: int, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For further entries of one group: g, I_cc, and I_cf times a root of the inverse of I_ff."""
    own, count = derivatives_of(state), places.shape[1]
    part, more = own.parts[group], moves_of(places, state.matrices[group], state.frame.basis)
    both = Moves(*map(np.vstack, zip(more, part.moves, strict=True)))
    information = part.group.share * part.at.expected(both, part.at.point.family)
    explained = information[:count, count:] @ part.chain @ own.expected.root
    return part.group.share * part.at.gradient(more)[:count], information[:count, :count], explained


def _standard_units(state: Solved, group: int, places: np.ndarray) -> np.ndarray:
    """What takes a working change in these entries to a standardised one."""
    at, spread, (cell, row, column) = state.matrices[group], state.listing.spreads[group], places
    signs = np.sign(state.frame.scales(state.values)[group])
    sd = np.sqrt(np.diag(at.scale + at.centres @ spread @ at.centres.T))
    units = units_of(places, signs / sd, 1 / np.sqrt(np.diag(spread) + np.eye(len(spread))[0]))
    residual = units_of(places, signs / np.sqrt(np.diag(at.covariances)), np.ones(len(spread)))
    units = np.where((cell == Cell.COVARIANCE) & (row != column), residual, units)
    return np.where(np.isfinite(units), units, np.nan)


def modification_indices(state: State) -> pd.DataFrame:
    return modification_table(state, partial(_scored, state))


@quietly
def modification_table(
    state: Solved, scored: Callable[[int, np.ndarray], tuple[np.ndarray, ...]]
) -> pd.DataFrame:
    """`scored` is like `_scored`."""
    model, frame, tables = state.specification, state.frame, []
    terms: dict[Place, Term] = {}
    for term in _candidates(model):
        terms.setdefault(place_of(term, model.variables), term)
    for group, name in enumerate(state.observations.labels):
        free = set(map(tuple, model.places.T[model.parameter[group] >= 0].tolist()))
        listed = [place for place in terms if place not in free]
        for some in chunks(len(listed), _AT_ONCE):
            places = np.array(listed[some]).T
            gradient, information, explained = scored(group, places)
            left = np.diag(information) - (explained**2).sum(axis=1)
            change = gradient / left
            units = units_of(places, frame.scales(state.values)[group], frame.units.design_scale)
            table = pd.DataFrame(
                [terms[place][:3] for place in listed[some]], columns=["lhs", "op", "rhs"]
            )
            table = table.assign(
                group=pd.Series([name] * len(table), dtype=object),
                mi=state.observations.n_obs * gradient * change,
                epc=change * units,
                standardized_epc=change * _standard_units(state, group, places),
            )
            tables.append(table[left > _REDUNDANT * np.maximum(np.diag(information), 1)])
    columns = ["lhs", "op", "rhs", "group", "mi", "epc", "standardized_epc"]
    table = pd.concat(tables) if tables else pd.DataFrame(columns=columns)
    return table.sort_values("mi", ascending=False, kind="stable", ignore_index=True)


def equality_tests(state: State) -> pd.DataFrame:
    """Each parameter that stands in several places is split among all of them."""
    model, rows = state.specification, []
    shared = (model.parameter >= 0) & (
        np.bincount(model.parameter.ravel() + 1)[model.parameter + 1] > 1
    )
    scored = [_scored(state, group, model.places[:, own]) for group, own in enumerate(shared)]
    gradient, explained = (np.concatenate([parts[k] for parts in scored]) for k in (0, 2))
    groups, places = np.nonzero(shared)
    for number in np.unique(model.parameter[shared]):
        own = np.flatnonzero(model.parameter[shared] == number)
        first, left = own[0], -explained[own] @ explained[own].T
        for group in np.unique(groups[own]):
            inside, start = groups[own] == group, np.searchsorted(groups, group)
            left[np.ix_(inside, inside)] += scored[group][1][np.ix_(*[own[inside] - start] * 2)]
        values, vectors = np.linalg.eigh(left)
        firm = values > _REDUNDANT * max(values[-1], 1)
        statistic = (
            state.observations.n_obs
            * ((gradient[own] @ vectors[:, firm]) ** 2 / values[firm]).sum()
        )
        label, df = model.labels[groups[first]][places[first]], int(firm.sum())
        test = (statistic, df, special.chdtrc(df, statistic)) if df else (np.nan, 0, np.nan)
        alone = own[np.argmax(gradient[own] ** 2 / np.maximum(np.diag(left), _REDUNDANT))]
        group = state.observations.labels[groups[alone]] if df > 1 else None
        rows.append((*model.terms[places[first]][:3], label, *test, group))
    columns = ["lhs", "op", "rhs", "label", "statistic", "df", "p_value", "furthest_group"]
    table = pd.DataFrame(rows, columns=columns)
    return table.sort_values("statistic", ascending=False, kind="stable", ignore_index=True)
