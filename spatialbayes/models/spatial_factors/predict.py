"""The factors at new positions, and intervals for what would be measured there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.special import ndtr

from ..._stats.mcmc import Posterior
from ...vecchia import Kernel
from ...vecchia.conditionals import whitening_weights
from ...vecchia.latent.data import LatentFieldData
from ...vecchia.latent.solver import NUGGET

_NEIGHBORS = 15
_RESIDUAL_LOCATIONS = 2000
#: A gene's residuals are kept as their quantiles at these normal scores.
_SCORES = np.linspace(-3, 3, 41)


@dataclass(frozen=True)
class Kriging:
    """Each factor's prior at a new position, given its nearest locations in one section."""

    coords: np.ndarray
    ranges: np.ndarray
    #: (n_draws, n_locations, n_factors), and the section's locations among them.
    factors: np.ndarray
    rows: np.ndarray

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.coords)

    @cached_property
    def _centers(self) -> np.ndarray:
        means = [draw[self.rows].mean(axis=0, dtype=np.float64) for draw in self.factors]
        return np.array(means)[:, None]

    def __call__(self, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the conditional mean for each draw, and the share of the variance that is left."""
        count = min(_NEIGHBORS, len(self.coords))
        near = self._tree.query(at, np.arange(1, count + 1))[1]
        points = np.vstack([at, self.coords[near.ravel()]])
        local = (len(at) + np.arange(near.size, dtype=np.int32)).reshape(near.shape)
        nuggets = np.full(len(points), NUGGET)
        weights = np.empty((len(at), count + 1, len(self.ranges)))
        for length in np.unique(self.ranges):
            kernel = Kernel("exponential", float(length))
            weights[:, :, self.ranges == length] = whitening_weights(
                points, local, kernel, nuggets, np.ones(1), n_jobs=1
            )
        known = self.factors[:, self.rows[near]] - self._centers[:, None]
        means = np.einsum("dijk,ijk->dik", known, -weights[:, :-1] / weights[:, -1:])
        return self._centers + means, weights[:, -1] ** -2.0


def residual_quantiles(problem: LatentFieldData, posterior: Posterior) -> np.ndarray:
    """Describe what intercepts and FΛ leave of each gene, by its quantiles.

    Sparse counts leave skewed residuals, for which normal intervals would be far off.
    """
    usable, means = np.flatnonzero(problem.observed), posterior.means
    rows = usable[:: -(-len(usable) // _RESIDUAL_LOCATIONS)]
    cells = np.ones(len(rows)), (np.arange(len(rows)), rows)
    values = problem.responses.combined(sparse.csr_array(cells, (len(rows), len(problem.observed))))
    n_intercepts = len(problem.design_gram) - problem.covariates.shape[1]
    values -= problem.design[rows][:, :n_intercepts] @ means["coefficients"][:n_intercepts]
    values -= means["factors"][rows] @ means["loadings"]
    values.sort(axis=0)
    return values[(ndtr(_SCORES) * len(rows)).astype(int)].T.astype(np.float32)


def predictive_half_widths(quantiles: np.ndarray, sds: np.ndarray, level: float) -> np.ndarray:
    """Return the size that a gene's residual, plus normal errors with these `sds`, stays within.

    Equal tails would put the lower bound among a sparse gene's zeros, where it is ill defined.
    """
    weights = np.diff(ndtr(np.r_[-np.inf, (_SCORES[1:] + _SCORES[:-1]) / 2, np.inf]))
    grid = np.geomspace(max(sds.min(), 1e-6 * sds.max()), 1.001 * sds.max(), 16)[:, None]
    low, high = np.zeros_like(grid), np.abs(quantiles).max() + 9 * grid
    for _ in range(24):  # bisection
        middle = (low + high) / 2
        inside = ndtr((middle - quantiles) / grid) - ndtr((-middle - quantiles) / grid)
        short = inside @ weights[:, None] < level
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.interp(sds, grid[:, 0], low[:, 0])


def normal_quantiles(sd: float) -> np.ndarray:
    """Return what `residual_quantiles` would, for normal residuals."""
    return sd * _SCORES
