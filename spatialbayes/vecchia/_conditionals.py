"""Each location's distribution given its neighbours: the small Cholesky problems."""

import numpy as np

from .._runtime import simd
from .._runtime.jit import compiled
from .._runtime.tasks import run_tasks, spans
from ._kernels import Kernel, evaluate

#: Locations solved at once, one in each vector lane.
_WIDTH = 8
#: Kernel values held at a time; they should stay in the second-level cache.
_CHUNK_VALUES = 2**16
_CHUNKS_PER_TASK = 16
#: The least noise, relative to a location's variance. It keeps repeated positions regular.
JITTER = 1e-10


def whitening_weights(
    points: np.ndarray,
    neighbors: np.ndarray,
    kernel: Kernel,
    noise: np.ndarray,
    signals: np.ndarray,
    *,
    dtype: type = np.float64,
    n_jobs: int | None = None,
) -> np.ndarray:
    """Return the rows of the inverse Cholesky factor of ``signal·K + diag(noise)``.

    The shape is (n, m + 1, signals): the weights of the m neighbours, then of the location
    itself. The weighted sum is the location's standardised innovation.
    """
    n, m = neighbors.shape
    weights = np.empty((n, m + 1, len(signals)), dtype)
    n_pairs = (m + 1) * (m + 2) // 2
    chunk = _WIDTH * max(1, _CHUNK_VALUES // (_WIDTH * n_pairs))

    def solve(task: slice) -> None:
        pairs = np.empty((chunk // _WIDTH, n_pairs, _WIDTH))
        for start in range(task.start, task.stop, chunk):
            used = pairs[: -(-min(chunk, n - start) // _WIDTH)]
            _measure_pairs(points, neighbors, start, kernel.name == "linear", used)
            values = evaluate(kernel, used, points.shape[1])
            _solve(values, neighbors, noise, signals, start, weights)

    run_tasks(solve, spans(n, chunk * _CHUNKS_PER_TASK), n_jobs=n_jobs)
    return weights


@compiled
def _measure_pairs(
    points: np.ndarray, neighbors: np.ndarray, start: int, inner: bool, pairs: np.ndarray
) -> None:
    n, m = neighbors.shape
    near = np.zeros((m + 1, 3, _WIDTH))
    position = 0
    for group in range(len(pairs)):
        for lane in range(_WIDTH):
            row = min(start + group * _WIDTH + lane, n - 1)
            for a in range(m + 1):
                other = neighbors[row, a] if a < m and neighbors[row, a] >= 0 else row
                for axis in range(points.shape[1]):
                    near[a, axis, lane] = points[np.uint64(other), axis]
        for a in range(m + 1):
            for b in range(a + 1):
                total = simd.fill(0.0, _WIDTH)
                for axis in range(3):
                    left = simd.load(near, (a * 3 + axis) * _WIDTH, _WIDTH)
                    right = simd.load(near, (b * 3 + axis) * _WIDTH, _WIDTH)
                    total += left * right if inner else (left - right) * (left - right)
                simd.store(pairs, position, total)
                position += _WIDTH


@compiled
def _solve(
    values: np.ndarray,
    neighbors: np.ndarray,
    noise: np.ndarray,
    signals: np.ndarray,
    start: int,
    weights: np.ndarray,
) -> None:
    n, m = neighbors.shape
    stride = (m + 1) * _WIDTH
    lower = np.empty((m + 1) * stride)  # its diagonal holds reciprocals
    present, noises = np.empty((m + 1, _WIDTH)), np.empty((m + 1, _WIDTH))
    solution = np.empty((m + 1, _WIDTH))
    for group in range(len(values)):
        first = start + group * _WIDTH
        for lane in range(_WIDTH):
            row = min(first + lane, n - 1)
            for a in range(m + 1):
                other = neighbors[row, a] if a < m else row
                # A missing neighbour becomes pure noise, which gets no weight.
                present[a, lane] = other >= 0
                noises[a, lane] = noise[other] if other >= 0 else 1.0
        base = group * values.shape[1]
        for s in range(len(signals)):
            # Column by column, so that the divisions and sums of different rows overlap.
            for b in range(m + 1):
                scale = simd.load(present, b * _WIDTH, _WIDTH) * signals[s]
                pivot = scale * simd.load(values, (base + b * (b + 3) // 2) * _WIDTH, _WIDTH)
                least = pivot * JITTER + 1e-300
                pivot += max(simd.load(noises, b * _WIDTH, _WIDTH), least)
                for c in range(b):
                    entry = simd.load(lower, b * stride + c * _WIDTH, _WIDTH)
                    pivot -= entry * entry
                reciprocal = 1.0 / simd.sqrt(max(pivot, least))
                simd.store(lower, b * stride + b * _WIDTH, reciprocal)
                for a in range(b + 1, m + 1):
                    total = simd.load(values, (base + a * (a + 1) // 2 + b) * _WIDTH, _WIDTH)
                    total *= scale * simd.load(present, a * _WIDTH, _WIDTH)
                    for c in range(b):
                        total -= simd.load(lower, a * stride + c * _WIDTH, _WIDTH) * simd.load(
                            lower, b * stride + c * _WIDTH, _WIDTH
                        )
                    simd.store(lower, a * stride + b * _WIDTH, total * reciprocal)
            # The last row of the inverse factor.
            for b in range(m, -1, -1):
                total = simd.fill(1.0 if b == m else 0.0, _WIDTH)
                for a in range(m, b, -1):
                    total -= simd.load(lower, a * stride + b * _WIDTH, _WIDTH) * simd.load(
                        solution, a * _WIDTH, _WIDTH
                    )
                total *= simd.load(lower, b * stride + b * _WIDTH, _WIDTH)
                simd.store(solution, b * _WIDTH, total)
            for lane in range(min(_WIDTH, n - first)):
                for a in range(m + 1):
                    weights[np.uint64(first + lane), a, s] = solution[a, lane]
