"""Which mixture is meant: its name, its parameters, and the smaller ones that it contains."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from itertools import compress, product
from typing import Any

import numpy as np

from jaxfa._messages import counted, listed, one_of, quoted
from jaxfa.families import Family

COMMON_FACTORS = "MCFA"
# Loadings, uniquenesses and their shape are each Unconstrained or Constrained, as in pgmm.
MODELS = (*map("".join, product("UC", repeat=3)), COMMON_FACTORS)
_MATRICES = ("loadings", "uniquenesses")


@dataclass(frozen=True)
class Specification:
    """One mixture.

    Attributes:
        letters: One of `MODELS`.
        shared_tails: The family's parameters that all components have in common.
    """

    family: Family
    n_components: int
    n_factors: int
    letters: str = "UUU"
    shared_tails: tuple[str, ...] = ()

    @property
    def common_factors(self) -> bool:
        return self.letters == COMMON_FACTORS

    @property
    def shared_loadings(self) -> bool:
        return self.letters[0] == "C"

    @property
    def shared_uniquenesses(self) -> bool:
        return self.letters[1] == "C"

    @property
    def isotropic(self) -> bool:
        return self.letters[2] == "C"

    @property
    def shared(self) -> tuple[str, ...]:
        flags = self.shared_loadings, self.shared_uniquenesses
        return (*compress(_MATRICES, flags), *self.shared_tails)

    @property
    def name(self) -> str:
        return "+".join([self.letters, *self.shared_tails])

    @property
    def key(self) -> tuple[str, int, int, str]:
        return self.family.name, self.n_components, self.n_factors, self.name

    def __str__(self) -> str:
        sizes = f"{counted(self.n_components, 'component')}, {counted(self.n_factors, 'factor')}"
        return f"{self.family.name}, {sizes}, {self.name}"

    @property
    def in_words(self) -> str:
        kind = "isotropic uniquenesses" if self.isotropic else "uniquenesses"
        parts = [
            "common factors" if self.common_factors else f"{_whose(self.shared_loadings)} loadings",
            f"{_whose(self.shared_uniquenesses)} {kind}",
        ]
        return ", ".join(parts + [f"shared {name}" for name in self.shared_tails])

    def _counts(self, p: int) -> tuple[int, int]:
        """The parameters of the means and scale matrices, and the moments that they can move."""
        g, q, pairs = self.n_components, self.n_factors, p * (p - 1) // 2
        if self.common_factors:
            return p + p * q - q * q + g * q * (q + 3) // 2, g * (2 * p + pairs)
        loadings = 1 if self.shared_loadings else g
        diagonals = 1 if self.shared_uniquenesses else g
        count = loadings * (p * q - q * (q - 1) // 2) + diagonals * (1 if self.isotropic else p)
        return g * p + count, g * p + loadings * pairs + max(loadings, diagonals) * p

    def is_saturated(self, p: int) -> bool:
        count, moments = self._counts(p)
        return count > moments

    def n_params(self, p: int, fixed: Collection[str]) -> int:
        count = self.n_components - 1 + min(self._counts(p))
        for name in self.family._domains.keys() - set(fixed):
            size = self.n_factors if name == "skewness" else 1
            count += size * (1 if name in self.shared_tails else self.n_components)
        return count

    def contains(self, other: "Specification") -> bool:
        """Whether the other is a special case with as many components."""
        if self.common_factors or other.common_factors:
            nested = other.common_factors and self.letters in (COMMON_FACTORS, "UCU", "UUU")
        else:
            nested = all(a in ("U", b) for a, b in zip(self.letters, other.letters, strict=True))
        tails = set(self.shared_tails).intersection(other.family._domains)
        return (
            nested
            and other.n_components == self.n_components
            and other.n_factors <= self.n_factors
            and self.family._contains(other.family)
            and tails <= set(other.shared_tails)
        )

    def obstacle(self, p: int, n_rows: float, n_obs: float, min_size: float) -> str | None:
        """Why it cannot be fitted to such a table, if it cannot."""
        g, q = self.n_components, self.n_factors
        if self.family._skewing is not None and (self.shared_loadings or self.common_factors):
            return f"Skew components need their own loadings, which {self.letters} does not give."
        if q >= p or replace(self, n_factors=q - 1).is_saturated(p):
            fewer = (replace(self, n_factors=count) for count in range(1, p))
            most = counted(sum(not model.is_saturated(p) for model in fewer), "factor")
            return f"n_factors={q} is too many: {p} columns identify at most {most} in {self.name}."
        if n_rows < g * (q + 2):
            return (
                f"{counted(g, 'component')} with {counted(q, 'factor')} cannot be fitted to "
                f"{n_rows:g} rows: that takes at least {g * (q + 2)}."
            )
        if n_obs < g * min_size:
            return (
                f"{n_obs:g} rows are too few for {g} components of at least {min_size:g} each. "
                "Fit fewer components or factors, or lower min_size."
            )
        return None


def _whose(shared: bool) -> str:
    return "shared" if shared else "own"


def check_family(family: Family) -> None:
    if family._spike or not (family._is_elliptical or family._skewing is not None):
        raise ValueError(
            f"A mixture cannot have {family.name} components. Use 'normal', 't', 'contaminated', "
            "'logistic', 'skew_normal' or 'skew_t'."
        )


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {quoted(value)}.")
    return bool(value)


def read_constraints(
    shared: Any, isotropic: Any, common_factors: Any, model: Any, families: Iterable[Family]
) -> tuple[str, tuple[str, ...]]:
    """The letters, and the shared parameters of any of the families."""
    names = [shared] if isinstance(shared, str) else () if shared is None else shared
    names = list(names) if isinstance(names, Iterable) else [names]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"shared must be names, such as ('uniquenesses',), not {quoted(shared)}.")
    tails = sorted({name for family in families for name in family._intervals})
    for name in names:
        advice = " For pgmm's letters, use model=." * (name in MODELS)
        advice += " Only the t and the skew-t have df." * (name == "df")
        one_of("shared parameter", name, [*_MATRICES, *tails], advice)
    flags = [*(name in names for name in _MATRICES), _flag("isotropic", isotropic)]
    chosen, common = tuple(x for x in tails if x in names), _flag("common_factors", common_factors)
    if model is not None:
        one_of("model", model, MODELS)
        if given := [*compress((*_MATRICES, "isotropic", "common_factors"), (*flags, common))]:
            raise ValueError(f"model={model!r} already settles {listed(given)}: give only one.")
        return model, chosen
    if common and (flags[0] or flags[2]):
        raise ValueError(
            "Common factors have one matrix of loadings, a covariance for each component, and "
            "shared diagonal uniquenesses. Leave out isotropic=True and shared='loadings'."
        )
    return COMMON_FACTORS if common else "".join("C" if on else "U" for on in flags), chosen
