"""A covariance learnt from replicates: conjugate regressions of locations on their neighbours."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln

from .._runtime.tasks import run_tasks, spans
from ._factor import Factor
from ._graph import NeighborGraph

_PRIOR_SHAPE = 6.0
_NEGLIGIBLE = 1e-3
_VALUES_PER_TASK = 2**19


@dataclass(frozen=True)
class ConjugatePosterior:
    """The normal-inverse-gamma posterior of each regression, in the graph's order.

    Attributes
    ----------
    graph
        The order, and the neighbours that were used.
    coefficients
        Posterior means (u): the innovation is a location plus this sum of its neighbours.
    shape, rates
        The inverse-gamma posterior of each conditional variance (α̃, β̃).
    log_evidence
        The normalised log density of the data, with the regressions integrated out.
    """

    graph: NeighborGraph
    coefficients: np.ndarray
    shape: float
    rates: np.ndarray
    log_evidence: float

    def mean_factor(self) -> Factor:
        """Return the posterior mean of the precision's sparse factor."""
        scales = np.exp(gammaln(self.shape + 0.5) - gammaln(self.shape)) / np.sqrt(self.rates)
        return Factor(self.graph, np.column_stack([self.coefficients * scales[:, None], scales]))


def conjugate_posterior(
    values: ArrayLike,
    graph: NeighborGraph,
    log_theta: ArrayLike,
    *,
    n_neighbors: int | None = None,
    n_jobs: int | None = None,
) -> ConjugatePosterior:
    """Fit the nonparametric covariance of Kidd and Katzfuss to independent replicates.

    At position i the conditional variance has prior mean θ₁·f, with f = 1 − exp(−θ₂/√i), and
    the j-th neighbour's coefficient has a prior variance proportional to exp(−θ₃·j)/(θ₁·f).

    Parameters
    ----------
    values
        Zero-mean data, with a row for each location and a column for each replicate.
    graph
        From `neighbor_graph`. The position i restarts in each section.
    log_theta
        The logarithms of θ₁, θ₂ and θ₃.
    n_neighbors
        Neighbours to use. By default those with exp(−θ₃·j) above 0.001, and at least two. Never
        more than the graph has.
    n_jobs
        Threads; by default all that the process may use.
    """
    values, n = np.asarray(values, dtype=np.float64), len(graph.order)
    if values.ndim != 2 or len(values) != n or not np.isfinite(values).all():
        raise ValueError(f"`values` must be finite with {n} rows, but has shape {values.shape}.")
    variance, screening, decay = np.exp(np.asarray(log_theta, dtype=np.float64))
    if n_neighbors is None:
        n_neighbors = max(2, int(np.ceil(-np.log(_NEGLIGIBLE) / decay)) - 1)
    neighbors = np.ascontiguousarray(graph.neighbors[:, :n_neighbors])
    m, replicates = neighbors.shape[1], values.shape[1]
    # A last row of zeros stands in for missing neighbours, whose prior then cancels.
    ordered = np.vstack([values[graph.order], np.zeros(replicates)])
    position = np.arange(n) - np.maximum.accumulate(np.arange(n) * (neighbors[:, 0] < 0))
    with np.errstate(divide="ignore"):
        prior_mean = -variance * np.expm1(-screening / np.sqrt(position))
    prior_sd = np.exp(-0.5 * decay * np.arange(1, m + 1)) / np.sqrt(prior_mean)[:, None]

    def regress(span: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        design = -ordered[neighbors[span]] * prior_sd[span, :, None]
        precision = design @ design.mT + np.eye(m)
        moment = design @ ordered[span, :, None]
        solution = np.linalg.solve(precision, moment)
        squares = (ordered[span] ** 2).sum(axis=1) - (moment * solution).sum(axis=(1, 2))
        return solution[:, :, 0] * prior_sd[span], squares, np.linalg.slogdet(precision)[1]

    size = max(1, _VALUES_PER_TASK // (m * max(m, replicates)))
    parts = zip(*run_tasks(regress, spans(n, size), n_jobs=n_jobs), strict=True)
    coefficients, squares, log_determinants = (np.concatenate(part) for part in parts)
    prior_rates = (_PRIOR_SHAPE - 1) * prior_mean
    shape, rates = _PRIOR_SHAPE + replicates / 2, prior_rates + squares / 2
    constant = gammaln(shape) - gammaln(_PRIOR_SHAPE) - replicates / 2 * np.log(2 * np.pi)
    terms = _PRIOR_SHAPE * np.log(prior_rates) - shape * np.log(rates) - log_determinants / 2
    used = NeighborGraph(graph.order, neighbors)
    return ConjugatePosterior(used, coefficients, shape, rates, float(terms.sum() + n * constant))
