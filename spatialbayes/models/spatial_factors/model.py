"""The two conditionals of the model, which both the sampler and EM alternate between."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._compute.sparse_low_rank import cross
from ..._stats.linalg import inverse_root, symmetric_inverse_root
from ...vecchia.latent.data import LatentFieldData
from ...vecchia.latent.solver import FieldPrior
from .initialize import Start
from .settings import Priors

#: The preconditioner is rebuilt once a factor's precision has changed by this ratio.
_STALE = 1.5


class Conditional(NamedTuple):
    """The factors given all else: F with G integrated out, and G given F.

    `turn` and `precision` are (n_spatial, n_spatial), `readers` (n_genes, n_factors), `carried`
    (n_nonspatial, n_spatial), and `covariance` (n_nonspatial, n_nonspatial).
    """

    #: F is solved for as F·turn, on which the data have this precision at each location.
    turn: np.ndarray
    precision: np.ndarray
    #: Residuals times these give the information on F·turn, and then G's mean where F is zero.
    readers: np.ndarray
    #: G's mean falls by F·carriedᵀ, and this is its covariance.
    carried: np.ndarray
    covariance: np.ndarray

    @property
    def diagonal(self) -> np.ndarray:
        """The precision of each turned factor."""
        return np.maximum(np.diag(self.precision), 1e-6)

    def outdates(self, preconditioned_at: np.ndarray) -> bool:
        """Say whether a preconditioner for those precisions should be rebuilt."""
        ratios = preconditioned_at / self.diagonal
        return bool(ratios.min() < 1 / _STALE or ratios.max() > _STALE)


class Regression(NamedTuple):
    """The conjugate posterior of coefficients and loadings, stacked, and of the noise."""

    #: The stack is rootᵀ·(whitened + noise's standard deviation · white noise).
    root: np.ndarray
    whitened: np.ndarray
    noise_shape: float
    noise_scale: np.ndarray


@dataclass(frozen=True)
class FactorModel:
    """Y = Xβ + FΛ + GΓ + noise, with Vecchia priors on F and white ones on G.

    Y is (n_locations, n_genes), F (n_locations, n_spatial) and G (n_locations, n_nonspatial).
    `factors` are F beside G. `loadings` stack Λ on Γ, as (n_factors, n_genes). β is
    (n_terms, n_genes), and `noise` (n_genes,).
    """

    problem: LatentFieldData
    prior: FieldPrior
    ranges: np.ndarray
    priors: Priors
    initial: Start
    #: The locations and genes whose draws are all kept.
    traced_locations: np.ndarray
    traced_genes: np.ndarray

    @cached_property
    def _flat_rows(self) -> int:
        return int(np.sum(~self.priors.precision.any(axis=1)))

    @cached_property
    def _shared_ranges(self) -> list[tuple[np.ndarray, ...]]:
        groups = (self.ranges == length for length in np.unique(self.ranges))
        return [np.ix_(group, group) for group in groups if group.sum() > 1]

    @cached_property
    def free_covariates(self) -> np.ndarray:
        """The covariates, centred, if no prior stops their effects from trading with F."""
        problem = self.problem
        if self.priors.precision[: len(problem.design_gram)].any():
            return problem.covariates[:, :0]
        return problem.masked(problem.center(problem.covariates.copy()))

    def conditional(self, loadings: np.ndarray, noise: np.ndarray, ridge: float = 0) -> Conditional:
        """Return the factors' conditional. The loadings' variance adds `ridge` to precisions."""
        k, weighted = self.initial.n_spatial, loadings / noise
        joint = weighted @ loadings.T + ridge * np.eye(len(loadings))
        covariance = np.linalg.inv(joint[k:, k:] + np.eye(len(joint) - k))
        carried = covariance @ joint[k:, :k]
        precision = joint[:k, :k] - joint[:k, k:] @ carried
        turn, spatial = self._decoupling(precision), weighted[:k] - carried.T @ weighted[k:]
        readers = np.vstack([turn.T @ spatial, covariance @ weighted[k:]])
        return Conditional(turn, turn.T @ precision @ turn, readers.T, carried, covariance)

    def _decoupling(self, precision: np.ndarray) -> np.ndarray:
        """Unlink the factors that share a range by a rotation, which leaves their prior alone.

        The preconditioner treats each factor alone, and strong links would cost many iterations.
        """
        turn = np.eye(len(precision))
        for block in self._shared_ranges:
            vectors = np.linalg.eigh(precision[block])[1]
            largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(len(vectors))]
            turn[block] = vectors * np.sign(largest)
        return turn

    def whitening(self, second_moments: np.ndarray) -> np.ndarray:
        """Return the least change that makes the factors orthonormal, without mixing G into F."""
        k, moments = self.initial.n_spatial, second_moments
        whitening = np.zeros_like(moments)
        whitening[:k, :k] = symmetric_inverse_root(moments[:k, :k])
        slopes = np.linalg.solve(moments[:k, :k], moments[:k, k:])
        whitening[k:, k:] = symmetric_inverse_root(moments[k:, k:] - moments[k:, :k] @ slopes)
        whitening[:k, k:] = -slopes @ whitening[k:, k:]
        return whitening

    def regression(self, factors: np.ndarray, covariance: np.ndarray | float = 0) -> Regression:
        """Regress the genes on factors, which have this `covariance` at the average location."""
        problem, priors = self.problem, self.priors
        factors = problem.masked(factors)
        mixed = problem.design_times(factors)
        p, gram = len(mixed), priors.precision.copy()
        gram[:p, :p] += problem.design_gram
        gram[p:, :p] += mixed.T  # Cholesky reads only the lower triangle
        gram[p:, p:] += cross(factors, factors) + problem.n_observed * covariance
        moments = np.vstack(
            [problem.design_responses, problem.responses.transposed_times(factors).T]
        )
        pull, root = priors.precision @ priors.mean, inverse_root(gram)
        whitened = root @ (moments + pull)
        squares = problem.responses.squares + (priors.mean * pull - whitened**2).sum(axis=0)
        shape = priors.noise_shape + (problem.n_observed - self._flat_rows) / 2
        return Regression(root, whitened, shape, priors.noise_scale + np.maximum(squares, 0) / 2)

    @property
    def traced_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Positions among the traced locations and genes, at which FΛ is traced."""
        n, q = len(self.traced_locations), len(self.traced_genes)
        return np.divmod(np.arange(0, n * q, 11), q)
