"""Variational EM for y_g ~ N(b_g·μ_c, σ²I) with μ_c ~ GP(0, K), for standardised genes."""

from typing import NamedTuple

import numpy as np
from scipy.special import entr, softmax

from .smoothers import Smoothed, Sparse, Spectral

#: The change in any membership at which the iteration has settled.
_TOLERANCE = 2e-3
_LEAST_NOISE, _LEAST_PRECISION = 1e-3, 1e-2


class State(NamedTuple):
    """The genes' side of the posterior, and the patterns and ELBO of the step that gave it."""

    #: (n_genes, n_patterns): q(c), and each gene's b were it to follow that pattern.
    memberships: np.ndarray
    amplitudes: np.ndarray
    noise: float
    elbo: float = -np.inf
    patterns: Smoothed | None = None


def step(space: Spectral | Sparse, state: State, *, amplitudes: bool) -> State:
    """Update q(μ), and then the amplitudes, the noise, the shares and q(c).

    Y is (n_locations, n_genes), μ (n_locations, n_patterns), and the weights (n_genes, n_patterns).
    """
    (memberships, scales, noise, *_), n = state, space.n_observed
    weights, shares = memberships * scales / noise, memberships.mean(axis=0) + 1e-300
    patterns = space.smooth(weights, np.maximum(np.sum(weights * scales, axis=0), _LEAST_PRECISION))
    # With q(μ) at its optimum, the patterns integrate out of the ELBO.
    elbo = (np.sum(weights * patterns.products) - patterns.log_determinants.sum()) / 2
    elbo -= len(weights) * n * (np.log(2 * np.pi * noise) + 1 / noise) / 2
    elbo += np.sum(memberships * np.log(shares) + entr(memberships))
    if amplitudes:
        scales = np.maximum(patterns.products, 0) / patterns.second_moments
    gains = scales * patterns.products - scales**2 * patterns.second_moments / 2
    noise = max(1 - 2 * np.sum(memberships * gains) / (len(weights) * n), _LEAST_NOISE)
    return State(softmax(np.log(shares) + gains / noise, axis=1), scales, noise, elbo, patterns)


def iterate(
    space: Spectral | Sparse, state: State, most: int, *, amplitudes: bool, regroup: bool = True
) -> State:
    """Step until the memberships settle. Without `regroup` they stay as they are."""
    for done in range(most):
        before, state = state, step(space, state, amplitudes=amplitudes)
        if not regroup:
            state = state._replace(memberships=before.memberships)
        if done >= 2 and np.abs(state.memberships - before.memberships).max() < _TOLERANCE:
            break
    return state
