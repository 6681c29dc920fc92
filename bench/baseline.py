"""An earlier commit of jaxfa, as the peer for work that no other tool does."""

import shutil
import subprocess
import sys
import zipfile
from collections.abc import Callable
from pathlib import Path

from bench.measure import Side, Work

COMMIT = "c8814cd"
_GIT = ["git", "-C", str(Path(__file__).parents[1])]
# The extracted package comes first on the path, ahead of the working tree and any installed one.
_RUNNER = """
import runpy, sys
sys.path.insert(0, folder := sys.argv.pop(1))
import jaxfa
assert jaxfa.__file__.startswith(folder), jaxfa.__file__
runpy.run_module("bench.measure", run_name="__main__", alter_sys=True)
"""


def missing_baseline() -> str | None:
    """The command that brings the commit, or None if it is there."""
    if not shutil.which("git"):
        return "apt-get install git"
    probe = [*_GIT, "cat-file", "-e", f"{COMMIT}^{{commit}}"]
    absent = subprocess.run(probe, capture_output=True, check=False).returncode
    return "git fetch --unshallow" if absent else None


def at_baseline(case: Callable[[], Work]) -> Side:
    def command(folder: Path) -> list[str]:
        archive, tree = folder / "baseline.zip", folder / "baseline"
        subprocess.run([*_GIT, "archive", "-o", str(archive), COMMIT, "jaxfa"], check=True)
        with zipfile.ZipFile(archive) as files:
            files.extractall(tree)
        return [sys.executable, "-c", _RUNNER, str(tree), case.__module__, case.__name__]

    # Any call outlasts these seconds, so only one follows the first, which compiles.
    return Side(command, compiles=True, seconds=0.1)
