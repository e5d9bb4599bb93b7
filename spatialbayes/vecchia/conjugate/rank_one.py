"""Replicates enter and leave the conjugate regressions one at a time."""

from math import lgamma

import numpy as np

from ..._compute import simd
from ..._compute.jit import compiled
from ..._compute.simd import HALF_LANES, LANES
from ..._compute.simd_math import log
from .posterior import ConjugatePosterior, RegressionPrior

#: Removing a replicate must leave this share of a pivot, whatever the rounding error.
_LEAST_SHARE = 1e-12


class MovingPosterior:
    """A posterior that follows its replicates, from which it subtracts `mean`."""

    def __init__(self, posterior: ConjugatePosterior, prior: RegressionPrior, mean: float) -> None:
        self.neighbors, self.mean = posterior.graph.neighbors, mean
        self.shape, self.lower, self._owned = posterior.shape, posterior._lower, False
        self.rates = np.resize(posterior.rates, len(prior.means))
        self.floors = (prior.shape - 1) * prior.means

    def log_predictive(self, block: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """Return the log densities of one vector of columns, each given all other replicates.

        `inside` marks those that are replicates themselves. It is a product of Student t terms.
        """
        n, signs, sums = len(self.neighbors), np.where(inside, -1.0, 1.0), np.empty((2, LANES))
        state = self.neighbors, self.lower, self.rates, self.floors
        _predict(*state, block, self.mean, signs, sums)
        entering, leaving = (s * (lgamma(self.shape + s / 2) - lgamma(self.shape)) for s in (1, -1))
        shared = np.log(2 * np.pi * self.rates[:n]).sum() / 2
        by_column = signs * (sums[0] / 2 + (self.shape + signs / 2) * sums[1])
        return n * np.where(inside, leaving, entering) - shared - by_column

    def move(self, values: np.ndarray, sign: float) -> None:
        """Add a replicate (sign 1), or remove it (−1)."""
        if not self._owned:  # the factors are large, and often nothing moves
            self.lower, self._owned = self.lower.copy(), True
        state = self.neighbors, self.lower, self.rates, self.floors
        _rank_one(*state, values - self.mean, sign)
        self.shape += sign / 2


@compiled
def _predict(
    neighbors: np.ndarray,
    lower: np.ndarray,
    rates: np.ndarray,
    floors: np.ndarray,
    block: np.ndarray,
    mean: float,
    signs: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Sum the logs of the factors by which the determinants and the rates would change."""
    (n, m), flat = neighbors.shape, lower.reshape(-1)
    solved, sign = simd.aligned((m + 1) * LANES), simd.load(signs, 0, LANES)
    determinants = changes = zero = simd.fill(0.0, LANES)
    for i in range(n):
        at = np.uint64(i // HALF_LANES * lower.shape[1] * HALF_LANES + i % HALF_LANES)
        leverage = zero
        value = zero
        ahead = (i + HALF_LANES) * lower.shape[1]
        for line in range(ahead, ahead + lower.shape[1], HALF_LANES):
            simd.prefetch(flat, line)
        for b in range(m + 1):
            row = neighbors[i, b] if b < m else i
            value = simd.load(block, row * LANES, LANES) - mean if row >= 0 else zero
            other = zero
            for c in range(b):
                value, other = other, value - simd.load(solved, c * LANES, LANES) * flat[at]
                at += np.uint64(HALF_LANES)
            value += other
            if b < m:
                value *= flat[at]
                at += np.uint64(HALF_LANES)
                simd.store(solved, b * LANES, value)
                leverage += value * value
        factor = max(sign * leverage + 1.0, _LEAST_SHARE)
        change = sign * value * value / (factor * (2 * rates[i])) + 1.0
        determinants += log(factor)
        changes += log(max(change, floors[i] / rates[i]))
    simd.store(sums, 0, determinants)
    simd.store(sums, LANES, changes)


@compiled
def _rank_one(
    neighbors: np.ndarray,
    lower: np.ndarray,
    rates: np.ndarray,
    floors: np.ndarray,
    values: np.ndarray,
    sign: float,
) -> None:
    (n, m), size = neighbors.shape, lower.shape[1]
    rest = simd.aligned((m + 1) * HALF_LANES)
    for group in range(len(lower)):
        rest[:] = 0
        for i in range(group * HALF_LANES, min(n, (group + 1) * HALF_LANES)):
            rest[m * HALF_LANES + i % HALF_LANES] = values[i]
            for b in range(m):
                if neighbors[i, b] >= 0:
                    rest[b * HALF_LANES + i % HALF_LANES] = values[neighbors[i, b]]
        for b in range(m):
            at = (group * size + b * (b + 3) // 2) * HALF_LANES
            reciprocal = simd.load(lower, at, HALF_LANES)
            tangent = simd.load(rest, b * HALF_LANES, HALF_LANES) * reciprocal
            stretch = simd.sqrt(max(tangent * tangent * sign + 1.0, _LEAST_SHARE))
            shrink = 1.0 / stretch
            simd.store(lower, at, reciprocal * shrink)
            for a in range(b + 1, m + 1):
                at += a * HALF_LANES
                value = simd.load(rest, a * HALF_LANES, HALF_LANES)
                entry = (simd.load(lower, at, HALF_LANES) + tangent * sign * value) * shrink
                simd.store(lower, at, entry)
                simd.store(rest, a * HALF_LANES, stretch * value - tangent * entry)
        residual, at = simd.load(rest, m * HALF_LANES, HALF_LANES), group * HALF_LANES
        rate = simd.load(rates, at, HALF_LANES) + residual * residual * (sign / 2)
        simd.store(rates, at, max(rate, simd.load(floors, at, HALF_LANES)))
