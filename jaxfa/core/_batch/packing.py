"""From NumPy data sets to the few padded shapes that programs are compiled for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from jaxfa.core._batch.dataset import Dataset, chunks, gram_root
from jaxfa.core._batch.lanes import Stack
from jaxfa.core._problem import Problem, Rows
from jaxfa.core._pytree import take

# Data sets up to this many rows share one shape.
_LEAST_ROWS = 128
# Beyond this many cells, rows are visited in blocks of about the second size, which stay in cache.
_BLOCKED_FROM, _BLOCK_CELLS = 1 << 20, 1 << 16
# A stack holds at most this many cells and data sets; more of normal ones, which are so quick to
# fit that the cost of each stack would show.
_STACK_CELLS, _STACK_SIZE, _NORMAL_STACK_SIZE = 1 << 22, 128, 1024
# Working by pattern pays when each has this many rows; it is also the most that padding may add.
_RATIO = 4


@dataclass(frozen=True)
class _Table:
    """What goes into one slot of a stack: some of a data set's rows, and stand-ins for the rest."""

    source: Dataset
    kept: np.ndarray
    stand_ins: list[tuple[int, np.ndarray, float]]

    def __len__(self) -> int:
        return len(self.kept) + sum(len(root) for _, root, _ in self.stand_ins)


def _tabulate(siblings: list[Dataset], compress: bool) -> list[_Table]:
    """For data sets that differ only in their weights.

    Under the normal family, rows with one pattern matter only through their Gram matrix.
    """
    first = siblings[0]
    if not compress:
        every = np.arange(len(first.values))
        return [_Table(data, every, []) for data in siblings]
    weights = np.array([data.weights for data in siblings])
    index, size = first.patterns[1], first.gram_size
    common = np.bincount(index, weights.any(0)) > size
    kept = np.flatnonzero(~common[index])
    tables = [_Table(data, kept, []) for data in siblings]
    for pattern in np.flatnonzero(common).tolist():
        members = np.flatnonzero(index == pattern)
        theirs = weights if first.complete else weights[:, members]
        shares = theirs.sum(1) / size
        grams = first.grams(members, theirs) / np.where(shares > 0, shares, 1)[:, None, None]
        for table, root, share in zip(tables, gram_root(grams), shares, strict=True):
            table.stand_ins.append((pattern, root, share))
    return tables


def _rounded_up(size: int, least: int) -> int:
    """The next of least x (1, 1.5, 2, 3, 4, 6, ...)."""
    while least < size:
        if size <= least * 3 // 2:
            return least * 3 // 2
        least *= 2
    return least


def _shape(tables: Sequence[_Table]) -> tuple[int, int | None]:
    """The padded number of rows, and the block size."""
    n, p = max(map(len, tables)), tables[0].source.values.shape[1]
    block = max(_LEAST_ROWS, 1 << int(np.log2(max(1, _BLOCK_CELLS // p))))
    if n * p > _BLOCKED_FROM and n > block:
        return -(-n // block) * block, block
    if all(len(table.kept) == 0 and table.source.complete for table in tables):
        return n, None
    return _rounded_up(n, _LEAST_ROWS if p * _LEAST_ROWS <= _BLOCK_CELLS else 16), None


def _aligned_zeros(*shape: int) -> np.ndarray:
    """JAX on a CPU uses an array in place, without a copy, if it starts on a 64-byte boundary."""
    size = int(np.prod(shape))
    memory = np.zeros(size + 8)
    first = -memory.ctypes.data % 64 // 8
    return memory[first : first + size].reshape(shape)


def _stack(tables: Sequence[_Table], slots: int, floor: float) -> Stack:
    (n, block), first = _shape(tables), tables[0].source
    p, m = first.values.shape[1], first.design.shape[1]
    values, design, weights = (_aligned_zeros(slots, n, *more) for more in ((p,), (m,), ()))
    n_patterns = _rounded_up(max(len(table.source.patterns[0]) for table in tables), 16)
    patterns, pattern = np.ones((slots, n_patterns, p), bool), np.zeros((slots, n), np.int32)
    n_obs = np.ones(slots)
    for slot, table in enumerate(tables):
        data, end = table.source, len(table.kept)
        for chunk in chunks(end, max(1, _BLOCK_CELLS // p)):
            design[slot, chunk], values[slot, chunk] = data.standard(table.kept[chunk])
        weights[slot, :end] = data.weights[table.kept]
        pattern[slot, :end] = data.patterns[1][table.kept]
        for index, root, weight in table.stand_ins:
            rows, end = slice(end, end + len(root)), end + len(root)
            design[slot, rows], values[slot, rows] = root[:, :m], root[:, m:]
            weights[slot, rows], pattern[slot, rows] = weight, index
        patterns[slot, : len(data.patterns[0])], n_obs[slot] = data.patterns[0], data.n_obs
    weights /= n_obs[:, None]
    packed = Rows(values, design, weights, block=block)
    if not all(table.source.complete for table in tables):
        if n_patterns * _RATIO <= (block or n):
            packed = replace(packed, patterns=patterns, pattern=pattern)
        else:
            packed = replace(packed, patterns=patterns[np.arange(slots)[:, None], pattern])
    return Stack(packed, np.full((slots, p), floor), n_obs)


def pack(datasets: Sequence[Dataset], slots: int, floor: float, compress: bool) -> Stack:
    """One stack, with `slots` places. `compress` is for the normal family alone."""
    related = groupby(datasets, lambda data: data.original or data)
    tables = [table for _, siblings in related for table in _tabulate(list(siblings), compress)]
    return _stack(tables, slots, floor)


def single_problem(data: Dataset, n_factors: int, floor: float, compress: bool) -> Problem:
    """One data set, padded like any other; its rows come first, in order, unless compressed."""
    stack = take(pack([data], 1, floor, compress), 0)
    return Problem(stack.rows, stack.floor, stack.n_obs, np.int32(n_factors))


def stack_size(n_rows: int, n_columns: int, normal: bool = False) -> int:
    cells = _rounded_up(n_rows, _LEAST_ROWS) * n_columns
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


def padded_width(n_factors: int, n_rows: int, n_columns: int) -> int:
    """The number of loading columns. Small problems share a program; large ones waste nothing."""
    if n_rows * n_columns > _BLOCKED_FROM // _RATIO:
        return n_factors
    return max(n_factors, min(-(-n_factors // 6) * 6, n_columns - 1))
