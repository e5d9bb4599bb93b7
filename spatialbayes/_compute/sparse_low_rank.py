"""The normalised matrix, kept sparse."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._runtime.threads import spans
from . import simd
from .blocks import as_block, empty_block
from .jit import compiled
from .simd import LANES, ROWS, TILE

#: Rows summed in single precision before the sum moves to double precision.
_RUN = 1024
#: Rows of a dense matrix that are worked on together, while the next ones are fetched.
_BAND = 16


@dataclass(frozen=True)
class SparsePlusLowRank:
    """Y = `entries` + `basis`·`background`, with a row for each location.

    Normalising makes counts dense, but a zero's residual is a smooth function of depth. That
    background has low rank, and the entries hold only what the non-zero counts add to it.
    """

    #: A padded block if so many are non-zero that this is quicker.
    entries: sparse.csr_array | np.ndarray
    basis: np.ndarray
    background: np.ndarray
    #: The sum of squares of each column of Y.
    squares: np.ndarray

    def times(self, right: np.ndarray) -> np.ndarray:
        """Return Y·right, in single precision."""
        (q, k), entries = right.shape, self.entries
        product = empty_block(len(self.basis), k)
        product[:, :k] = np.dot(self.basis, (self.background @ right).astype(np.float32))
        if isinstance(entries, np.ndarray):
            rows = empty_block(k + -k % 4, q)
            rows[:k, :q] = right.T
            _add_dense_times(entries, rows, product)
        else:
            _add_times(
                entries.indptr, entries.indices, entries.data, as_block(right, np.float32), product
            )
        return product[:, :k]

    def transposed_times(self, left: np.ndarray) -> np.ndarray:
        """Return Yᵀ·left."""
        q, k, entries = self.background.shape[1], left.shape[1], self.entries
        padded = as_block(left, np.float32)
        product = self.background.T @ cross(self.basis, padded)
        if isinstance(entries, np.ndarray):
            tiles = np.zeros((-(-k // ROWS), entries.shape[1] // LANES, ROWS, LANES))
            _add_dense_transposed(entries, padded, tiles)
            return (
                product[:, :k] + tiles.transpose(1, 3, 0, 2).reshape(entries.shape[1], -1)[:q, :k]
            )
        partial = empty_block(q, k)
        _add_transposed(entries.indptr, entries.indices, entries.data, padded, partial, product)
        return product[:, :k]

    def combined(self, weights: sparse.csr_array) -> np.ndarray:
        """Return weights·Y, for a few sparse rows of weights."""
        weights, total = sparse.csc_array(weights, dtype=np.float64), 0.0
        for start in range(0, weights.shape[1], 64 * _RUN):
            rows = slice(start, start + 64 * _RUN)
            part = weights[:, rows] @ self.entries[rows]
            total += (
                part.toarray() if sparse.issparse(part) else part[:, : self.background.shape[1]]
            )
        return total + (weights @ self.basis) @ self.background


def cross(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return leftᵀ·right for single-precision columns, summed in double precision."""
    total = np.zeros((left.shape[1], right.shape[1]))
    for rows in spans(len(left) if total.size else 0, 4 * _RUN):
        total += np.dot(left[rows].T, right[rows])  # for so small a result, @ would keep the GIL
    return total


@compiled
def _add_times(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, right: np.ndarray, out: np.ndarray
) -> None:
    n, width = out.shape
    for i in range(n):
        for column in range(0, width, LANES):
            # Four running sums, so that none waits for another's last addition.
            a = simd.load(out, i * width + column, LANES)
            b = c = d = a * 0.0
            for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                term = simd.load(right, indices[k] * width + column, LANES)
                a, b, c, d = b, c, d, a + term * data[k]
            simd.store(out, i * width + column, (a + b) + (c + d))


@compiled
def _add_transposed(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    left: np.ndarray,
    partial: np.ndarray,
    out: np.ndarray,
) -> None:
    n, width = left.shape
    for start in range(0, n, _RUN):
        for i in range(start, min(start + _RUN, n)):
            for column in range(0, width, LANES):
                row = simd.load(left, i * width + column, LANES)
                for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                    at = indices[k] * width + column
                    simd.store(partial, at, simd.load(partial, at, LANES) + row * data[k])
        for at in range(0, out.size, LANES):
            total = simd.load(out, at, LANES) + simd.widen(simd.load(partial, at, LANES))
            simd.store(out, at, total)
            simd.store(partial, at, total * 0.0)


# With so few columns on the other side, BLAS would spend its time repacking the matrix.


@compiled
def _add_dense_times(entries: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    n, width = entries.shape
    for i in range(n):
        for k in range(0, len(rows), 4):
            a = b = c = d = simd.fill(np.float32(0), LANES)
            for column in range(0, width, LANES):
                simd.prefetch(entries, (i + 2) * width + column)
                value, at = simd.load(entries, i * width + column, LANES), k * width + column
                a += value * simd.load(rows, at, LANES)
                b += value * simd.load(rows, at + width, LANES)
                c += value * simd.load(rows, at + 2 * width, LANES)
                d += value * simd.load(rows, at + 3 * width, LANES)
            for offset, total in enumerate((a, b, c, d)):
                out[i, k + offset] += simd.total(total)


@compiled
def _add_dense_transposed(entries: np.ndarray, left: np.ndarray, tiles: np.ndarray) -> None:
    n, width = entries.shape
    partial = np.zeros(tiles.size, np.float32)
    for start in range(0, n, _BAND):
        at, ahead = 0, (start + _BAND) * width
        for group in range(len(tiles)):
            for column in range(0, width, LANES):
                total = simd.load(partial, at, TILE)
                for i in range(start, min(start + _BAND, n)):
                    simd.prefetch(entries, ahead + column * _BAND + (i - start) * LANES)
                    value = simd.load(entries, i * width + column, LANES)
                    total += simd.outer(left, i * left.shape[1] + group * ROWS, value)
                if (start + _BAND) % _RUN == 0 or start + _BAND >= n:
                    simd.store(tiles, at, simd.load(tiles, at, TILE) + simd.widen(total))
                    total *= 0.0
                simd.store(partial, at, total)
                at += TILE
