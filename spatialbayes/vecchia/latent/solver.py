"""Draw latent fields given noisy observations, by preconditioned conjugate gradients.

Arrays are single precision, with a row for each location and a column for each field, padded
to whole vectors.
"""

from dataclasses import dataclass

import numpy as np

from ..._compute import simd
from ..._compute.jit import compiled, inlined
from ..._compute.simd import HALF_LANES
from ..conditionals import whitening_weights
from ..kernels import Kernel

#: Keeps the precision at repeated positions within what single precision can invert.
NUGGET = 1e-4
#: The error left in a draw, in posterior standard deviations.
_TOLERANCE = 3e-3
_MOST_ITERATIONS = 500
#: The sweeps fetch their weights this many locations ahead.
_AHEAD = 8


class SolverError(RuntimeError):
    """Conjugate gradients did not converge."""


@dataclass(frozen=True)
class FieldPrior:
    """Independent Vecchia priors on one graph. Missing neighbours are -1, with weight zero."""

    neighbors: np.ndarray
    #: (locations, neighbours + 1, padded fields): the rows of each inverse Cholesky factor W.
    weights: np.ndarray

    def padded(self, fields: np.ndarray) -> np.ndarray:
        """Copy columns into the layout that the kernels need."""
        result = np.zeros((len(fields), self.weights.shape[2]), np.float32)
        result[:, : fields.shape[1]] = fields
        return result

    def precision_times(self, fields: np.ndarray) -> np.ndarray:
        """Return WᵀW·field for each column."""
        return self._transposed_times(fields, whiten=True)

    def root_times(self, white: np.ndarray) -> np.ndarray:
        """Return Wᵀ·column, which gives white noise the prior's precision as its covariance."""
        return self._transposed_times(white, whiten=False)

    def _transposed_times(self, fields: np.ndarray, whiten: bool) -> np.ndarray:
        product = np.zeros((len(fields), self.weights.shape[2]), np.float32)
        _add_transposed(self.neighbors, self.weights, self.padded(fields), whiten, product)
        return product[:, : fields.shape[1]]

    def preconditioner(self, observed: np.ndarray, precisions: np.ndarray) -> np.ndarray:
        """Return incomplete Cholesky factors of WᵀW + precision·diag(observed), on W's pattern."""
        factors = np.zeros_like(self.weights)
        _incomplete_cholesky(
            self.neighbors, self.weights, observed, self.padded(precisions[None]), factors
        )
        return factors

    def draw(
        self,
        information: np.ndarray,
        precision: np.ndarray,
        observed: np.ndarray,
        preconditioner: np.ndarray,
        rng: np.random.Generator | None,
        guess: np.ndarray | None = None,
        tolerance: float = _TOLERANCE,
    ) -> np.ndarray:
        """Draw the fields, or without `rng` return their mean, solving onwards from `guess`.

        Each location with `observed` 1 contributes exp(fᵀ·information − fᵀ·precision·f/2).
        """
        n, k = information.shape
        coupling = self.padded(self.padded(precision).T)
        if rng is None:
            residual = self.padded(information)
        else:
            # Perturbing the right-hand side with the system's own covariance turns the solution
            # into a draw.
            spectrum, vectors = np.linalg.eigh(precision)
            root = (vectors * np.sqrt(np.maximum(spectrum, 0))).T.astype(np.float32)
            noise = rng.standard_normal((2, n, k), np.float32)
            residual = self.padded(information + (noise[0] @ root) * observed[:, None])
            _add_transposed(self.neighbors, self.weights, self.padded(noise[1]), False, residual)
        solution, direction = np.zeros_like(residual), np.zeros_like(residual)
        if guess is not None:
            solution = self.padded(guess)
            residual -= (solution @ coupling) * observed[:, None]
            _add_transposed(self.neighbors, self.weights, -solution, True, residual)
        scratch, previous, slowest = np.empty_like(residual), np.inf, 0.0
        for step in range(_MOST_ITERATIONS):
            np.copyto(scratch, residual)
            size = _precondition(self.neighbors, preconditioner, scratch)
            # One step at least, or a field fainter than the tolerance would stay at zero.
            if size <= tolerance**2 * n * k * (step > 0):
                return solution[:, :k]
            if not np.isfinite(size):
                break
            _add_scaled(scratch, 1.0, direction, size / previous)
            np.matmul(direction, coupling, out=scratch)
            if not observed.all():
                scratch *= observed[:, None]
            curvature = float(np.vdot(direction, scratch))
            curvature += _add_transposed(self.neighbors, self.weights, direction, True, scratch)
            _add_scaled(direction, size / curvature, solution, 1.0)
            # Measuring the last residual would cost half a step, so the slowest rate foretells it.
            slowest = max(slowest, size / previous)
            if step >= 2 and 2 * slowest * size <= tolerance**2 * n * k:
                return solution[:, :k]
            _add_scaled(scratch, -size / curvature, residual, 1.0)
            previous = size
        raise SolverError(f"the solver did not converge in {_MOST_ITERATIONS} iterations")


def field_prior(
    coords: np.ndarray, neighbors: np.ndarray, kernels: list[Kernel], n_jobs: int | None
) -> FieldPrior:
    """Factor each kernel, for coordinates that are already in conditioning order."""
    n, m = neighbors.shape
    weights = np.zeros((n, m + 1, -(-len(kernels) // HALF_LANES) * HALF_LANES), np.float32)
    weights[:, m] = 1
    for kernel in dict.fromkeys(kernels):
        rows = whitening_weights(
            coords,
            neighbors,
            kernel,
            np.full(n, NUGGET),
            np.ones(1),
            dtype=np.float32,
            n_jobs=n_jobs,
        )
        rows[np.abs(rows) < 1e-12] = 0  # subnormal products are very slow
        weights[:, :, [index for index, other in enumerate(kernels) if other == kernel]] = rows
    return FieldPrior(neighbors, weights)


@inlined
def _fetch(neighbors: np.ndarray, weights: np.ndarray, i: int) -> None:
    size = weights.shape[1] * weights.shape[2]
    simd.prefetch(neighbors, i * neighbors.shape[1])
    for at in range(i * size, (i + 1) * size, 16):
        simd.prefetch(weights, at)


@compiled
def _add_scaled(source: np.ndarray, scale: float, target: np.ndarray, keep: float) -> None:
    for at in range(0, target.size, HALF_LANES):
        total = simd.load(source, at, HALF_LANES) * scale + simd.load(target, at, HALF_LANES) * keep
        simd.store(target, at, total)


@compiled
def _add_transposed(
    neighbors: np.ndarray, weights: np.ndarray, fields: np.ndarray, whiten: bool, out: np.ndarray
) -> float:
    """Add Wᵀu to `out` and return ‖u‖², where u is `fields`, or with `whiten` W·fields."""
    (n, m), width = neighbors.shape, fields.shape[1]
    squares = simd.fill(0.0, HALF_LANES)
    for i in range(n):
        _fetch(neighbors, weights, i + _AHEAD)
        for column in range(0, width, HALF_LANES):
            row, position = i * (m + 1) * width + column, i * width + column
            value = simd.load(fields, position, HALF_LANES)
            if whiten:
                value, other = value * simd.load(weights, row + m * width, HALF_LANES), value * 0.0
                for j in range(m):
                    near = simd.load(fields, max(neighbors[i, j], 0) * width + column, HALF_LANES)
                    value, other = (
                        other,
                        value + near * simd.load(weights, row + j * width, HALF_LANES),
                    )
                value += other
            squares += simd.widen(value * value)
            for j in range(m + 1):
                at = max(neighbors[i, j], 0) * width + column if j < m else position
                term = value * simd.load(weights, row + j * width, HALF_LANES)
                simd.store(out, at, simd.load(out, at, HALF_LANES) + term)
    return simd.total(squares)


@compiled
def _precondition(neighbors: np.ndarray, factors: np.ndarray, fields: np.ndarray) -> float:
    """Replace r by (LᵀL)⁻¹r, and return rᵀ(LᵀL)⁻¹r. The diagonal of L is stored inverted."""
    (n, m), width = neighbors.shape, fields.shape[1]
    squares = simd.fill(0.0, HALF_LANES)
    for i in range(n - 1, -1, -1):
        _fetch(neighbors, factors, i - _AHEAD)
        for column in range(0, width, HALF_LANES):
            row, position = i * (m + 1) * width + column, i * width + column
            value = simd.load(fields, position, HALF_LANES) * simd.load(
                factors, row + m * width, HALF_LANES
            )
            simd.store(fields, position, value)
            squares += simd.widen(value * value)
            for j in range(m):
                at = max(neighbors[i, j], 0) * width + column
                term = value * simd.load(factors, row + j * width, HALF_LANES)
                simd.store(fields, at, simd.load(fields, at, HALF_LANES) - term)
    for i in range(n):
        _fetch(neighbors, factors, i + _AHEAD)
        for column in range(0, width, HALF_LANES):
            row, position = i * (m + 1) * width + column, i * width + column
            value = simd.load(fields, position, HALF_LANES)
            other = value * 0.0
            # The nearest neighbours are the latest to be ready, so they come last.
            for j in range(m - 1, -1, -1):
                near = simd.load(fields, max(neighbors[i, j], 0) * width + column, HALF_LANES)
                value, other = other, value - near * simd.load(factors, row + j * width, HALF_LANES)
            simd.store(
                fields, position, (value + other) * simd.load(factors, row + m * width, HALF_LANES)
            )
    return simd.total(squares)


@compiled
def _incomplete_cholesky(
    neighbors: np.ndarray,
    weights: np.ndarray,
    observed: np.ndarray,
    precisions: np.ndarray,
    factors: np.ndarray,
) -> None:
    # From the last location back. Until its turn, a row of `factors` gathers what eliminating
    # later locations has added to the prior's own terms.
    (n, m), width = neighbors.shape, weights.shape[2]
    slot = np.full(n + 1, -1, np.int32)  # shifted by one, for missing neighbours
    for i in range(n - 1, -1, -1):
        for j in range(m):
            if neighbors[i, j] >= 0:
                slot[neighbors[i, j] + 1] = j
        for column in range(0, width, HALF_LANES):
            row = i * (m + 1) * width + column
            diagonal = simd.load(weights, row + m * width, HALF_LANES)
            added = max(simd.load(factors, row + m * width, HALF_LANES), 0.0)
            added += simd.load(precisions, column, HALF_LANES) * observed[i]
            reciprocal = 1.0 / simd.sqrt(diagonal * diagonal + added)
            simd.store(factors, row + m * width, reciprocal)
            for j in range(m):
                at = row + j * width
                entry = diagonal * simd.load(weights, at, HALF_LANES) + simd.load(
                    factors, at, HALF_LANES
                )
                simd.store(factors, at, simd.flushed(entry * reciprocal))
            for j in range(m):
                near = neighbors[i, j]
                if near < 0:
                    break
                prior = simd.load(weights, row + j * width, HALF_LANES)
                taken = simd.load(factors, row + j * width, HALF_LANES)
                for k in range(m + 1):
                    partner = slot[neighbors[near, k] + 1] if k < m else j
                    if partner >= 0:
                        at = (near * (m + 1) + k) * width + column
                        change = prior * simd.load(weights, row + partner * width, HALF_LANES)
                        change -= taken * simd.load(factors, row + partner * width, HALF_LANES)
                        simd.store(factors, at, simd.load(factors, at, HALF_LANES) + change)
        for j in range(m):
            slot[neighbors[i, j] + 1] = -1
