"""The kernels of the conjugate regressions. Each vector lane is one location.

A location's matrix is a packed lower triangle, with its neighbours first and itself last.
"""

import numpy as np

from .._runtime import simd
from .._runtime.elementary import log
from .._runtime.jit import compiled
from .._runtime.simd import GENES

WIDTH = 8


def distinct_pairs(neighbors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of locations that meet in any regression, and each matrix entry's pair.

    Near regressions share most of their pairs. An entry without one points past the end.
    """
    n, m = neighbors.shape
    members = np.full((-(-n // WIDTH) * WIDTH, m + 1), -1, np.int64)
    members[:n] = np.column_stack([neighbors, np.arange(n)])
    first, second = (members[:, side] for side in np.tril_indices(m + 1))
    low, high = np.minimum(first, second), np.maximum(first, second)
    keys, entries = np.unique(np.where(low < 0, n * n, high * n + low), return_inverse=True)
    pairs = np.column_stack(np.divmod(keys[keys < n * n], n)).astype(np.uint32)
    entries = entries.reshape(len(members) // WIDTH, WIDTH, -1).transpose(0, 2, 1)
    return pairs, np.ascontiguousarray(entries, dtype=np.uint32)


@compiled
def pair_products(block: np.ndarray, pairs: np.ndarray, products: np.ndarray) -> None:
    """Fill in the inner products of pairs of a block's rows."""
    width = block.shape[1]
    for k in range(len(pairs)):
        left, right = np.int64(pairs[k, 0]) * width, np.int64(pairs[k, 1]) * width
        total = simd.load(block, left, GENES) * simd.load(block, right, GENES)
        for column in range(GENES, width, GENES):
            total += simd.load(block, left + column, GENES) * simd.load(
                block, right + column, GENES
            )
        products[k] = simd.total(total)


@compiled
def factor_grams(
    products: np.ndarray,
    entries: np.ndarray,
    prior_means: np.ndarray,
    decays: np.ndarray,
    centers: np.ndarray,
    lower: np.ndarray,
    determinants: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Factor each Gram matrix plus its prior precision, prior mean / decay on the diagonal.

    Gives the factor with its diagonal inverted, log |precision|·|prior covariance|, and the
    residual sum of squares. `centers`, unless empty, holds the coefficients' prior means.
    """
    groups, size, _ = entries.shape
    m, flat, indices = len(decays), lower.reshape(-1), entries.reshape(-1)
    for group in range(groups):
        base = group * size * WIDTH
        for at in range(np.uint64(base), np.uint64(base + size * WIDTH)):
            flat[at] = products[indices[at]]
        mean = simd.load(prior_means, group * WIDTH, WIDTH)
        inverse_mean, determinant = 1.0 / mean, simd.fill(1.0, WIDTH)
        carried = simd.fill(0.0, WIDTH)
        last = base + m * (m + 1) // 2 * WIDTH
        for b in range(m if len(centers) else 0):
            center = simd.load(centers, (group * m + b) * WIDTH, WIDTH)
            pull = center * mean * (1 / decays[b])
            for at, term in ((last + b * WIDTH, pull), (last + m * WIDTH, pull * center)):
                simd.store(flat, at, simd.load(flat, at, WIDTH) + term)
        for b in range(m + 1):
            row = base + b * (b + 1) // 2 * WIDTH
            pivot = simd.load(flat, row + b * WIDTH, WIDTH)
            for c in range(b):
                entry = simd.load(flat, row + c * WIDTH, WIDTH)
                pivot -= entry * entry
            pivot = max(pivot, 0.0)
            if b == m:
                simd.store(squares, group * WIDTH, pivot)
                break
            pivot += mean * (1 / decays[b])
            determinant *= pivot * inverse_mean * decays[b]
            if b % 16 == 15:  # or many neighbours would overflow the product
                carried, determinant = carried + log(determinant), simd.fill(1.0, WIDTH)
            reciprocal = 1.0 / simd.sqrt(pivot)
            simd.store(flat, row + b * WIDTH, reciprocal)
            for a in range(b + 1, m + 1):
                other = base + a * (a + 1) // 2 * WIDTH
                total = simd.load(flat, other + b * WIDTH, WIDTH)
                for c in range(b):
                    total -= simd.load(flat, other + c * WIDTH, WIDTH) * simd.load(
                        flat, row + c * WIDTH, WIDTH
                    )
                simd.store(flat, other + b * WIDTH, total * reciprocal)
        simd.store(determinants, group * WIDTH, determinant)
        for lane in range(group * WIDTH, (group + 1) * WIDTH):
            determinants[lane] = np.log(determinants[lane])
        simd.store(
            determinants, group * WIDTH, simd.load(determinants, group * WIDTH, WIDTH) + carried
        )


@compiled
def solve_coefficients(lower: np.ndarray, shifts: np.ndarray) -> None:
    """Replace `shifts`, of shape (groups, m, WIDTH), by the coefficients' mean + L⁻ᵀ·shifts."""
    groups, m, _ = shifts.shape
    for group in range(groups):
        base, out = group * lower.shape[1] * WIDTH, group * m * WIDTH
        for b in range(m - 1, -1, -1):
            total = simd.load(shifts, out + b * WIDTH, WIDTH)
            total -= simd.load(lower, base + (m * (m + 1) // 2 + b) * WIDTH, WIDTH)
            for a in range(m - 1, b, -1):
                entry = simd.load(lower, base + (a * (a + 1) // 2 + b) * WIDTH, WIDTH)
                total -= entry * simd.load(shifts, out + a * WIDTH, WIDTH)
            total *= simd.load(lower, base + b * (b + 3) // 2 * WIDTH, WIDTH)
            simd.store(shifts, out + b * WIDTH, total)


@compiled
def innovations(
    neighbors: np.ndarray, weights: np.ndarray, block: np.ndarray, out: np.ndarray
) -> None:
    """Write W·block, for a block in conditioning order."""
    (n, m), width = neighbors.shape, block.shape[1]
    for i in range(n):
        for column in range(0, width, GENES):
            total = simd.load(block, i * width + column, GENES) * weights[i, m]
            other = total * 0.0
            for j in range(m):
                near = simd.load(block, max(neighbors[i, j], 0) * width + column, GENES)
                total, other = other, total + near * weights[i, j]
            simd.store(out, i * width + column, total + other)
