"""The benchmarks: what is timed, and beside whom."""

import shutil
import subprocess
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec

import numpy as np

from bench import data, large, ours, python_peers
from bench.baseline import COMMIT, at_baseline, missing_baseline
from bench.measure import Measurement, Side, Work, in_python, in_r


@dataclass(frozen=True)
class Peer:
    """`missing` returns the command that installs the peer, or None if it is there."""

    name: str
    side: Side
    missing: Callable[[], str | None] = lambda: None


@dataclass(frozen=True)
class Row:
    work: str
    side: Side
    peers: list[Peer]


def missing_from_r(*packages: str) -> str | None:
    probe = ["Rscript", "-e", "; ".join(f"library({package})" for package in packages)]
    if (
        shutil.which("Rscript")
        and not subprocess.run(probe, capture_output=True, check=False).returncode
    ):
        return None
    debian = ["r-base-core" if name == "stats" else f"r-cran-{name.lower()}" for name in packages]
    return f"apt-get install {' '.join(debian)} libopenblas0-pthread"


def r_peer(name: str, case: str, values: Callable[[], np.ndarray], package: str = "stats") -> Peer:
    return Peer(name, in_r(case, values), partial(missing_from_r, package))


def scaled_by(factor: float, side: Side) -> Side:
    return replace(side, adjust=lambda result: replace(result, median=result.median * factor))


def per_thousand_draws(side: Side, chains: int, parameters: int = 25) -> Side:
    """A sampler's median time, scaled to 1,000 effective draws of its slowest parameter."""

    def adjust(result: Measurement) -> Measurement:
        from numpyro.diagnostics import effective_sample_size

        draws = np.reshape(result.logliks, (chains, -1, parameters))
        seconds = result.median * 1000 / effective_sample_size(draws).min()
        return replace(result, median=seconds, logliks=[])

    return replace(side, adjust=adjust)


def gibbs_row(chains: int = 8) -> Row:
    peer = r_peer("R `MCMCfactanal`", "gibbs_5", data.bfi, "MCMCpack")
    return Row(
        "Gibbs, bfi, 5 factors; the median is for 1,000 effective draws of the slowest uniqueness",
        per_thousand_draws(in_python(ours.gibbs_bfi, chains), chains),
        [replace(peer, side=per_thousand_draws(peer.side, 1))],
    )


def python_peer(
    name: str, case: Callable[..., Work], *arguments: int, package: str = "numpy"
) -> Peer:
    def missing() -> str | None:
        module = {"scikit-learn": "sklearn"}.get(package, package)
        return None if find_spec(module) else f"pip install {package}"

    return Peer(name, in_python(case, *arguments), missing)


def bfi_with_counts(count: int = 1000) -> np.ndarray:
    return np.hstack([data.bfi(), data.resampled_counts(data.bfi(), count).T])


def lavaan_bootstrap(count: int = 50) -> Peer:
    name = f"lavaan `bootstrapLavaan`, {count} timed and scaled up"
    peer = r_peer(name, "cfa_bootstrap", partial(bfi_with_counts, count), "lavaan")
    return replace(peer, side=scaled_by(1000 / count, peer.side))


def ecm_peer(count: int = 3) -> Peer:
    timed = in_python(python_peers.ecm_bootstrap, count)
    return Peer(f"ECM in NumPy, {count} timed and scaled up", scaled_by(500 / count, timed))


def mixture_row(work: str, case: Callable[[], Work], values: Callable[[], np.ndarray]) -> Row:
    def missing() -> str | None:
        """Debian has no package of it."""
        return missing_from_r("EMMIXmfa") and "Rscript -e 'install.packages(\"EMMIXmfa\")'"

    return Row(work, in_python(case), [Peer("R EMMIXmfa", in_r(case.__name__, values), missing)])


def many_row(
    work: str, side: Side, tool: str, case: str, count: int, package: str = "stats"
) -> Row:
    """On 10,000 data sets, of which the peer gets the first few. So much work needs few turns."""
    name = f"a loop of {tool}, {count} timed and scaled up"
    peer = r_peer(name, case, lambda: np.vstack([*data.small_tables(count)]), package)
    scaled = replace(scaled_by(10_000 / count, peer.side), seconds=3)
    return Row(work, replace(side, seconds=4), [replace(peer, side=scaled)])


def baseline_row(work: str, case: Callable[[], Work]) -> Row:
    peer = Peer(f"jaxfa at {COMMIT}", at_baseline(case), missing_baseline)
    return Row(work, in_python(case), [peer])


ROWS = {
    "many": many_row(
        "normal, 10,000 data sets of 200 x 10, 2 factors, one start each",
        in_python(ours.many, 1),
        "`factanal`",
        "many",
        500,
    ),
    "many_starts": many_row(
        "the same with jaxfa's default starts, against one",
        in_python(ours.many, 0),
        "`factanal`",
        "many",
        500,
    ),
    "many_errors": many_row(
        "the same with one start, geomin and standard errors",
        in_python(ours.many_errors),
        "lavaan `efa`",
        "many_errors",
        4,
        "lavaan",
    ),
    "bfi": Row(
        "normal, bfi, 1 to 10 factors, 10 starts each",
        in_python(ours.normal_bfi),
        [
            r_peer("R `factanal`", "grid_10", data.bfi),
            python_peer("scikit-learn", python_peers.sklearn_bfi, package="scikit-learn"),
            python_peer("statsmodels", python_peers.statsmodels_bfi, package="statsmodels"),
        ],
    ),
    "athletes": Row(
        "normal, athletes, 1 to 6 factors, 10 starts each",
        in_python(ours.normal_athletes),
        [r_peer("R `factanal`", "grid_6", data.athletes)],
    ),
    "bootstrap": Row(
        "normal, bfi, 5 factors, 1,000 bootstrap refits",
        in_python(ours.bootstrap_bfi),
        [r_peer("a loop of `factanal`", "bootstrap", bfi_with_counts)],
    ),
    "t": Row(
        "t, athletes, 1 to 6 factors, 10 starts each",
        in_python(ours.t_athletes),
        [python_peer("ECME in NumPy", python_peers.ecme_athletes)],
    ),
    "skew": Row(
        "skew-t, athletes, 4 factors, 500 bootstrap refits",
        in_python(ours.bootstrap_athletes),
        [ecm_peer()],
    ),
    "errors": Row(
        "fit, geomin and standard errors, bfi, 5 factors",
        in_python(ours.rotated_errors, 1),
        [r_peer("lavaan `efa`", "rotated_errors", data.bfi, "lavaan")],
    ),
    "missing": Row(
        "the same on all rows, with missing values",
        in_python(ours.rotated_errors, 0),
        [r_peer("lavaan `efa`", "rotated_errors", partial(data.bfi, False), "lavaan")],
    ),
    "cfa": Row(
        "confirmatory, bfi with gaps, 5 factors, with errors and indices",
        in_python(ours.cfa_gaps),
        [r_peer("lavaan `cfa`", "cfa_gaps", partial(data.bfi, False), "lavaan")],
    ),
    "cfa_bootstrap": Row(
        "the same model on complete rows, 1,000 bootstrap refits",
        in_python(ours.cfa_bootstrap),
        [lavaan_bootstrap()],
    ),
    "invariance": Row(
        "the four invariance models, 9 tests in 2 schools, with indices and tests",
        in_python(ours.invariance),
        [r_peer("lavaan `cfa` and `lavTestLRT`", "invariance", data.pupils, "lavaan")],
    ),
    "mixture": mixture_row(
        "t mixture, wines, 3 components, 2 factors, shared uniquenesses",
        ours.mixture_wines,
        data.wines,
    ),
    "mixture_normal": mixture_row(
        "normal mixture, athletes, 2 components, 2 factors",
        ours.mixture_athletes,
        data.all_athletes,
    ),
    "mixture_common": mixture_row(
        "normal mixture, wines, 3 components, 2 common factors", ours.mixture_common, data.wines
    ),
    **{
        f"mixture_{n}": Row(
            f"t mixture, {n:,} x 15, 3 components, 2 factors", in_python(ours.mixture_rows, n), []
        )
        for n in (10_000, 100_000)
    },
    "polychoric": Row(
        "polychoric correlations, bfi with gaps",
        in_python(ours.polychoric),
        [
            r_peer("psych `polychoric`", "polychoric_psych", partial(data.bfi, False), "psych"),
            r_peer("lavaan `lavCor`", "polychoric_lavaan", partial(data.bfi, False), "lavaan"),
        ],
    ),
    "ordinal_cfa": Row(
        "WLSMV, bfi, 5 confirmatory factors, with errors and indices",
        in_python(ours.ordinal, 1),
        [r_peer("lavaan `cfa`", "ordinal_cfa", data.bfi, "lavaan")],
    ),
    "ordinal_efa": Row(
        "WLSMV, bfi, 5 exploratory factors, with geomin, errors and indices",
        in_python(ours.ordinal, 0),
        [r_peer("lavaan `efa`", "ordinal_efa", data.bfi, "lavaan")],
    ),
    "wide": Row(
        "normal, NCI60 (64 x 6830), 5 factors, one start",
        in_python(ours.wide),
        [python_peer("scikit-learn", python_peers.sklearn_wide, package="scikit-learn")],
    ),
    "gibbs": gibbs_row(),
    "large_errors": baseline_row("errors of a t fit, 2,000 x 150, 5 factors, geomin", large.errors),
    "large_gaps": baseline_row("t, 30,000 x 25 with 10% gaps, 5 factors", large.fit_with_gaps),
    "large_summary": baseline_row("the summary of that fit", large.summary_with_gaps),
    "step": Row(
        "one t step, 1,000,000 x 50, 5 factors",
        scaled_by(1 / 4, in_python(ours.t_steps, 1_000_000, 4)),
        [python_peer("its matrix products in NumPy", python_peers.step_products, 1_000_000)],
    ),
}
