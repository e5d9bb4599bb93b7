"""The normalised matrix, kept sparse."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from . import simd
from .blocks import empty_block
from .jit import compiled
from .simd import GENES as _WIDTH

#: Rows summed in single precision before the sum moves to double precision.
_RUN = 1024


@dataclass(frozen=True)
class Responses:
    """Y = `entries` + `basis`·`background`, with a row for each location.

    Normalising makes counts dense, but a zero's residual is a smooth function of depth. That
    background has low rank, and the entries hold only what the non-zero counts add to it.
    """

    #: Dense if so many are non-zero that this is quicker.
    entries: sparse.csr_array | np.ndarray
    basis: np.ndarray
    background: np.ndarray
    #: The sum of squares of each column of Y.
    squares: np.ndarray

    def times(self, right: np.ndarray) -> np.ndarray:
        """Return Y·right, in single precision."""
        (n, q), k, entries = self.entries.shape, right.shape[1], self.entries
        padded, product = empty_block(q, k), empty_block(n, k)
        padded[:, :k] = right
        np.matmul(self.basis, (self.background @ padded).astype(np.float32), out=product)
        if isinstance(entries, np.ndarray):
            product[:, :k] += entries @ padded[:, :k]
        else:
            _add_times(entries.indptr, entries.indices, entries.data, padded, product)
        return product[:, :k]

    def transposed_times(self, left: np.ndarray) -> np.ndarray:
        """Return Yᵀ·left."""
        (n, q), k, entries = self.entries.shape, left.shape[1], self.entries
        padded, partial = empty_block(n, k), empty_block(q, k)
        padded[:, :k] = left
        product = self.background.T @ cross(self.basis, padded)
        if isinstance(entries, np.ndarray):
            return product[:, :k] + cross(padded[:, :k], entries).T
        _add_transposed(entries.indptr, entries.indices, entries.data, padded, partial, product)
        return product[:, :k]

    def combined(self, weights: sparse.csr_array) -> np.ndarray:
        """Return weights·Y, for a few sparse rows of weights."""
        weights, found = sparse.csc_array(weights, dtype=np.float64), 0.0
        for start in range(0, weights.shape[1], 64 * _RUN):
            rows = slice(start, start + 64 * _RUN)
            part = weights[:, rows] @ self.entries[rows]
            found += part.toarray() if sparse.issparse(part) else part
        return found + (weights @ self.basis) @ self.background


def cross(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return leftᵀ·right for single-precision columns, summed in double precision."""
    whole = len(left) // _RUN * _RUN
    runs = [part[:whole].reshape(whole // _RUN, _RUN, part.shape[1]) for part in (left, right)]
    return (runs[0].mT @ runs[1]).sum(axis=0, dtype=np.float64) + left[whole:].T @ right[whole:]


@compiled
def _add_times(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, right: np.ndarray, out: np.ndarray
) -> None:
    n, width = out.shape
    for i in range(n):
        for column in range(0, width, _WIDTH):
            # Four running sums, so that none waits for another's last addition.
            a = simd.load(out, i * width + column, _WIDTH)
            b = c = d = a * 0.0
            for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                term = simd.load(right, indices[k] * width + column, _WIDTH)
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
            for column in range(0, width, _WIDTH):
                row = simd.load(left, i * width + column, _WIDTH)
                for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                    at = indices[k] * width + column
                    simd.store(partial, at, simd.load(partial, at, _WIDTH) + row * data[k])
        for at in range(0, out.size, _WIDTH):
            total = simd.load(out, at, _WIDTH) + simd.widen(simd.load(partial, at, _WIDTH))
            simd.store(out, at, total)
            simd.store(partial, at, total * 0.0)
