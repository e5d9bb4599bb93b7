"""Solve with B = I + D·K·D for a diagonal D that changes at every call, sixteen D at a time.

This is the matrix of a Gaussian process under noise that differs between locations. Vecchia's
approximation is applied to B itself. That keeps B's diagonal exact, and with it the first-order
term of log|B|, which an incomplete factor of the latent precision would get wrong.
"""

import numpy as np

from ...._compute import simd, simd_math
from ...._compute.jit import compiled
from ...._compute.simd import LANES
from ...._runtime.threads import spans
from ....vecchia.kernels import Kernel, evaluate

#: Outweighs the rounding of correlations to single precision.
_DIAGONAL = 1 + 1e-6
#: Rows of a column of the factor that are computed together, to keep the arithmetic units busy.
_UNROLLED = 4
_ONE = np.uint64(1)


def neighbor_correlations(points: np.ndarray, neighbors: np.ndarray, kernel: Kernel) -> np.ndarray:
    """Return the kernel among each location's neighbours and itself, below the diagonal."""
    n, m = neighbors.shape
    first, second = np.triu_indices(m + 1, 1)
    correlations = np.empty((n, len(first)), np.float32)
    for span in spans(n, 512):
        members = np.column_stack([neighbors[span], np.arange(span.start, span.stop)])
        near = points[members]
        squared = sum((near[:, first, k] - near[:, second, k]) ** 2 for k in range(near.shape[2]))
        values = evaluate(kernel, np.asarray(squared), points.shape[1])
        present = (members[:, first] >= 0) & (members[:, second] >= 0)
        correlations[span] = values * (present & (np.abs(values) > 1e-12))
    return correlations


@compiled
def solve_weighted(
    neighbors: np.ndarray,
    correlations: np.ndarray,
    inverse_scales: np.ndarray,
    columns: np.ndarray,
    solved: np.ndarray,
    diagonal: np.ndarray,
) -> np.ndarray:
    """Add B⁻¹·`columns` to `solved` and the diagonal of B⁻¹ to `diagonal`; return log|B|.

    `inverse_scales` holds D⁻¹, (locations, lanes); `columns` is (locations, columns, lanes).
    """
    (n, m), width = neighbors.shape, columns.shape[1]
    stride = (m + _UNROLLED) * LANES
    # K + D⁻² is factored instead of B, so that its off-diagonal is the same in all lanes.
    lower, row = simd.aligned((m + 1) * stride), simd.aligned(stride)
    kernel = np.zeros(m * (m + 1) // 2 + _UNROLLED)
    members = np.empty(m + 1, np.int64)
    total = simd.fill(0.0, LANES)
    for i in range(n):
        for a in range(m + 1):
            members[a] = neighbors[i, a] if a < m and neighbors[i, a] >= 0 else i
        for pair in range(correlations.shape[1]):
            kernel[pair] = correlations[i, pair]
        # `lower` holds the factor by columns, with reciprocals on the diagonal.
        pair = 0
        for b in range(m + 1):
            noise = simd.load(inverse_scales, members[b] * LANES, LANES)
            pivot = noise * noise + _DIAGONAL
            for c in range(b):
                entry = simd.load(lower, c * stride + b * LANES, LANES)
                pivot -= entry * entry
            reciprocal = 1.0 / simd.sqrt(max(pivot, noise * noise))
            simd.store(lower, b * stride + b * LANES, reciprocal)
            for a in range(b + 1, m + 1, _UNROLLED):
                at = np.uint64(pair + a - b - 1)
                first = simd.fill(kernel[at], LANES)
                second = simd.fill(kernel[at + _ONE], LANES)
                at += _ONE + _ONE
                third = simd.fill(kernel[at], LANES)
                fourth = simd.fill(kernel[at + _ONE], LANES)
                for c in range(b):
                    entry = simd.load(lower, c * stride + b * LANES, LANES)
                    below = c * stride + a * LANES
                    first -= entry * simd.load(lower, below, LANES)
                    second -= entry * simd.load(lower, below + LANES, LANES)
                    third -= entry * simd.load(lower, below + 2 * LANES, LANES)
                    fourth -= entry * simd.load(lower, below + 3 * LANES, LANES)
                below = b * stride + a * LANES
                simd.store(lower, below, first * reciprocal)
                simd.store(lower, below + LANES, second * (reciprocal * (1.0 if a < m else 0.0)))
                simd.store(
                    lower, below + 2 * LANES, third * (reciprocal * (1.0 if a + 1 < m else 0.0))
                )
                simd.store(
                    lower, below + 3 * LANES, fourth * (reciprocal * (1.0 if a + 2 < m else 0.0))
                )
            pair += m - b
        # The last row of the inverse factor, carried back to B's scale.
        for b in range(m, -1, -1):
            entry = simd.fill(1.0 if b == m else 0.0, LANES)
            for a in range(m, b, -1):
                below = b * stride + a * LANES
                entry -= simd.load(lower, below, LANES) * simd.load(row, a * LANES, LANES)
            simd.store(row, b * LANES, entry * simd.load(lower, b * stride + b * LANES, LANES))
        for a in range(m + 1):
            at = members[a] * LANES
            weight = simd.load(row, a * LANES, LANES) * simd.load(inverse_scales, at, LANES)
            simd.store(row, a * LANES, weight)
            simd.store(diagonal, at, simd.load(diagonal, at, LANES) + weight * weight)
        total -= simd_math.log(simd.load(row, m * LANES, LANES)) * 2.0
        for column in range(width):
            innovation = simd.fill(0.0, LANES)
            for a in range(m + 1):
                value = simd.load(columns, (members[a] * width + column) * LANES, LANES)
                innovation += value * simd.load(row, a * LANES, LANES)
            for a in range(m + 1):
                at = (members[a] * width + column) * LANES
                term = innovation * simd.load(row, a * LANES, LANES)
                simd.store(solved, at, simd.load(solved, at, LANES) + term)
    log_determinant = np.empty(LANES)
    simd.store(log_determinant, 0, total)
    return log_determinant
