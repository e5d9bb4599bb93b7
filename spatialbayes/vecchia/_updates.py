"""Replicates enter and leave the conjugate regressions one at a time."""

from math import lgamma

import numpy as np

from .._runtime import simd
from .._runtime.elementary import log
from .._runtime.jit import compiled
from .._runtime.simd import GENES
from ._conjugate import ConjugatePosterior, RegressionPrior
from ._regressions import WIDTH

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
        n, signs, sums = len(self.neighbors), np.where(inside, -1.0, 1.0), np.empty((2, GENES))
        state = self.neighbors, self.lower, self.rates, self.floors
        _predict(*state, block, self.mean, signs, sums)
        entering, leaving = (s * (lgamma(self.shape + s / 2) - lgamma(self.shape)) for s in (1, -1))
        shared = np.log(2 * np.pi * self.rates[:n]).sum() / 2
        own = signs * (sums[0] / 2 + (self.shape + signs / 2) * sums[1])
        return n * np.where(inside, leaving, entering) - shared - own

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
    solved, sign = simd.aligned((m + 1) * GENES), simd.load(signs, 0, GENES)
    determinants = changes = zero = simd.fill(0.0, GENES)
    for i in range(n):
        at, leverage, value = np.uint64(i // WIDTH * lower.shape[1] * WIDTH + i % WIDTH), zero, zero
        ahead = (i + WIDTH) * lower.shape[1]
        for line in range(ahead, ahead + lower.shape[1], WIDTH):
            simd.prefetch(flat, line)
        for b in range(m + 1):
            row = neighbors[i, b] if b < m else i
            value = simd.load(block, row * GENES, GENES) - mean if row >= 0 else zero
            other = zero
            for c in range(b):
                value, other = other, value - simd.load(solved, c * GENES, GENES) * flat[at]
                at += np.uint64(WIDTH)
            value += other
            if b < m:
                value *= flat[at]
                at += np.uint64(WIDTH)
                simd.store(solved, b * GENES, value)
                leverage += value * value
        factor = max(sign * leverage + 1.0, _LEAST_SHARE)
        change = sign * value * value / (factor * (2 * rates[i])) + 1.0
        determinants += log(factor)
        changes += log(max(change, floors[i] / rates[i]))
    simd.store(sums, 0, determinants)
    simd.store(sums, GENES, changes)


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
    rest = simd.aligned((m + 1) * WIDTH)
    for group in range(len(lower)):
        rest[:] = 0
        for i in range(group * WIDTH, min(n, (group + 1) * WIDTH)):
            rest[m * WIDTH + i % WIDTH] = values[i]
            for b in range(m):
                if neighbors[i, b] >= 0:
                    rest[b * WIDTH + i % WIDTH] = values[neighbors[i, b]]
        for b in range(m):
            at = (group * size + b * (b + 3) // 2) * WIDTH
            reciprocal = simd.load(lower, at, WIDTH)
            tangent = simd.load(rest, b * WIDTH, WIDTH) * reciprocal
            stretch = simd.sqrt(max(tangent * tangent * sign + 1.0, _LEAST_SHARE))
            shrink = 1.0 / stretch
            simd.store(lower, at, reciprocal * shrink)
            for a in range(b + 1, m + 1):
                at += a * WIDTH
                value = simd.load(rest, a * WIDTH, WIDTH)
                entry = (simd.load(lower, at, WIDTH) + tangent * sign * value) * shrink
                simd.store(lower, at, entry)
                simd.store(rest, a * WIDTH, stretch * value - tangent * entry)
        residual, at = simd.load(rest, m * WIDTH, WIDTH), group * WIDTH
        rate = simd.load(rates, at, WIDTH) + residual * residual * (sign / 2)
        simd.store(rates, at, max(rate, simd.load(floors, at, WIDTH)))
