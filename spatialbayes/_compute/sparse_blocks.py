"""Blocks of genes that hold only their non-zero entries."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from .jit import compiled


@dataclass(frozen=True)
class SparseBlock:
    """Compressed columns, whose rows ascend and do not repeat."""

    n_rows: int
    indptr: np.ndarray
    rows: np.ndarray
    values: np.ndarray

    @property
    def nonzeros(self) -> np.ndarray:
        """The number of entries of each column."""
        return np.diff(self.indptr)

    @cached_property
    def _keys(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.indptr) - 1) * self.n_rows, self.nonzeros) + self.rows

    def within(self, rows: slice) -> "SparseBlock":
        """Return a range of rows, numbered from zero."""
        if rows.stop - rows.start == self.n_rows:
            return self
        firsts = np.arange(len(self.indptr) - 1) * self.n_rows
        starts, stops = (np.searchsorted(self._keys, firsts + at) for at in (rows.start, rows.stop))
        indptr = np.r_[0, np.cumsum(stops - starts)]
        kept = np.repeat(starts - indptr[:-1], stops - starts) + np.arange(indptr[-1])
        shifted = self.rows[kept] - np.uint32(rows.start)
        return SparseBlock(rows.stop - rows.start, indptr, shifted, self.values[kept])

    def varies(self) -> np.ndarray:
        """Say of each column whether it holds more than one value."""
        varies = self.nonzeros > 0
        for full in np.flatnonzero(self.nonzeros == self.n_rows):
            varies[full] = np.ptp(self.values[self.indptr[full] : self.indptr[full + 1]]) > 0
        return varies


def sparse_block(
    ranges: np.ndarray, indices: np.ndarray, data: np.ndarray, targets: np.ndarray, n_rows: int
) -> SparseBlock:
    """Add each entry to its row's target, or skip it for -1.

    A gene's entries lie in several `ranges` of shape (genes, parts, 2), in any order.
    """
    most, indptr = int(np.diff(ranges).sum()), np.zeros(len(ranges) + 1, np.int64)
    rows, values = np.empty(most, np.uint32), np.empty(most, np.float32)
    sums, marks = np.zeros(n_rows, np.float32), np.zeros(n_rows // 64 + 1, np.uint64)
    _sort_entries(ranges, indices, data, targets, sums, marks, indptr, rows, values)
    return SparseBlock(n_rows, indptr, rows[: indptr[-1]], values[: indptr[-1]])


def counted(molecules: list[np.ndarray], n_rows: int) -> SparseBlock:
    """Count each gene's molecules, given their rows."""
    ends = np.cumsum([0, *map(len, molecules)])
    ranges, rows = np.column_stack([ends[:-1], ends[1:]])[:, None], np.hstack(molecules)
    targets, ones = np.arange(n_rows, dtype=np.int32), np.ones(len(rows), np.float32)
    return sparse_block(ranges, rows.astype(np.int32), ones, targets, n_rows)


@compiled
def _sort_entries(
    ranges: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    targets: np.ndarray,
    sums: np.ndarray,
    marks: np.ndarray,
    indptr: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
) -> None:
    """Mark each occupied row with a bit: reading the bits back is quicker than any sort."""
    count, one = 0, np.uint64(1)
    for gene in range(len(ranges)):
        for part in range(ranges.shape[1]):
            for k in range(np.uint64(ranges[gene, part, 0]), np.uint64(ranges[gene, part, 1])):
                target = targets[np.uint64(indices[k])]
                if target >= 0:
                    row = np.uint64(target)
                    sums[row] += data[k]
                    marks[row >> np.uint64(6)] |= one << (row & np.uint64(63))
        for word in range(len(marks)):
            bits, marks[word] = marks[word], 0
            while bits:
                row = np.uint64(64 * word) + trailing_zeros(bits)
                rows[count], values[count] = row, sums[row]
                count += sums[row] != 0
                sums[row] = 0
                bits &= bits - one
        indptr[gene + 1] = count
