"""Open pickles of earlier releases, which name classes and functions by their private modules.

Such a module is made up when a pickle imports it, or completed if it still exists. It finds a name
wherever its packages define it today, so moving a definition needs no change here. Renaming one,
removing one or changing a class's fields does: see the tables.
"""

import importlib
import sys
from collections.abc import Callable
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

Fields = dict[str, Any]

_FRONT = "exploratory _data _messages _results _inference _search"
# For each released package: the packages to search, in order, and the modules that pickles name.
_RELEASED = {
    "analysis": (
        f"_doors {_FRONT}",
        "_bootstrap _collections _doubts _errors _fitting _minibatch _result _rows _sample "
        "_screening _source _state _summary _table _warnings",
    ),
    # Pickles of format 2 name the public functions here, so these modules cannot reuse the names.
    "exploratory": ("_doors", "_fitting _screening"),
    "confirmatory": ("_doors", "_comparison _fitting"),
    "inference": (_FRONT, "_estimates _indices"),
    "core._batch": (_FRONT, "dataset driver packing"),
    "core": ("core", "_em_step _model _solve _unconstrained _units"),
    "families": (
        "families",
        "_base _contaminated _contaminated_errors _laplace _logistic _normal _skew_normal _skew_t "
        "_student_t",
    ),
    "rotation": ("rotation", "_criteria _rotate _rules"),
    "datasets": ("datasets", "_loaders"),
    "regression": ("regression _data", "_designs _errors _fitting _result _search _solution"),
    "survival": ("survival", "_paired _paired_fit _proportional"),
    "bayes": (
        "bayes bayes._numpyro",
        "_by_evidence _by_prediction _compare _distribution _models _posterior _priors _sampling",
    ),
    "bayes._evidence": ("bayes", "estimate"),
    "bayes._gibbs": ("bayes bayes._numpyro", "kernel"),
    "plot": ("plot", "_comparison _loadings _outliers _posterior _scores"),
}
# The keys below are a released package and a released name, as in "analysis.Uncertainty".
# Today's "package.name" of what was renamed, or left the packages that are searched.
_RENAMED: dict[str, str] = {
    "analysis.Source": "_data.Sample",
}
# Classes that are gone. They open as a `Retired`, for the upgrade of whatever holds them.
_RETIRED = {"core._batch.Dataset", "core._batch._Table"}
# For a class whose fields changed: today's fields, from those in a pickle. A copy of today's
# object passes through it too, and must come out as it went in.
_UPGRADES: dict[str, Callable[[Fields], Fields]] = {
    # A source held a sample. They are one class, so they share their upgrade.
    **dict.fromkeys(
        ["analysis.Source", "analysis.Sample"],
        lambda old: vars(old["sample"]) | old if "sample" in old else old,
    ),
}
# Their pickles hold what they had cached, which is worked out again in today's form.
_CACHING = {"analysis.State", "analysis.Source", "analysis.Sample"}

_MODULES = {
    f"jaxfa.{package}.{module}": package
    for package, (_, modules) in _RELEASED.items()
    for module in modules.split()
}
_PACKAGES = {f"jaxfa.{package}" for package in _RELEASED}


class Retired:
    """Has a dataclass's fields as attributes, and a named tuple's as `items`."""

    items: tuple[Any, ...]

    def __new__(cls, *items: Any) -> "Retired":
        self = super().__new__(cls)
        self.items = items
        return self


def _definition(packages: str, name: str) -> Any:
    for package in packages.split():
        prefix = importlib.import_module(f"jaxfa.{package}").__name__ + "."
        for path, module in list(sys.modules.items()):
            found = vars(module).get(name) if f"{path}.".startswith(prefix) else None
            if getattr(found, "__module__", None) == path:
                return found
    raise AttributeError(f"jaxfa has no {name!r} here")


def _upgrading(key: str, found: Any) -> Any:
    def restore(self: Any, fields: Fields) -> None:
        fields = _UPGRADES.get(key, dict)(fields)
        kept = fields.keys() & self.__dataclass_fields__ if key in _CACHING else fields
        vars(self).update({name: fields[name] for name in kept})

    if key in _UPGRADES or key in _CACHING:
        found.__setstate__ = restore
    return found


def _find(package: str, name: str) -> Any:
    key = f"{package}.{name}"
    if name.startswith("__"):
        raise AttributeError(name)
    if key in _RETIRED:
        return Retired
    packages, today = _RENAMED[key].split(".") if key in _RENAMED else (_RELEASED[package][0], name)
    return _upgrading(key, _definition(packages, today))


def _complete(module: ModuleType) -> None:
    if package := _MODULES.get(module.__name__):
        for name, value in vars(module).items():
            _upgrading(f"{package}.{name}", value)
        vars(module)["__getattr__"] = partial(_find, package)


class _Importer:
    """Comes before Python's own finders, and is the loader of the modules that it makes up."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name not in _MODULES and name not in _PACKAGES:
            return None
        specs = (other.find_spec(name, path) for other in sys.meta_path if other is not self)
        # A folder that holds only stale bytecode has no origin.
        spec: Any = next((spec for spec in specs if spec and spec.origin), None)
        if spec is None:
            return ModuleSpec(name, self, is_package=name in _PACKAGES)  # type: ignore[arg-type]
        run = spec.loader.exec_module

        def run_and_complete(module: ModuleType) -> None:
            run(module)
            _complete(module)

        spec.loader.exec_module = run_and_complete
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        _complete(module)


def install() -> None:
    """A pickle imports `jaxfa` before any of its modules, so this runs in time."""
    if not any(isinstance(finder, _Importer) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Importer())
    for name in _MODULES.keys() & sys.modules.keys():
        _complete(sys.modules[name])
