"""From NumPy data sets to the few padded shapes that programs are compiled for."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from jaxfa._data import Dataset, chunks, gram_root
from jaxfa._numerics import block_rows, padded_columns, padded_rows, rounded_up, take
from jaxfa.core import Problem, Rows, step_work

# Data sets up to this many rows share one shape.
_LEAST_ROWS = padded_rows(1)
# Up to this many rows, a step is so quick that doubling them is better than a new program.
_FEW_ROWS = 1024
# The least room for patterns of missing values, and the multiple to which factors are padded.
_LEAST_PATTERNS, _FACTORS = 16, 6
# A job whose lanes take more multiplications than this for one step each runs for seconds, so
# padded columns would cost it more than a compilation.
_LONG_JOB = 5e8
# So many lanes on Gram matrices take so long that they get a program with no padding at all.
_MANY_LANES = 2000
# Beyond this many cells, rows are visited in blocks of about the second size, which stay in cache.
_BLOCKED_FROM, _BLOCK_CELLS = 1 << 20, 1 << 16
# A stack holds at most this many cells and data sets; more of normal ones, which are so quick to
# fit that the cost of each stack would show.
_STACK_CELLS, _STACK_SIZE, _NORMAL_STACK_SIZE = 1 << 22, 128, 1024
# Working by pattern pays when each has this many rows; it is also the most that padding may add.
_RATIO = 4


def _compression(data: Dataset, weights: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """The rows to keep, and the patterns whose rows are so many that stand-ins replace them.

    Under the normal family, rows with one pattern matter only through their Gram matrix.
    """
    index = data.patterns[1]
    common = np.bincount(index, weights.any(0)) > data.gram_size
    return np.flatnonzero(~common[index]), np.flatnonzero(common).tolist()


def _stand_ins(data: Dataset, weights: np.ndarray, pattern: int) -> tuple[np.ndarray, np.ndarray]:
    """For each line of `weights`, rows with a pattern's Gram matrix, and the weight of each."""
    members = np.flatnonzero(data.patterns[1] == pattern)
    theirs = weights if data.complete else weights[:, members]
    shares = theirs.sum(1, keepdims=True) / data.gram_size
    grams = data.grams(members, theirs) / np.where(shares > 0, shares, 1)[..., None]
    return gram_root(grams), shares


def _shape(
    n: int, p: int, exact: int | None, compressed: bool, n_patterns: int
) -> tuple[int, int | None]:
    """The padded number of rows, which is `exact` if that is given, and the block size."""
    block = max(_LEAST_ROWS, 1 << int(np.log2(max(1, _BLOCK_CELLS // p))))
    blocked = n * p > _BLOCKED_FROM and n > block
    if n_patterns * _RATIO > (block if blocked else n) and n * p > _BLOCKED_FROM // _RATIO:
        # A row with a pattern of its own holds several times its cells, so fewer stay in cache.
        block, blocked = _LEAST_ROWS, n > block
    if blocked:
        block = block_rows(n, p, block)
        return -(-n // block) * block, block
    if exact is not None:
        return exact, None
    if n <= _FEW_ROWS and compressed:
        # What is left after compression changes with every column that is dropped.
        return max(_LEAST_ROWS, 1 << (n - 1).bit_length()), None
    return rounded_up(n, _LEAST_ROWS if p * _LEAST_ROWS <= _BLOCK_CELLS else 16), None


def _pattern_slots(count: int, n_rows: int, padded: bool) -> int:
    """The room for patterns. If it exceeds a share of the rows, each row keeps its own instead."""
    most, close = n_rows // _RATIO, rounded_up(count, _LEAST_PATTERNS)
    if not padded or count > most:
        return close
    room = _LEAST_PATTERNS * _RATIO
    while room < count:
        room *= _RATIO
    return min(room, most)


def _aligned_zeros(*shape: int) -> np.ndarray:
    """JAX on a CPU uses an array in place, without a copy, if it starts on a 64-byte boundary."""
    size = int(np.prod(shape))
    memory = np.zeros(size + 8)
    first = -memory.ctypes.data % 64 // 8
    return memory[first : first + size].reshape(shape)


def pack(
    datasets: Sequence[Dataset],
    slots: int,
    floor: float,
    compress: bool,
    columns: int | None = None,
) -> Problem:
    """One stack, with `slots` places, and its columns padded to `columns` if that is given.

    `compress` is for the normal family alone.
    """
    # Data sets that differ only in their weights are read once, for all of them.
    related = [list(group) for _, group in groupby(datasets, lambda data: data.original or data)]
    lines = [np.array([data.weights for data in group]) for group in related]
    plans = [
        _compression(group[0], each) if compress else (np.arange(each.shape[1]), [])
        for group, each in zip(related, lines, strict=True)
    ]
    p, m = datasets[0].values.shape[1], datasets[0].design.shape[1]
    wide, complete = columns or p, all(data.complete for data in datasets)
    longest = max(len(kept) + len(common) * (m + p) for kept, common in plans)
    exact = m + wide if complete and not any(len(kept) for kept, _ in plans) else None
    count = max(len(group[0].patterns[0]) for group in related)
    n, block = _shape(longest, wide, exact, any(common for _, common in plans), count)

    values, design, weights = (_aligned_zeros(slots, n, *more) for more in ((wide,), (m,), ()))
    n_patterns = _pattern_slots(count, n, columns is not None)
    patterns, pattern = np.ones((slots, n_patterns, wide), bool), np.zeros((slots, n), np.int32)
    here = slice(0, 0)
    for (data, *_), each, (kept, common) in zip(related, lines, plans, strict=True):
        here, end = slice(here.stop, here.stop + len(each)), len(kept)
        for chunk in chunks(end, max(1, _BLOCK_CELLS // p)):
            design[here, chunk], values[here, chunk, :p] = data.standard(kept[chunk])
        weights[here, :end], pattern[here, :end] = each[:, kept], data.patterns[1][kept]
        for index in common:
            rows, end = slice(end, end + m + p), end + m + p
            roots, weights[here, rows] = _stand_ins(data, each, index)
            design[here, rows], values[here, rows, :p] = roots[..., :m], roots[..., m:]
            pattern[here, rows] = index
        patterns[here, : len(data.patterns[0]), :p] = data.patterns[0]

    n_obs = np.array([data.n_obs for data in datasets] + [1.0] * (slots - len(datasets)))
    weights /= n_obs[:, None]
    padding = None if columns is None else np.full((slots, 1), columns - p, np.int32)
    packed = Rows(values, design, weights, block=block, padding=padding)
    if not complete and n_patterns * _RATIO <= (block or n):
        packed = replace(packed, patterns=patterns, pattern=pattern)
    elif not complete:
        packed = replace(packed, patterns=patterns[np.arange(slots)[:, None], pattern])
    floors = np.tile(np.where(np.arange(wide) < p, floor, 1.0), (slots, 1))
    return Problem(packed, floors, n_obs, np.zeros(slots, np.int32))


def pack_grams(grams: np.ndarray, slots: int, floor: float, columns: int | None) -> Problem:
    """What `pack` compresses complete tables to, from their Gram matrices with a column of ones."""
    count, size = grams.shape[:2]
    p, wide = size - 1, columns or size - 1
    n_obs = np.r_[grams[:, 0, 0], np.ones(slots - count)]
    roots = gram_root(grams * (size / n_obs[:count, None, None]))
    values, design, weights = (
        _aligned_zeros(slots, 1 + wide, *more) for more in ((wide,), (1,), ())
    )
    design[:count, :size], values[:count, :size, :p] = roots[..., :1], roots[..., 1:]
    weights[:count, :size] = 1 / size
    padding = None if columns is None else np.full((slots, 1), columns - p, np.int32)
    floors = np.tile(np.where(np.arange(wide) < p, floor, 1.0), (slots, 1))
    rows = Rows(values, design, weights, padding=padding)
    return Problem(rows, floors, n_obs, np.zeros(slots, np.int32))


def single_problem(data: Dataset, n_factors: int, floor: float, compress: bool) -> Problem:
    """One data set, padded like any other; its rows come first, in order, unless compressed."""
    return replace(take(pack([data], 1, floor, compress), 0), n_factors=np.int32(n_factors))


def stack_size(n_rows: int, n_columns: int, normal: bool = False) -> int:
    cells = padded_rows(n_rows) * n_columns
    return int(np.clip(_STACK_CELLS // cells, 1, _NORMAL_STACK_SIZE if normal else _STACK_SIZE))


def packed_rows(data: Dataset, compress: bool) -> int:
    """The most rows that a data set takes in a stack."""
    return min(len(data.values), data.gram_size) if compress and data.complete else len(data.values)


def groups(datasets: Sequence[Dataset], compress: bool = False) -> Iterator[tuple[list[int], int]]:
    """The indices of data sets that can share a stack, and the stack's number of slots."""
    sizes, p = [packed_rows(data, compress) for data in datasets], datasets[0].values.shape[1]
    order = sorted(range(len(datasets)), key=lambda index: -sizes[index])
    while order:
        n = sizes[order[0]]
        slots = 1 if len(datasets) == 1 else stack_size(n, p, compress)
        least = n // _RATIO if n > _LEAST_ROWS else 0
        members = [index for index in order[:slots] if sizes[index] >= least]
        yield members, slots
        order = order[len(members) :]


def padded_width(n_factors: int) -> int:
    return max(1, -(-n_factors // _FACTORS)) * _FACTORS


def padded_shape(
    datasets: Sequence[Dataset], n_factors: int, n_lanes: int, compress: bool
) -> tuple[int | None, int]:
    """The columns to pad to, if any, and the number of loading columns.

    Short jobs share a program, and long ones waste nothing. `n_lanes` is for each data set.
    """
    n, p = max(packed_rows(data, compress) for data in datasets), datasets[0].values.shape[1]
    if n * p > _BLOCKED_FROM // _RATIO:
        return None, max(n_factors, 1)
    if step_work(n, p, n_factors) * n_lanes * len(datasets) > _LONG_JOB:
        return None, max(n_factors, min(padded_width(n_factors), p - 1))
    return padded_columns(p), min(padded_width(n_factors), padded_columns(p))


def gram_shape(n_columns: int, n_factors: int, n_lanes: int) -> tuple[int | None, int]:
    """The same for `pack_grams`. Here `n_lanes` is for all the data sets."""
    work = step_work(1 + n_columns, n_columns, n_factors) * n_lanes
    if n_lanes >= _MANY_LANES or work > _LONG_JOB:
        return None, n_factors
    return padded_columns(n_columns), min(padded_width(n_factors), padded_columns(n_columns))
