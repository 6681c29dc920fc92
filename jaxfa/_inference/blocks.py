"""The circular block bootstrap (Politis and Romano, 1992), for rows that are in time order.

Time advances by one *step* with each row of the input, whether or not the fit used it, or with each
cluster. A replicate is made of blocks of consecutive steps, and each row brings its weight along.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import fft

from jaxfa._inference.estimator import MAX_PARAMETERS, Estimator, Timeline
from jaxfa._messages import DataWarning, Doubt, InformationWarning, counted, whole_number
from jaxfa.rotation import quietly

# With k blocks a variance is too small by about 1 / k, and it is as uncertain as one of k values.
_FEW_BLOCKS = 8
# The default length is judged from evenly spaced estimates: as many as fit in so many numbers.
_FEWEST_SERIES, _MOST_SERIES, _MOST_NUMBERS = 16, 256, 1 << 23
# The series has forgotten its past once this many autocorrelations in a row are small.
_SMALL_IN_A_ROW = 5


@dataclass(frozen=True, eq=False)
class Steps:
    """Time as a sequence of *stretches*, each of which is resampled on a circle of its own.

    Attributes:
        rows: The rows that have weight.
        of_row: The step of each of them.
        sizes: The number of steps in each stretch.
        noun: What a step is.
    """

    rows: np.ndarray
    of_row: np.ndarray
    sizes: np.ndarray
    noun: str

    @property
    def shortest(self) -> str:
        """For messages."""
        size = counted(self.sizes.min(), self.noun)
        return f"the shortest group's {size}" if len(self.sizes) > 1 else size


def read_steps(estimator: Estimator, timeline: Timeline) -> Steps:
    """Groups that alternate share a stretch, which keeps the dependence between them."""
    rows, clusters = np.flatnonzero(estimator.weights), estimator.survey.clusters
    places = np.flatnonzero(timeline.used)[rows] if clusters is None else clusters[rows]
    if clusters is not None:
        places = pd.factorize(places)[0]
    groups = 0 * rows if timeline.groups is None else timeline.groups[timeline.used][rows]
    spans = pd.Series(places).groupby(groups).agg(["min", "max"]).sort_values("min")
    firsts, reach = spans["min"].to_numpy(), spans["max"].cummax().to_numpy()
    parted = firsts[1:] > reach[:-1]
    firsts, lasts = firsts[np.r_[True, parted]], reach[np.r_[parted, True]]
    sizes, stretch = lasts - firsts + 1, np.searchsorted(lasts, places)
    of_row = places - firsts[stretch] + (np.cumsum(sizes) - sizes)[stretch]
    return Steps(rows, of_row, sizes, timeline.noun if clusters is None else "cluster")


def _counts(size: int, length: int, rng: np.random.Generator) -> np.ndarray:
    """How often each step of one circle is drawn. The last block is cut to keep the total."""
    starts = rng.integers(size, size=-(-size // length))
    drawn = (starts[:, None] + np.arange(length)).ravel()[:size]
    return np.bincount(drawn % size, minlength=size)


def resampled_blocks(
    weights: np.ndarray, steps: Steps, length: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    while True:
        counts = np.concatenate([_counts(size, length, rng) for size in steps.sizes])
        drawn = np.zeros(len(weights))
        drawn[steps.rows] = weights[steps.rows] * counts[steps.of_row]
        if drawn.any():  # Every block may fall in a gap.
            yield drawn


@quietly
def best_lengths(series: np.ndarray) -> np.ndarray:
    """For each column, the length that estimates the variance of its mean with the least error.

    It is (3 n / 2)^(1/3) |G / g|^(2/3), where g sums the autocovariances r(k) and G sums |k| r(k),
    both under a flat-top window (Politis and White, 2004; Patton, Politis and White, 2009).
    """
    n = len(series)
    run = max(_SMALL_IN_A_ROW, int(np.ceil(np.sqrt(np.log10(n)))))
    widest = int(np.ceil(np.sqrt(n))) + run
    size = fft.next_fast_len(n + widest + run + 1, real=True)
    power = np.abs(fft.rfft(series - series.mean(axis=0), size, axis=0)) ** 2
    covariances = fft.irfft(power, size, axis=0)[: widest + run + 1]
    correlations = covariances[1:] / covariances[0]

    small = np.abs(correlations) < 2 * np.sqrt(np.log10(n) / n)
    settled = np.lib.stride_tricks.sliding_window_view(small, run, axis=0).all(axis=-1)
    memory = np.where(settled.any(axis=0), settled.argmax(axis=0), widest)
    lags = np.arange(1, len(correlations) + 1)[:, None]
    window = np.clip(2 - 2 * lags / np.clip(2 * memory, 2, widest), 0, 1)
    ratio = 2 * (window * lags * correlations).sum(0) / (1 + 2 * (window * correlations).sum(0))
    return np.minimum(np.cbrt(1.5 * n * ratio**2), min(3 * np.sqrt(n), n / 3))


@quietly
def _influences(estimator: Estimator, steps: Steps) -> np.ndarray:
    """(steps, some estimates). To first order an estimate is the mean of its column."""
    jacobian, root = estimator.jacobian(), estimator.information().root
    varying = (estimator.status() == "") & ~estimator.unidentified()
    chosen = np.flatnonzero(varying & np.isfinite(jacobian).all(axis=1))
    most = int(np.clip(_MOST_NUMBERS // steps.sizes.sum(), _FEWEST_SERIES, _MOST_SERIES))
    chosen = chosen[np.linspace(0, len(chosen) - 1, min(len(chosen), most)).astype(int)]
    onto, step = root @ (jacobian[chosen] @ root).T, np.zeros(len(estimator.weights), int)
    step[steps.rows] = steps.of_row
    series = np.zeros((steps.sizes.sum(), len(chosen)))
    for rows, gradients in estimator.row_gradients():
        np.add.at(series, step[rows], gradients @ onto * estimator.weights[rows, None])
    return series


def _default_length(estimator: Estimator, steps: Steps) -> int:
    """The estimates' cubic mean, which gives the least sum of their relative squared errors."""
    if estimator.n_coordinates > MAX_PARAMETERS:
        raise ValueError(
            "The default block length needs the information matrix, which is refused beyond "
            f"{MAX_PARAMETERS} parameters. Give block_length."
        )
    stretches = np.split(_influences(estimator, steps), np.cumsum(steps.sizes)[:-1])
    lengths = np.concatenate([best_lengths(series) for series in stretches])
    if not len(lengths := lengths[np.isfinite(lengths)]):
        raise ValueError("This fit has no estimate to choose a length by. Give block_length.")
    return int(np.clip(np.ceil(np.cbrt(np.mean(lengths**3))), 1, max(steps.sizes.min() // 3, 1)))


def read_length(estimator: Estimator, steps: Steps, given: int | None) -> int:
    if given is None:
        return _default_length(estimator, steps)
    if 2 * (length := whole_number("block_length", given, 1)) > steps.sizes.min():
        raise ValueError(
            f"block_length={length} is over half of {steps.shortest}, so the replicates would "
            "hardly differ from the data."
        )
    return length


def _is_shuffled(timeline: Timeline, steps: Steps) -> bool:
    """Whether the index has times that, within a stretch, run neither forwards nor backwards."""
    if not isinstance(timeline.labels, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return False
    order = np.argsort(steps.of_row, kind="stable")
    times = timeline.labels[timeline.used][steps.rows[order]]
    stretch = np.searchsorted(np.cumsum(steps.sizes), steps.of_row[order], side="right")
    parts = (times[stretch == number].dropna() for number in range(len(steps.sizes)))
    return not all(own.is_monotonic_increasing or own.is_monotonic_decreasing for own in parts)


def doubts_about_blocks(timeline: Timeline, steps: Steps, length: int) -> list[Doubt]:
    doubts = []
    if steps.sizes.min() < _FEW_BLOCKS * length:
        detail = f"with blocks of {length} in {steps.shortest}, the errors tend to be too small."
        doubts.append(Doubt(InformationWarning, "There are few blocks", detail))
    if _is_shuffled(timeline, steps):
        detail = "blocks follow the rows as they stand. Fit data.sort_index() instead."
        doubts.append(Doubt(DataWarning, "The times in the index are out of order", detail))
    return doubts
