"""The part of the benchmark that is for a reader with a GPU."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from bench import gpu, measure

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]


def test_without_a_gpu_it_says_so_and_leaves_the_docs_alone():
    page = (ROOT / "docs" / "speed.md").read_text()
    printed = subprocess.check_output(
        [sys.executable, "-m", "bench", "gpu"],
        cwd=ROOT,
        env=os.environ | {"JAX_PLATFORMS": "cpu"},
        text=True,
    )
    assert printed.startswith("JAX finds no GPU")
    assert "|" not in printed
    assert (ROOT / "docs" / "speed.md").read_text() == page


def by_platform(differs):
    """Stands for a fit, whose maximum may depend on where it runs."""
    return lambda: [1.0, differs * (os.environ.get("JAX_PLATFORMS") == "cpu")]


def test_with_one_it_runs_both_sides_and_compares_their_maxima(monkeypatch):
    monkeypatch.chdir(ROOT)
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    monkeypatch.setattr(gpu, "find_gpu", lambda: "a stand-in")
    monkeypatch.setattr(measure, "TURNS", 0)
    *_, row = gpu.table({"work": measure.in_python(by_platform, 1)})
    assert row.endswith(", but 1 of 2 maxima differ |")


@pytest.mark.filterwarnings("ignore::jaxfa.FitWarning")
def test_its_cases_run():
    works = gpu.default_starts(200, 10), gpu.many(2), gpu.cfa_bootstrap(20)
    assert [np.isfinite(work()).sum() for work in works] == [1, 2, 20]
