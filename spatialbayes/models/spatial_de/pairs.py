"""A sparse kernel between bins, and the sums over its pairs."""

from dataclasses import dataclass

import numpy as np

from ..._compute import simd
from ..._compute.blocks import RUN
from ..._compute.jit import compiled
from ..._compute.simd import LANES
from .multiresolution import Level


@dataclass(frozen=True)
class PairKernel:
    """A symmetric matrix with unit diagonal, stored as each bin's earlier neighbours.

    Missing neighbours are -1 with weight zero.
    """

    neighbors: np.ndarray
    weights: np.ndarray

    def multiply(self, vectors: np.ndarray, power: int = 1) -> np.ndarray:
        """Multiply columns by the matrix, each entry of which is first raised to `power`."""
        columns = np.ascontiguousarray(vectors.reshape(len(vectors), -1).T)
        result = columns.copy()
        _add_neighbors(self.neighbors, self.weights, power, columns, result)
        return result.T.reshape(vectors.shape)

    def quadratic_form(self, sums: np.ndarray) -> np.ndarray:
        """Return xᵀKx for each column of a block."""
        result = np.empty(sums.shape[1])
        _quadratic_form(self.neighbors, self.weights, sums, result)
        return result

    def cubed_trace(self, counts: np.ndarray) -> float:
        """Return tr(K³) over locations, of which each bin holds `counts`."""
        returning = 3 * counts**2 @ self.multiply(counts, 2) - 2 * np.sum(counts**3)
        return float(returning + 6 * _triangles(self.neighbors, self.weights, counts))


def gaussian_pairs(level: Level, length_scale: float) -> PairKernel:
    """Evaluate the squared-exponential kernel on a level's neighbours."""
    neighbors = level.neighbors_within(3.1 * length_scale)
    exponents = np.empty(neighbors.shape, np.float32)
    _exponents(level.bins.centers, neighbors, -0.5 / length_scale**2, exponents)
    return PairKernel(neighbors, np.exp(exponents, out=exponents))


@compiled
def _exponents(centers: np.ndarray, neighbors: np.ndarray, rate: float, out: np.ndarray) -> None:
    for i in range(len(neighbors)):
        for j in range(neighbors.shape[1]):
            other, squared = np.uint64(max(neighbors[i, j], 0)), 0.0
            for axis in range(centers.shape[1]):
                squared += (centers[i, axis] - centers[other, axis]) ** 2
            out[i, j] = max(rate * squared, -20.0) if neighbors[i, j] >= 0 else -np.inf


@compiled
def _add_neighbors(
    neighbors: np.ndarray, weights: np.ndarray, power: int, columns: np.ndarray, out: np.ndarray
) -> None:
    for k in range(len(columns)):
        for i in range(len(neighbors)):
            total, value = 0.0, columns[k, i]
            for j in range(neighbors.shape[1]):
                other, weight = np.uint64(max(neighbors[i, j], 0)), np.float64(weights[i, j])
                weight *= 1.0 if power == 1 else weight if power == 2 else weight * weight
                total += weight * columns[k, other]
                out[k, other] += weight * value
            out[k, i] += total


@compiled
def _triangles(neighbors: np.ndarray, weights: np.ndarray, counts: np.ndarray) -> float:
    n, m = neighbors.shape
    closing = np.zeros(n + 1)  # shifted by one, so that missing neighbours read a zero
    total = 0.0
    for i in range(n):
        for j in range(m):
            closing[neighbors[i, j] + 1] = weights[i, j] * counts[neighbors[i, j]]
        for j in range(min(i, m)):
            middle, paths = np.uint64(neighbors[i, j]), 0.0
            for k in range(m):
                paths += weights[middle, k] * closing[np.uint64(neighbors[middle, k] + 1)]
            total += counts[i] * weights[i, j] * counts[middle] * paths
        for j in range(m):
            closing[neighbors[i, j] + 1] = 0.0
    return total


@compiled
def _quadratic_form(
    neighbors: np.ndarray, weights: np.ndarray, sums: np.ndarray, out: np.ndarray
) -> None:
    (n, m), width = neighbors.shape, sums.shape[1]
    for column in range(0, width, LANES):
        total = simd.fill(0.0, LANES)
        for start in range(0, n, RUN):
            partial = simd.fill(np.float32(0), LANES)
            for i in range(start, min(start + RUN, n)):
                bin_sum = simd.load(sums, i * width + column, LANES)
                # Two running sums, so that neither waits for the other's last addition.
                even, odd = bin_sum * 0.5, bin_sum * 0.0
                for j in range(min(i, m)):
                    near = simd.load(sums, neighbors[i, j] * width + column, LANES)
                    even, odd = odd, even + near * weights[i, j]
                partial += bin_sum * (even + odd)
            total += simd.widen(partial)
        simd.store(out, column, total * 2.0)
