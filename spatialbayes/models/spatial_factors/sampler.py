"""The blocked Gibbs sampler, with the projection of the factors after each draw."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._compute.sparse_low_rank import cross
from ..._stats.linalg import inverse_root
from ..._stats.mcmc import Draw
from .model import FactorModel


class State(NamedTuple):
    """Factors (F) and loadings (Λ) hold the spatial ones first."""

    factors: np.ndarray
    loadings: np.ndarray
    coefficients: np.ndarray
    noise_variance: np.ndarray
    preconditioner: np.ndarray
    preconditioned_at: np.ndarray
    #: A running mean of the spatial loadings in warm-up, then what all chains are aligned to.
    reference: np.ndarray


@dataclass(frozen=True)
class FactorSampler(FactorModel):
    """The paper's sampler."""

    project: bool
    #: Whether draws are rotated onto the reference, or only their signs flipped.
    rotate: bool

    def start(self, chain: int, rng: np.random.Generator) -> State:
        """Start from the initial loadings, disturbed so that chains can disagree."""
        loadings, k, noise, *_ = self.initial
        spread = 0.3 * np.sqrt(np.mean(loadings**2 / noise, axis=1, keepdims=True) * noise)
        loadings = loadings + spread * rng.standard_normal(loadings.shape)
        coefficients, nothing = self.problem.least_squares[0], np.empty(0)
        state = State(nothing, loadings, coefficients, noise, nothing, np.zeros(k), loadings[:k])
        return self.step(state, rng, True)

    def step(self, state: State, rng: np.random.Generator, warming_up: bool) -> State:
        """Draw the factors, project them, then draw everything else."""
        state = self.draw_factors(state, rng)
        if self.project:
            state = state._replace(factors=self._projected(state.factors, rng))
        state = self.draw_regression(state, rng)
        if warming_up:
            loadings = state.loadings[: self.initial.n_spatial]
            turn = self._alignment(state.reference, loadings, state.noise_variance)
            state = state._replace(reference=0.9 * turn @ state.reference + 0.1 * loadings)
        return state

    def draw_factors(self, state: State, rng: np.random.Generator) -> State:
        """Draw the spatial factors with the others integrated out, then the others."""
        problem, k = self.problem, self.initial.n_spatial
        conditional = self.conditional(state.loadings, state.noise_variance)
        turn, precision, readers, carried, covariance = conditional
        factors = problem.residuals_times(state.coefficients, readers)
        if conditional.outdates(state.preconditioned_at):
            fresh = self.prior.preconditioner(problem.observed, conditional.diagonal)
            state = state._replace(preconditioner=fresh, preconditioned_at=conditional.diagonal)
        spatial = self.prior.draw(
            factors[:, :k], precision, problem.observed, state.preconditioner, rng
        )
        factors[:, :k] = spatial = spatial @ turn.T.astype(np.float32)
        if len(covariance):
            noise = rng.standard_normal((len(factors), len(covariance)), np.float32)
            others = noise @ np.linalg.cholesky(covariance).T.astype(np.float32)
            others -= spatial @ carried.T.astype(np.float32)
            factors[:, k:] += others
            missing = problem.observed == 0
            factors[missing, k:] = noise[missing]
        return state._replace(factors=factors)

    def _projected(self, factors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Centre within sections, and return √n·Q of the QR decomposition with positive R."""
        self.problem.center(factors)
        inverse = inverse_root(cross(factors, factors) / len(factors))
        return factors @ inverse.T.astype(np.float32)

    def draw_regression(self, state: State, rng: np.random.Generator) -> State:
        """Draw noise variances, coefficients and loadings from their conjugate posterior."""
        root, whitened, shape, scale = self.regression(state.factors)
        noise, p = scale / rng.gamma(shape, size=len(scale)), len(state.coefficients)
        stacked = root.T @ (whitened + np.sqrt(noise) * rng.standard_normal(whitened.shape))
        return state._replace(coefficients=stacked[:p], loadings=stacked[p:], noise_variance=noise)

    def _alignment(self, loadings: np.ndarray, target: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Return the signs, or the rotation, that bring `loadings` closest to `target`."""
        overlap = (target / noise) @ loadings.T
        if not self.rotate:
            return np.diag(np.where(np.diag(overlap) < 0, -1.0, 1.0))
        left, _, right = np.linalg.svd(overlap)
        return left @ right

    def align(self, states: list[State]) -> list[State]:
        """Give all chains one reference, in which each factor's largest loading is positive."""
        first, noise = states[0].reference, states[0].noise_variance
        aligned = [self._alignment(s.reference, first, noise) @ s.reference for s in states]
        reference = np.mean(aligned, axis=0)
        largest = np.take_along_axis(reference, np.abs(reference).argmax(axis=1)[:, None], axis=1)
        reference *= np.where(largest < 0, -1, 1)
        return [state._replace(reference=reference) for state in states]

    def observe(self, state: State) -> Draw:
        """Return the aligned spatial part, and each gene's variances."""
        k, genes = self.initial.n_spatial, self.traced_genes
        turn = self._alignment(state.loadings[:k], state.reference, state.noise_variance)
        loadings = turn @ state.loadings[:k]
        factors = state.factors[:, :k] @ turn.T.astype(np.float32)
        by_gene = {
            "loadings": loadings,
            "coefficients": state.coefficients,
            "noise_variance": state.noise_variance,
        }
        traces = {name: values[..., genes] for name, values in by_gene.items()}
        variances = {
            "spatial_variance": loadings**2,
            "nonspatial_variance": (state.loadings[k:] ** 2).sum(axis=0),
        }
        residual = state.noise_variance + variances["nonspatial_variance"]
        traces["residual_variance"] = residual[genes]
        return Draw(
            traces | {"factors": factors[self.traced_locations]},
            by_gene | variances | {"factors": factors},
            {"factors": factors, "loadings": loadings},
        )


@dataclass(frozen=True)
class SymmetricSampler(FactorSampler):
    """The default sampler, whose `initial` loadings are those of the EM fit.

    QR turns the factors a little at each step, always the same way, so that they never settle
    under priors of different ranges. Symmetric whitening does not turn them.
    """

    @cached_property
    def _shift_roots(self) -> np.ndarray:
        """For each factor, the inverse Cholesky factor of Xᵀ·(its prior precision)·X."""
        covariates, k = self.free_covariates, self.initial.n_spatial
        repeated = (np.repeat(column[:, None], k, axis=1) for column in covariates.T)
        grams = [cross(self.prior.precision_times(fields), covariates) for fields in repeated]
        return np.linalg.inv(np.linalg.cholesky(np.stack(grams, axis=1)))

    def _projected(self, factors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Trade F with the covariates' effects, then centre and whiten all factors."""
        (n, count), k = factors.shape, self.initial.n_spatial
        if (covariates := self.free_covariates).size:
            # The likelihood cannot see this move, so its conditional is F's prior alone.
            gradient = cross(self.prior.precision_times(factors[:, :k]), covariates)
            white = self._shift_roots @ gradient[:, :, None] + rng.normal(size=(*gradient.shape, 1))
            shift = (self._shift_roots.mT @ white)[:, :, 0]
            factors[:, :k] -= covariates @ shift.T.astype(np.float32)
        self.problem.center(factors)
        whitening = self.whitening(cross(factors, factors) / n)
        # Whitening removes G's chance correlation with F, which is part of Λ's uncertainty.
        whitening[:, k:] += whitening[:, :k] @ rng.normal(size=(k, count - k)) / np.sqrt(n)
        return factors @ whitening.astype(np.float32)
