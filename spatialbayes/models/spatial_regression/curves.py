"""A smooth curve as a quadratic spline whose coefficients are its rises over successive stretches.

Each column changes only near its own knot. A section that lacks some stretch of the term then
lacks just that coefficient, and its others mean what they do elsewhere.
"""

import numpy as np
from scipy.interpolate import make_interp_spline

#: The curve is flat beyond these quantiles, or a few far locations would bend it alone.
_TAIL = 0.02
#: Beside a target's edge, further points lie at these shares of the way to the next one.
_NEAR_EDGE = 0, 1 / 3, 1 / 9


def central_range(values: np.ndarray) -> np.ndarray:
    """Return the lowest and the highest value, without the tails."""
    return np.asarray(np.quantile(values, [_TAIL, 1 - _TAIL], method="nearest"))


def spread_points(values: np.ndarray, count: int) -> np.ndarray:
    """Space points halfway between evenly and by quantiles, which tie on a lattice."""
    low, high = central_range(values)
    inner = np.unique(values[(low <= values) & (values <= high)] if low < high else values)
    shares = np.linspace(0, 1, max(2, min(count, len(inner) - 1)))
    return (np.quantile(inner, shares) + inner[0] + shares * np.ptp(inner)) / 2


def denser_at_edge(points: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Add points on either side of zero, as closely as the locations resolve them.

    Most of what follows a distance changes within a few cells of the edge. A curve that is too
    stiff there does not just miss that: it swings past it, and invents a dip further out.
    """
    if not (apart := np.abs(distances[distances != 0])).size:
        return points
    # The nearest locations are about one spacing away.
    least, edge = 0.7 * central_range(apart)[0], np.clip(0, points[0], points[-1])
    beyond = *points[points > edge + least][:1], *points[points < edge - least][-1:]
    for point in edge + np.outer(_NEAR_EDGE, np.subtract(beyond, edge)).ravel():
        if np.abs(points - point).min() > least:
            points = np.union1d(points, [point])
    return points


def curve_basis(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return (n, n_knots) columns that each rise from zero to one."""
    rises = make_interp_spline(knots, np.eye(len(knots)), k=1).antiderivative()
    return rises(np.clip(values, knots[0], knots[-1])) / rises(knots[-1])


def curve_polynomials(knots: np.ndarray) -> np.ndarray:
    """Return the (n_knots, 2) coefficients of a line with a slope of one, and of a parabola."""
    widths = np.convolve(np.diff(knots), [0.5, 0.5])
    return np.column_stack([widths, widths * (knots - knots.mean()) / np.ptp(knots) ** 2])


def curve_features(
    polynomials: np.ndarray, covariances: np.ndarray, placement: np.ndarray
) -> np.ndarray:
    """Return each gene's weights for the best line, for the bend beside it, and `placement`."""
    weights = np.linalg.solve(covariances, polynomials).mT
    line = weights[:, 0] / (weights[:, 0] @ polynomials[:, :1])
    bend = weights[:, 1] - line * (weights[:, 1] @ polynomials[:, :1])
    bend *= (len(polynomials) > 1) / (bend @ polynomials[:, 1:] + 1e-100)
    placed = np.broadcast_to(placement, (len(line), *placement.shape))
    return np.concatenate([line[:, None], bend[:, None], placed], axis=1)
