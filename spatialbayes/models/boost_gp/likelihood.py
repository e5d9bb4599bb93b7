"""The zero-inflated negative binomial and its derivatives, for sixteen fits of one gene at once.

Terms that no parameter changes are left out.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._compute import simd
from ..._compute.blocks import empty_block
from ..._compute.jit import compiled, inlined
from ..._compute.simd import LANES
from ..._compute.simd_math import exp, log
from .model import SMALL_COUNT, Counts, Sites

#: A zero's curvature can be negative; it is kept above this share of what it is if the
#: zero's origin were known.
_LEAST_CURVATURE = 0.1
_DIFFERENCE = 0.02


class Fit(NamedTuple):
    """A Gaussian approximation in each lane, the last axis."""

    coefficients: np.ndarray
    #: The field's mean and variance in each bin.
    field: np.ndarray
    spread: np.ndarray
    log_size: np.ndarray

    @property
    def estimate(self) -> np.ndarray:
        """The first lane's coefficients, and then its log φ."""
        return np.append(self.coefficients[:, 0], self.log_size[0])


class Expansion(NamedTuple):
    """The expected log likelihood to second order. Lanes are the last axis."""

    #: Its value, and its first and second derivatives in log φ.
    totals: np.ndarray
    #: Each bin's sum of curvatures W.
    weights: np.ndarray
    #: Each bin's sums of the slope of W, times the root of a third of the field's variance.
    skews: np.ndarray
    #: Each bin's sums of W times each column of the design, and then of the slopes g.
    pooled: np.ndarray
    #: XᵀWX on and above the diagonal, and Xᵀg in a last column.
    gram: np.ndarray


def workspace(sites: Sites) -> np.ndarray:
    """Return room for a Newton step. Fresh memory at each would cost more than the arithmetic."""
    n, p = sites.design.shape
    return empty_block(2 * n * (p + 3), LANES, np.float64)


@compiled
def cleared(work: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Return rows of a workspace, set to zero."""
    for at in range(start * LANES, stop * LANES, LANES):
        simd.store(work, at, simd.fill(0.0, LANES))
    return work[start:stop]


@compiled
def expand(
    counts: Counts, sites: Sites, labels: np.ndarray, fit: Fit, smooth: bool, work: np.ndarray
) -> Expansion:
    """Expand about a fit; with `smooth`, averaged over its spread by three-point quadrature.

    The result lies in the first half of `work`.
    """
    (n, p), n_bins = sites.design.shape, len(fit.field)
    room, gram = cleared(work, 0, n_bins * (p + 3)), np.zeros((p, p + 1, LANES))
    weights, skews = room[:n_bins], room[n_bins : 2 * n_bins]
    pooled = room[2 * n_bins :].reshape(n_bins, p + 1, LANES)
    log_size = simd.load(fit.log_size, 0, LANES)
    size = exp(log_size)
    value = first = second = size * 0.0
    for i in range(n):
        at, count, inflation = labels[i] * LANES, counts.values[i], sites.zero_inflation[i]
        log_mean = simd.load(fit.field, at, LANES) + sites.offset[i]
        for a in range(p):
            if sites.design[i, a] != 0:
                log_mean += simd.load(fit.coefficients, a * LANES, LANES) * sites.design[i, a]
        value += log_mean * count
        reach = simd.sqrt(simd.load(fit.spread, at, LANES) * 3.0)
        slope = curvature = skew = least = size * 0.0
        for point in range(-1 if smooth else 0, 2 if smooth else 1):
            mass = (1 / 6 if point else 2 / 3) if smooth else 1.0
            odds = exp(log_mean + reach * point - log_size)
            log_zero, rest = log(odds + 1.0), 1.0 / (odds + 1.0)
            expected = (size + count) * odds * rest
            term = (size + count) * log_zero * -1.0
            by_size = expected - size * log_zero
            twice = size * (odds * rest * 2.0 - log_zero) - expected * rest
            bend = plain = expected * rest
            if count == 0 and inflation > 0:
                true_zero = exp(term) * (1 - inflation)
                share = true_zero / (true_zero + inflation)
                term, mixing = log(true_zero + inflation), share * (1.0 - share)
                plain = plain * share
                bend = plain - mixing * expected * expected
                twice = twice * share + mixing * by_size * by_size
                expected, by_size = expected * share, by_size * share
            value = value + term * mass
            first = first + by_size * mass
            second = second + twice * mass
            slope, curvature = slope + (count - expected) * mass, curvature + bend * mass
            least, skew = least + plain * mass, skew + bend * (mass * point)
        curvature = max(curvature, least * _LEAST_CURVATURE + 1e-8)
        _add(weights, at, curvature)
        _add(skews, at, skew)
        _add(pooled, at * (p + 1) + p * LANES, slope)
        for a in range(p):
            if sites.design[i, a] != 0:
                weighted = curvature * sites.design[i, a]
                _add(pooled, at * (p + 1) + a * LANES, weighted)
                _add(gram, (a * (p + 1) + p) * LANES, slope * sites.design[i, a])
                for b in range(a, p):
                    if sites.design[i, b] != 0:
                        _add(gram, (a * (p + 1) + b) * LANES, weighted * sites.design[i, b])
    middle = _gamma_terms(counts, size)
    above = _gamma_terms(counts, size * np.exp(_DIFFERENCE))
    below = _gamma_terms(counts, size * np.exp(-_DIFFERENCE))
    totals = np.empty((3, LANES))
    simd.store(totals, 0, value + middle)
    simd.store(totals, LANES, first + (above - below) / (2 * _DIFFERENCE))
    simd.store(totals, 2 * LANES, second + (above + below - middle * 2.0) / _DIFFERENCE**2)
    return Expansion(totals, weights, skews, pooled, gram)


@inlined
def _add(array: np.ndarray, position: int, value: Any) -> None:
    simd.store(array, position, simd.load(array, position, LANES) + value)


@compiled
def _gamma_terms(counts: Counts, size: Any) -> Any:
    """Return Σ log Γ(y + φ) − log Γ(φ) − y·log φ."""
    total = size * 0.0
    for k in range(1, SMALL_COUNT):
        total += log(k / size + 1.0) * counts.exceeding[k]
    base = _stirling(size, float(SMALL_COUNT))
    for k in range(len(counts.large)):
        total += (_stirling(size, counts.large[k]) - base) * counts.repeats[k]
    return total


@inlined
def _stirling(size: Any, count: float) -> Any:
    inverse = 1.0 / (size + count)
    square = inverse * inverse
    series = inverse * (1 / 12 - square * (1 / 360 - square / 1260.0))
    return (size + (count - 0.5)) * log(count / size + 1.0) - count + series
