"""The blocked Gibbs sampler for Y ~ MN(0, Λ, Σ), with a sparse factor of the cells' precision."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri

from ..._runtime.sampling import Draw
from ...vecchia._conjugate import LOG_THETA_BOUNDS, ConjugatePosterior, Regressions
from ...vecchia._regressions import innovations

_TARGET_ACCEPTANCE = 0.3


class State(NamedTuple):
    """One point of the chain."""

    log_theta: np.ndarray
    #: Any M with M·Mᵀ = Λ⁻¹, the genes' precision.
    whitening: np.ndarray
    #: The rows of the cells' factor, U·D^(−1/2).
    weights: np.ndarray
    #: The root of the covariance of θ's proposal, and the steps that have tuned it.
    proposal: np.ndarray
    tuned: int


@dataclass(frozen=True)
class JointSampler:
    """Λ has the prior IW(`degrees`, `scale`·I), and log θ is flat within `bounds`."""

    #: A block in conditioning order, of which `n_genes` columns are in use.
    values: np.ndarray
    n_genes: int
    regressions: Regressions
    degrees: float
    scale: float
    initial: State
    traced_pairs: tuple[np.ndarray, np.ndarray]
    bounds: tuple[float, float] = LOG_THETA_BOUNDS

    @cached_property
    def _below(self) -> np.ndarray:
        return np.tri(self.n_genes, k=-1)

    def start(self, chain: int, rng: np.random.Generator) -> State:
        """Start a few posterior standard deviations from the initial estimate."""
        log_theta = self.initial.log_theta + 1.5 * self.initial.proposal @ rng.standard_normal(3)
        return self.initial._replace(log_theta=np.clip(log_theta, *self.bounds))

    def step(self, state: State, rng: np.random.Generator, warming_up: bool) -> State:
        """Update θ with the regressions integrated out, then the regressions, then Λ."""
        q, n = self.n_genes, len(self.values)
        white = whitened(self.values, state.whitening)
        state, posterior = self._move_theta(
            state, self.regressions.products(white), rng, warming_up
        )
        weights = posterior.sample_factor(rng=rng).weights

        # In whitened coordinates the scatter is well conditioned, whatever Λ is.
        scatter = residual_scatter(self.regressions, weights, white)[:q, :q]
        scatter += self.scale * state.whitening.T @ state.whitening
        bartlett = rng.standard_normal((q, q)) * self._below
        bartlett.flat[:: q + 1] = np.sqrt(rng.chisquare(self.degrees + n - np.arange(q)))
        whitening = state.whitening @ (dtrtri(np.linalg.cholesky(scatter), lower=1)[0].T @ bartlett)

        # The data fix only Λ·θ₁. Drawing their trade-off from the prior saves a slow walk along it.
        ratio = rng.gamma(self.degrees * q / 2, 2 / (self.scale * np.vdot(whitening, whitening)))
        log_theta = state.log_theta + np.array([np.log(ratio), 0, 0])
        if not self.bounds[0] <= log_theta[0] <= self.bounds[1]:
            return state._replace(whitening=whitening, weights=weights)
        weights /= np.sqrt(ratio)
        return state._replace(
            log_theta=log_theta, whitening=whitening * np.sqrt(ratio), weights=weights
        )

    def _move_theta(
        self, state: State, products: np.ndarray, rng: np.random.Generator, warming_up: bool
    ) -> tuple[State, ConjugatePosterior]:
        """Take one step of Vihola's robust adaptive Metropolis."""
        current = self.regressions.posterior(products, self.n_genes, state.log_theta)
        noise, chance = rng.standard_normal(3), 0.0
        jump = state.proposal @ noise
        log_theta = state.log_theta + jump
        if self.bounds[0] <= log_theta.min() and log_theta.max() <= self.bounds[1]:
            proposed = self.regressions.posterior(products, self.n_genes, log_theta)
            gain = proposed.log_evidence - current.log_evidence
            chance = np.exp(min(gain, 0)) if np.isfinite(gain) else 0.0
            if rng.random() < chance:
                state, current = state._replace(log_theta=log_theta), proposed
        if warming_up:
            rate = min(1, 3 * (state.tuned + 1) ** -0.5) * (chance - _TARGET_ACCEPTANCE)
            covariance = state.proposal @ state.proposal.T + rate * np.outer(jump, jump) / (
                noise @ noise
            )
            state = state._replace(proposal=np.linalg.cholesky(covariance), tuned=state.tuned + 1)
        return state, current

    def align(self, states: list[State]) -> list[State]:
        """Leave the chains alone: only correlations are reported, and those are identified."""
        return states

    def observe(self, state: State) -> Draw:
        """Return the genes' correlations and partial correlations, and the cells' factor."""
        root = np.linalg.inv(state.whitening).T
        both = {
            "correlation": _unit_diagonal(root @ root.T),
            "partial_correlation": -_unit_diagonal(state.whitening @ state.whitening.T),
        }
        for matrix in both.values():
            matrix.flat[:: self.n_genes + 1] = 0
        # Fisher's z is close to Gaussian, so its mean and spread give intervals at any level.
        fisher = {f"{name}_z": np.arctanh(matrix * (1 - 1e-12)) for name, matrix in both.items()}
        traces = {name: matrix[self.traced_pairs] for name, matrix in both.items()}
        # On the scale where θ₁ is one, the factor does not drift with the unidentified scale.
        factor = state.weights * np.exp(state.log_theta[0] / 2)
        return Draw(traces | {"log_theta": state.log_theta}, both | fisher | {"factor": factor}, {})


def whitened(values: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    """Return a block with its genes decorrelated."""
    padded = np.zeros((values.shape[1],) * 2, values.dtype)
    padded[: len(whitening), : len(whitening)] = whitening
    return values @ padded


def residual_scatter(
    regressions: Regressions, weights: np.ndarray, block: np.ndarray
) -> np.ndarray:
    """Return (W·block)ᵀ(W·block)."""
    residuals = np.empty_like(block)
    innovations(regressions.graph.neighbors, weights, block, residuals)
    return (residuals.T @ residuals).astype(np.float64)


def _unit_diagonal(matrix: np.ndarray) -> np.ndarray:
    scales = matrix.diagonal() ** -0.5
    return matrix * np.outer(scales, scales)
