"""Centre a kernel so that the test ignores the mean, the covariates and each location's own value.

For the projection P that removes the design, the centred kernel is A = P(K − D)P, with the
diagonal matrix D chosen to make A's own diagonal zero. For residuals z, zᵀAz = zᵀKz − zᵀDz, so A
is never formed; and its mean is zero under any independent noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .pairs import PairKernel
from .permutation import Invariants


class Centered(NamedTuple):
    """The diagonal of D for each location, and the invariants of A."""

    diagonal: np.ndarray
    invariants: Invariants


def center(
    kernel: PairKernel, counts: np.ndarray, labels: np.ndarray, basis: np.ndarray
) -> Centered:
    """Centre a kernel between bins against an orthonormal design that spans the constant."""
    n = len(labels)
    rows, squared_rows = kernel.multiply(counts), kernel.multiply(counts, 2)
    cubed_trace = kernel.cubed_trace(counts)

    # Against the constant alone, all is constant on bins and has a closed form:
    # Aᵢⱼ = Kᵢⱼ − sᵢ − sⱼ off the diagonal, and Dᵢ = 1 − 2sᵢ.
    shift = (rows - 1 - counts @ (rows - 1) / (2 * (n - 1))) / (n - 2)
    diagonal, mass = 1 - 2 * shift, counts * shift
    moments = [counts @ shift**power for power in (1, 2, 3)]
    cubes = (
        counts @ kernel.multiply(counts, 3)
        - 6 * mass @ squared_rows
        + 6 * (mass * shift) @ rows
        + 6 * mass @ kernel.multiply(mass)
        - 2 * n * moments[2]
        - 6 * moments[0] * moments[1]
        - counts @ diagonal**3
    )
    squares, triangles = _traces(
        lambda vectors: kernel.multiply(counts[:, None] * vectors),
        np.full((len(counts), 1), n**-0.5),
        counts,
        diagonal,
        squared_rows,
        cubed_trace,
    )
    if basis.shape[1] == 1:
        return Centered(diagonal[labels], Invariants(squares, cubes, triangles))

    def multiply(vectors: np.ndarray) -> np.ndarray:
        pooled = np.column_stack([np.bincount(labels, column) for column in vectors.T])
        return kernel.multiply(pooled)[labels]

    diagonal = _zeroing_diagonal(basis, multiply(basis))
    adjusted, triangles = _traces(
        multiply, basis, np.ones(n), diagonal, squared_rows[labels], cubed_trace
    )
    # The exact sum of cubes would cost n·p³. It shrinks with the sum of squares, or faster.
    cubes = cubes * min(1.0, adjusted / squares) if squares > 0 else cubes
    return Centered(diagonal, Invariants(adjusted, cubes, triangles))


def _zeroing_diagonal(basis: np.ndarray, smoothed: np.ndarray) -> np.ndarray:
    """Solve diag(PDP) = diag(PKP), given K times the basis."""
    n, leverage = len(basis), np.einsum("ik,ik->i", basis, basis)

    def projected_diagonal(diagonal: np.ndarray | float, product: np.ndarray) -> np.ndarray:
        return diagonal + np.einsum("ik,ik->i", basis, basis @ (basis.T @ product) - 2 * product)

    # The ridge is for locations that the design fits exactly, whose residuals are zero anyway.
    system = LinearOperator(
        (n, n), lambda d: projected_diagonal(d, d[:, None] * basis) + 1e-9 * d, dtype=float
    )
    jacobi = LinearOperator(
        (n, n), lambda d: d / np.maximum((1 - leverage) ** 2, 0.01), dtype=float
    )
    return cg(system, projected_diagonal(1.0, smoothed), rtol=1e-8, maxiter=100, M=jacobi)[0]


def _traces(
    multiply: Callable[[np.ndarray], np.ndarray],
    basis: np.ndarray,
    repeats: np.ndarray,
    diagonal: np.ndarray,
    squared_rows: np.ndarray,
    cubed_trace: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return tr(A²) and tr(A³), where each row stands for `repeats` like locations."""

    def apply(vectors: np.ndarray) -> np.ndarray:
        return multiply(vectors) - diagonal[:, None] * vectors

    once = apply(basis)
    weighted = repeats[:, None] * once
    first, second = basis.T @ weighted, once.T @ weighted
    squares = repeats @ (squared_rows - 2 * diagonal + diagonal**2)
    triangles = cubed_trace - repeats @ (diagonal * (3 * squared_rows - 3 * diagonal + diagonal**2))
    return (
        squares - 2 * np.trace(second) + np.sum(first * first),
        triangles
        - 3 * np.sum(weighted * apply(once))
        + np.sum(first * (3 * second - first @ first)),
    )
