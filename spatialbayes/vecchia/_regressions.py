"""The kernels of the conjugate regressions. Each vector lane is one location.

A location's matrix is a packed lower triangle, with its neighbours first and itself last.
"""

import math

import numpy as np

from .._runtime import simd
from .._runtime.elementary import precise_exp as exp
from .._runtime.elementary import precise_log as log
from .._runtime.jit import compiled
from .._runtime.simd import GENES

WIDTH = 8
_LOG_2PI = math.log(2 * math.pi)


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
    # With fewer replicates than neighbours, rounding would leave the Gram matrices indefinite.
    raised = 1.0 + 16.0 * np.finfo(block.dtype).eps
    for k in range(len(pairs)):
        left, right = np.int64(pairs[k, 0]) * width, np.int64(pairs[k, 1]) * width
        total = simd.load(block, left, GENES) * simd.load(block, right, GENES)
        for column in range(GENES, width, GENES):
            term = simd.load(block, left + column, GENES)
            total += term * simd.load(block, right + column, GENES)
        products[k] = simd.total(total) * (raised if left == right else 1.0)


@compiled
def decaying_prior(
    log_theta: np.ndarray, gaps: np.ndarray, m: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return Kidd and Katzfuss's prior means of the variances, and decays of the coefficients."""
    means, decays = np.empty(len(gaps)), np.empty(m)
    variance, screening = math.exp(log_theta[0]), math.exp(log_theta[1])
    for at in range(0, len(gaps), WIDTH):
        simd.store(means, at, (1.0 - exp(simd.load(gaps, at, WIDTH) * -screening)) * variance)
    for j in range(m):
        decays[j] = math.exp(max(-math.exp(log_theta[2]) * (j + 1), -200.0))
    return means, decays


@compiled
def condition(
    products: np.ndarray,
    entries: np.ndarray,
    n: int,
    replicates: int,
    prior_shape: float,
    prior_means: np.ndarray,
    decays: np.ndarray,
    centers: np.ndarray,
    lower: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Fill `lower` as `_factor_grams` does. Return the posterior rates and the log evidence."""
    determinants, rates = np.empty(len(prior_means)), np.empty(len(prior_means))
    _factor_grams(products, entries, prior_means, decays, centers, lower, determinants, rates)
    half = replicates / 2
    for at in range(0, len(rates), WIDTH):
        before = simd.load(prior_means, at, WIDTH) * (prior_shape - 1)
        after = before + simd.load(rates, at, WIDTH) * 0.5
        term = log(before / after) * prior_shape - log(after) * half
        simd.store(rates, at, after)
        simd.store(determinants, at, term - simd.load(determinants, at, WIDTH) * 0.5)
    total = n * (math.lgamma(prior_shape + half) - math.lgamma(prior_shape) - half * _LOG_2PI)
    for i in range(n):
        total += determinants[i]
    return rates[:n], total


@compiled
def _factor_grams(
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
    A `lower` with room for only one group is overwritten by each in turn.
    """
    groups, size, _ = entries.shape
    m, flat, indices = len(decays), lower.reshape(-1), entries.reshape(-1)
    for group in range(groups):
        base, own = group % len(lower) * size * WIDTH, np.uint64(group * size * WIDTH)
        for at in range(np.uint64(size * WIDTH)):
            flat[np.uint64(base) + at] = products[indices[own + at]]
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
        simd.store(determinants, group * WIDTH, log(determinant) + carried)


@compiled
def solve_weights(
    neighbors: np.ndarray,
    lower: np.ndarray,
    diagonal: np.ndarray,
    noise: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Write the factor's rows: `diagonal` times the coefficients' mean, plus L⁻ᵀ·`noise`.

    `noise`, of shape (groups, m, WIDTH), is overwritten.
    """
    (n, m), scales = neighbors.shape, np.zeros(WIDTH)
    for group in range(len(lower)):
        base, out, first = group * lower.shape[1] * WIDTH, group * m * WIDTH, group * WIDTH
        for lane in range(min(WIDTH, n - first)):
            scales[lane] = weights[first + lane, m] = diagonal[first + lane]
        for b in range(m - 1, -1, -1):
            mean = simd.load(lower, base + (m * (m + 1) // 2 + b) * WIDTH, WIDTH)
            total = simd.load(noise, out + b * WIDTH, WIDTH) - mean * simd.load(scales, 0, WIDTH)
            for a in range(m - 1, b, -1):
                entry = simd.load(lower, base + (a * (a + 1) // 2 + b) * WIDTH, WIDTH)
                total -= entry * simd.load(noise, out + a * WIDTH, WIDTH)
            total *= simd.load(lower, base + b * (b + 3) // 2 * WIDTH, WIDTH)
            simd.store(noise, out + b * WIDTH, total)
        for lane in range(min(WIDTH, n - first)):
            for b in range(m):
                present = neighbors[first + lane, b] >= 0
                weights[first + lane, b] = noise[group, b, lane] if present else 0.0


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
