"""One module given its genes: the M step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..._compute.blocks import as_block
from ...vecchia import ConjugatePosterior, NeighborGraph
from ...vecchia.conditionals import whitening_weights
from ...vecchia.conjugate.posterior import (
    LOG_THETA_BOUNDS,
    RegressionPrior,
    Regressions,
    adaptive_neighbors,
    in_lanes,
)
from ...vecchia.geometry.coordinates import geometric_grid
from .stationary import Sample, Stationary, take_sample

#: Around a stationary covariance: the logs of the prior's shape less two, of the nearest
#: coefficient's variance, and of a factor on the conditional variances.
_START, _BOUNDS = (5.0, -6.0, 0.0), ((0.0, 10.0), (-14.0, 1.0), (-3.0, 3.0))
#: That covariance is fitted again once this share of the genes has changed, if the log of the
#: coefficient's variance is below the second number.
_STALE, _CLOSE = 0.1, -5.0


class Settings(NamedTuple):
    """The model's options."""

    #: Whether the regressions shrink towards a stationary covariance, or towards zero.
    stationary: bool
    #: Whether each module has a mean μ.
    means: bool
    #: The variance of the normal priors on μ and log θ.
    prior_variance: float


@dataclass(frozen=True)
class Genes:
    """The values in conditioning order, and all that the modules share.

    `block` is (n_locations, n_genes) with padding, `coords` (n_locations, n_axes), and a module's
    `members` a mask of (n_genes,).
    """

    block: np.ndarray
    count: int
    coords: np.ndarray
    regressions: Regressions
    settings: Settings
    sample: Sample | None

    @cached_property
    def loadings(self) -> np.ndarray:
        """Each gene's loadings on the principal components, strongest first."""
        values = self.block[:, : self.count]
        values = values / np.maximum(np.linalg.norm(values, axis=0), 1e-300)
        spectrum, vectors = np.linalg.eigh(values.T @ values)
        return (vectors * np.sqrt(np.maximum(spectrum, 0)))[:, ::-1]


def prepare_genes(
    values: np.ndarray,
    coords: np.ndarray,
    graph: NeighborGraph,
    ranks: np.ndarray,
    sections: list[slice],
    settings: Settings,
    n_jobs: int | None,
) -> Genes:
    """Put rows in the graph's order, within which `ranks` are given."""
    count, scales = values.shape[1], geometric_grid(coords, sections, shortest=0.25)
    block, coords = as_block(values[graph.order], np.float64), coords[graph.order]
    sample = None
    if settings.stationary:
        sample = take_sample(block[:, :count], coords, graph.neighbors, scales, n_jobs)
    return Genes(block, count, coords, Regressions(graph, ranks, coords.shape[1]), settings, sample)


class _Center(NamedTuple):
    """A stationary covariance as regressions, and the genes that it was fitted to."""

    covariance: Stationary
    variances: np.ndarray
    coefficients: np.ndarray
    members: np.ndarray
    thorough: bool


@dataclass(frozen=True)
class Module:
    """A module's genes, its best hyperparameters and the posterior of its regressions."""

    members: np.ndarray
    mean: float
    center: _Center | None
    prior: RegressionPrior
    posterior: ConjugatePosterior
    #: The evidence, with the priors on the hyperparameters.
    log_density: float

    @property
    def is_nearly_stationary(self) -> bool:
        """Whether its regressions stay close to those of a stationary covariance."""
        return self.center is not None and bool(self.posterior.log_theta[1] < _CLOSE)


def _center(genes: Genes, sample: Sample, members: np.ndarray, *, thorough: bool) -> _Center:
    covariance = sample.best_covariance(members, thorough=thorough)
    neighbors = genes.regressions.graph.neighbors
    noise, signals = np.ones(len(neighbors)), np.array([covariance.signal])
    weights = whitening_weights(
        genes.coords, neighbors, covariance.kernel, noise, signals, n_jobs=1
    )[:, :, 0]
    coefficients = in_lanes(-weights[:, :-1] / weights[:, -1:])
    variances = np.resize(covariance.nugget / weights[:, -1] ** 2, coefficients[:, 0].size)
    return _Center(covariance, variances, coefficients, members, thorough)


def _around(center: _Center, point: np.ndarray) -> RegressionPrior:
    shape, spread, factor = np.exp(point)
    decays = spread / np.arange(1, center.coefficients.shape[1] + 1)
    return RegressionPrior(2 + shape, factor * center.variances, decays, center.coefficients)


def shifted_products(genes: Genes, members: np.ndarray) -> Callable[[float], np.ndarray]:
    """Return the members' products as a function of the mean that is subtracted."""
    regressions, count = genes.regressions, int(members.sum())
    block = as_block(genes.block.take(np.flatnonzero(members), axis=1), np.float64)
    products = regressions.products(block)
    if not genes.settings.means:
        return lambda _: products
    sums, present = regressions.pair_sums(block.sum(axis=1)), np.r_[np.ones(len(products) - 1), 0]
    return lambda mean: products - mean * sums + count * mean**2 * present


def fit_module(
    genes: Genes, members: np.ndarray, previous: Module | None, *, final: bool = False
) -> Module:
    """Raise the posterior density of the hyperparameters; with `final`, to its maximum."""
    settings, count = genes.settings, int(members.sum())
    products, center = shifted_products(genes, members), previous.center if previous else None
    if genes.sample is not None:
        # A module that has moved far from its centre gains little from a better one.
        close = previous is not None and previous.is_nearly_stationary
        stale = center is None or np.sum(center.members != members) > _STALE * count
        if center is None or final or (close and (stale or not center.thorough)):
            center = _center(genes, genes.sample, members, thorough=close)

    def regressions_for(point: np.ndarray) -> Regressions:
        return genes.regressions.nearest(len(genes.block) if center else adaptive_neighbors(point))

    def priors_at(point: np.ndarray, used: Regressions) -> tuple[RegressionPrior, float, float]:
        """Return the regressions' prior, the mean, and the hyperparameters' own log prior."""
        theta, mean = point[:3], float(point[3:].sum())
        penalty = (mean**2 + (0 if center else theta @ theta)) / (2 * settings.prior_variance)
        return _around(center, theta) if center else used.prior(theta), mean, -penalty

    def loss(point: np.ndarray) -> float:
        prior, mean, log_prior = priors_at(point, used)
        return -(used.log_evidence(products(mean), count, prior) + log_prior) / scale

    if previous:
        point = np.r_[previous.posterior.log_theta, previous.mean]
    else:
        point = np.r_[
            _START if center else (1.0, -1, 0),
            genes.block.mean(axis=0)[: genes.count][members].mean(),
        ]
    bounds = [*(_BOUNDS if center else [LOG_THETA_BOUNDS] * 3), (None, None)]
    free, scale = 3 + settings.means, len(genes.block) * (1 if center else count)
    # The evidence jumps with the number of neighbours, so that is held fixed in each search.
    used = regressions_for(point)
    point = optimize.minimize(
        loss,
        point[:free],
        method="L-BFGS-B",
        bounds=bounds[:free],
        options={"eps": 1e-5, "maxiter": 20 if final else 2 if previous else 8, "gtol": 1e-4},
    ).x
    used = regressions_for(point)
    prior, mean, log_prior = priors_at(point, used)
    posterior = used.posterior(products(mean), count, point[:3], prior)
    return Module(members, mean, center, prior, posterior, posterior.log_evidence + log_prior)


def spatial_gain(genes: Genes, module: Module) -> float:
    """Return the log evidence for each gene that the neighbours add to independent noise."""
    count, alone = int(module.members.sum()), genes.regressions.nearest(0)
    products = shifted_products(genes, module.members)(module.mean)
    variance = np.mean((genes.block[:, np.flatnonzero(module.members)] - module.mean) ** 2)
    means = np.full(len(module.prior.means), variance)
    priors = (RegressionPrior(2 + shape, means, np.empty(0)) for shape in np.geomspace(1, 3e4, 24))
    best = max(alone.log_evidence(products, count, prior) for prior in priors)
    return (module.posterior.log_evidence - best) / count
