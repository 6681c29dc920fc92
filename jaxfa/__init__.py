"""Robust factor analysis on JAX."""

import importlib as _importlib
import importlib.util as _util
import typing as _typing

from jaxfa import _legacy, core, datasets, families, rotation
from jaxfa._doors import (
    cfa,
    count_factors,
    fit,
    invariance,
    lr_test,
    parallel_analysis,
    select,
    velicer_map,
)
from jaxfa._inference import ChiSquareTest
from jaxfa._loading import load
from jaxfa._messages import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    DegenerateWarning,
    FitWarning,
    HeywoodWarning,
    IdentificationWarning,
    InformationWarning,
)
from jaxfa._results import Summary
from jaxfa.confirmatory import (
    ConfirmatoryErrors,
    ConfirmatoryFit,
    Invariance,
    cfa_covariance,
    cfa_pattern,
)
from jaxfa.exploratory import (
    Adequacy,
    BootstrapTest,
    Congruence,
    Estimates,
    FactorCounts,
    FactorFit,
    FitList,
    LoadingsTable,
    MinimumAveragePartial,
    ParallelAnalysis,
    Prediction,
    Selection,
    StandardErrors,
    bartlett_sphericity,
    bootstrap_test,
    congruence,
    fit_covariance,
    fit_many,
    fit_minibatch,
    kmo,
)
from jaxfa.mixture import (
    MixtureComponent,
    MixtureErrors,
    MixtureFit,
    MixtureSelection,
    fit_mixture,
    select_mixture,
)
from jaxfa.ordinal import (
    OrdinalConfirmatoryErrors,
    OrdinalConfirmatoryFit,
    OrdinalErrors,
    OrdinalFit,
    Polychoric,
    polychoric,
)

__version__ = "0.1.0"

_legacy.install()

__all__ = [
    "Adequacy",
    "BootstrapTest",
    "BoundaryWarning",
    "ChiSquareTest",
    "ConfirmatoryErrors",
    "ConfirmatoryFit",
    "Congruence",
    "ConvergenceWarning",
    "DataWarning",
    "DegenerateWarning",
    "Estimates",
    "FactorCounts",
    "FactorFit",
    "FitList",
    "FitWarning",
    "HeywoodWarning",
    "IdentificationWarning",
    "InformationWarning",
    "Invariance",
    "LoadingsTable",
    "MinimumAveragePartial",
    "MixtureComponent",
    "MixtureErrors",
    "MixtureFit",
    "MixtureSelection",
    "OrdinalConfirmatoryErrors",
    "OrdinalConfirmatoryFit",
    "OrdinalErrors",
    "OrdinalFit",
    "ParallelAnalysis",
    "Polychoric",
    "Prediction",
    "Selection",
    "StandardErrors",
    "Summary",
    "bartlett_sphericity",
    "bootstrap_test",
    "cfa",
    "cfa_covariance",
    "cfa_pattern",
    "congruence",
    "core",
    "count_factors",
    "datasets",
    "families",
    "fit",
    "fit_covariance",
    "fit_many",
    "fit_minibatch",
    "fit_mixture",
    "invariance",
    "kmo",
    "load",
    "lr_test",
    "parallel_analysis",
    "polychoric",
    "rotation",
    "select",
    "select_mixture",
    "velicer_map",
]

# These load on first use, as each needs a library that is optional or slow to import.
_LAZY_SUBMODULES = {
    "bayes": "numpyro",
    "plot": "matplotlib",
    "regression": "formulaic",
    "sklearn": "sklearn",
    "survival": "scipy",
}

if _typing.TYPE_CHECKING:
    from jaxfa import bayes as bayes
    from jaxfa import plot as plot
    from jaxfa import regression as regression
    from jaxfa import sklearn as sklearn
    from jaxfa import survival as survival
else:

    def __getattr__(name: str) -> object:
        if name in _LAZY_SUBMODULES:
            return _importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        # `help` imports all that is listed, so a module is listed only if it can be imported.
        return __all__ + [
            name for name, needs in _LAZY_SUBMODULES.items() if _util.find_spec(needs)
        ]
