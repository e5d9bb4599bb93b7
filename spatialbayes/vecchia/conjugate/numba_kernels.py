"""The kernels of the conjugate regressions. Each vector lane is one location.

A location's matrix is a packed lower triangle, with its neighbours first and itself last.
"""

import math

import numpy as np

from ..._compute import simd
from ..._compute.jit import compiled
from ..._compute.simd import HALF_LANES, LANES
from ..._compute.simd_math import precise_exp as exp
from ..._compute.simd_math import precise_log as log
from ..._runtime.threads import spans

_LOG_2PI = math.log(2 * math.pi)
#: Vectors of regressions whose pairs are sorted at once. All would take 5 kB for each location.
_BAND = 2048


def distinct_pairs(neighbors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of locations that meet in any regression, and each matrix entry's pair.

    Near regressions share most of their pairs. An entry without one points past the end.
    """
    n, m = neighbors.shape
    members = np.full((-(-n // HALF_LANES) * HALF_LANES, m + 1), -1, np.int64)
    members[:n] = np.column_stack([neighbors, np.arange(n)])
    sides, bands = np.tril_indices(m + 1), spans(len(members) // HALF_LANES, _BAND)
    members = members.reshape(-1, HALF_LANES, m + 1).transpose(0, 2, 1)
    entries, by_band = np.empty((len(members), len(sides[0]), HALF_LANES), np.uint32), []
    for band in bands:
        first, second = (members[band, side] for side in sides)
        low, high = np.minimum(first, second), np.maximum(first, second)
        band_keys, places = np.unique(np.where(low < 0, n * n, high * n + low), return_inverse=True)
        entries[band] = places.reshape(low.shape)
        by_band.append(band_keys)
    keys = np.sort(np.concatenate(by_band))
    keys = keys[np.r_[True, keys[1:] > keys[:-1]]]
    for band, band_keys in zip(bands, by_band, strict=True):
        entries[band] = np.searchsorted(keys, band_keys)[entries[band]]
    return np.column_stack(np.divmod(keys[keys < n * n], n)).astype(np.uint32), entries


@compiled
def pair_products(block: np.ndarray, pairs: np.ndarray, products: np.ndarray) -> None:
    """Fill in the inner products of pairs of a block's rows."""
    width = block.shape[1]
    # With fewer replicates than neighbours, rounding would leave the Gram matrices indefinite.
    raised = 1.0 + 16.0 * np.finfo(block.dtype).eps
    for k in range(len(pairs)):
        left, right = np.int64(pairs[k, 0]) * width, np.int64(pairs[k, 1]) * width
        total = simd.load(block, left, LANES) * simd.load(block, right, LANES)
        for column in range(LANES, width, LANES):
            term = simd.load(block, left + column, LANES)
            total += term * simd.load(block, right + column, LANES)
        products[k] = simd.total(total) * (raised if left == right else 1.0)


@compiled
def decaying_prior(
    log_theta: np.ndarray, gaps: np.ndarray, m: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return Kidd and Katzfuss's prior means of the variances, and decays of the coefficients."""
    means, decays = np.empty(len(gaps)), np.empty(m)
    variance, screening = math.exp(log_theta[0]), math.exp(log_theta[1])
    for at in range(0, len(gaps), HALF_LANES):
        simd.store(means, at, (1.0 - exp(simd.load(gaps, at, HALF_LANES) * -screening)) * variance)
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
    for at in range(0, len(rates), HALF_LANES):
        before = simd.load(prior_means, at, HALF_LANES) * (prior_shape - 1)
        after = before + simd.load(rates, at, HALF_LANES) * 0.5
        term = log(before / after) * prior_shape - log(after) * half
        simd.store(rates, at, after)
        simd.store(determinants, at, term - simd.load(determinants, at, HALF_LANES) * 0.5)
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
        base = group % len(lower) * size * HALF_LANES
        first_entry = np.uint64(group * size * HALF_LANES)
        for at in range(np.uint64(size * HALF_LANES)):
            flat[np.uint64(base) + at] = products[indices[first_entry + at]]
        mean = simd.load(prior_means, group * HALF_LANES, HALF_LANES)
        inverse_mean, determinant = 1.0 / mean, simd.fill(1.0, HALF_LANES)
        carried = simd.fill(0.0, HALF_LANES)
        last = base + m * (m + 1) // 2 * HALF_LANES
        for b in range(m if len(centers) else 0):
            center = simd.load(centers, (group * m + b) * HALF_LANES, HALF_LANES)
            weighted = center * mean * (1 / decays[b])
            for column, term in ((b, weighted), (m, weighted * center)):
                at = last + column * HALF_LANES
                simd.store(flat, at, simd.load(flat, at, HALF_LANES) + term)
        for b in range(m + 1):
            row = base + b * (b + 1) // 2 * HALF_LANES
            pivot = simd.load(flat, row + b * HALF_LANES, HALF_LANES)
            for c in range(b):
                entry = simd.load(flat, row + c * HALF_LANES, HALF_LANES)
                pivot -= entry * entry
            pivot = max(pivot, 0.0)
            if b == m:
                simd.store(squares, group * HALF_LANES, pivot)
                break
            pivot += mean * (1 / decays[b])
            determinant *= pivot * inverse_mean * decays[b]
            if b % 16 == 15:  # or many neighbours would overflow the product
                carried, determinant = carried + log(determinant), simd.fill(1.0, HALF_LANES)
            reciprocal = 1.0 / simd.sqrt(pivot)
            simd.store(flat, row + b * HALF_LANES, reciprocal)
            for a in range(b + 1, m + 1):
                other = base + a * (a + 1) // 2 * HALF_LANES
                total = simd.load(flat, other + b * HALF_LANES, HALF_LANES)
                for c in range(b):
                    total -= simd.load(flat, other + c * HALF_LANES, HALF_LANES) * simd.load(
                        flat, row + c * HALF_LANES, HALF_LANES
                    )
                simd.store(flat, other + b * HALF_LANES, total * reciprocal)
        simd.store(determinants, group * HALF_LANES, log(determinant) + carried)


@compiled
def solve_weights(
    neighbors: np.ndarray,
    lower: np.ndarray,
    diagonal: np.ndarray,
    noise: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Write the factor's rows: `diagonal` times the coefficients' mean, plus L⁻ᵀ·`noise`.

    `noise`, of shape (groups, m, HALF_LANES), is overwritten.
    """
    (n, m), scales = neighbors.shape, np.zeros(HALF_LANES)
    for group in range(len(lower)):
        base = group * lower.shape[1] * HALF_LANES
        out = group * m * HALF_LANES
        first = group * HALF_LANES
        for lane in range(min(HALF_LANES, n - first)):
            scales[lane] = weights[first + lane, m] = diagonal[first + lane]
        for b in range(m - 1, -1, -1):
            mean = simd.load(lower, base + (m * (m + 1) // 2 + b) * HALF_LANES, HALF_LANES)
            total = simd.load(noise, out + b * HALF_LANES, HALF_LANES) - mean * simd.load(
                scales, 0, HALF_LANES
            )
            for a in range(m - 1, b, -1):
                entry = simd.load(lower, base + (a * (a + 1) // 2 + b) * HALF_LANES, HALF_LANES)
                total -= entry * simd.load(noise, out + a * HALF_LANES, HALF_LANES)
            total *= simd.load(lower, base + b * (b + 3) // 2 * HALF_LANES, HALF_LANES)
            simd.store(noise, out + b * HALF_LANES, total)
        for lane in range(min(HALF_LANES, n - first)):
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
        for column in range(0, width, LANES):
            total = simd.load(block, i * width + column, LANES) * weights[i, m]
            other = total * 0.0
            for j in range(m):
                near = simd.load(block, max(neighbors[i, j], 0) * width + column, LANES)
                total, other = other, total + near * weights[i, j]
            simd.store(out, i * width + column, total + other)
