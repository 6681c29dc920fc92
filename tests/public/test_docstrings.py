"""What is public is documented, and every example prints what it shows."""

import doctest
import importlib
import inspect
import pkgutil
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxfa
from tests.public.surface import SPECIAL, exported, function_of, is_ours, with_members

SCOPE = {"jaxfa": jaxfa, "np": np, "pd": pd, "jax": jax, "jnp": jnp}
DEFAULTS = {"jax_enable_x64": False, "jax_numpy_rank_promotion": "allow"}
FOLLOW_A_PROTOCOL = [
    "jaxfa.bayes.FactorDistribution",
    "jaxfa.bayes.GradedDistribution",
    "jaxfa.bayes.GibbsKernel",
    "jaxfa.bayes.MixtureDistribution",
    "jaxfa.sklearn.FactorAnalysis",
    "jaxfa.sklearn.FactorMixture",
]
# A docstring may leave its arguments to that of another function.
REFERS = re.compile(r"arguments\s+are\s+(as\s+in|those\s+of)\s+`")
EXAMPLES = [
    test
    for found in pkgutil.walk_packages(jaxfa.__path__, "jaxfa.")
    for test in doctest.DocTestFinder().find(
        importlib.import_module(found.name), globs={"__name__": "__main__", **SCOPE}
    )
    if test.examples
]


@pytest.fixture
def as_a_user(monkeypatch, tmp_path):
    """With JAX at its defaults."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    before = {name: getattr(jax.config, name) for name in DEFAULTS}
    for name, value in DEFAULTS.items():
        jax.config.update(name, value)
    yield
    for name, value in before.items():
        jax.config.update(name, value)
    plt.close("all")


@pytest.mark.usefixtures("as_a_user")
@pytest.mark.filterwarnings("ignore::jaxfa.FitWarning")
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda test: test.name.removeprefix("jaxfa."))
def test_example(example):
    report = []
    runner = doctest.DocTestRunner(None, False, doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(example, out=report.append).failed, "".join(report)


def lacks(name, thing):
    """A method that implements another library's protocol needs no example of its own."""
    (owner, _, last), function = name.rpartition("."), function_of(thing)
    if last in SPECIAL or not (is_ours(function) or inspect.isclass(thing)):
        return []
    text = inspect.getdoc(thing) or ""
    if not text or text.startswith(f"{last}("):  # What a dataclass or a named tuple writes itself.
        return ["a docstring"]
    if inspect.isclass(thing) or not callable(thing) or owner in FOLLOW_A_PROTOCOL:
        return []
    prose, _, example = text.partition(">>>")
    named = {"self", "cls", "options", *re.findall(r"\w+", prose)}
    unnamed = [given for given in inspect.signature(function).parameters if given not in named]
    return ([] if REFERS.search(prose) else unnamed) + ([] if example else ["an example"])


def test_public_functions_name_their_arguments_and_have_an_example():
    found = {name: lacks(name, thing) for name, thing in with_members(exported()).items()}
    assert {name: absent for name, absent in found.items() if absent} == {}
