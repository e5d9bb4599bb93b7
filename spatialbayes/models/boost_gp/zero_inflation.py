"""Each location's share of extra zeros, π, from what the genes' regressions expect there."""

import numpy as np
from scipy import special

from ..._compute.jit import compiled
from ..._runtime.threads import spans
from .model import Sites

#: A zero is tallied by its surprise, −log P(0) under the negative binomial, at these nodes. One
#: more column counts the non-zeros. Tallies add up over genes, and give the likelihood of any π.
_N_NODES, _LARGEST_SURPRISE = 32, 14.0
_SURPRISES = _LARGEST_SURPRISE * np.linspace(0, 1, _N_NODES) ** 2
#: Cells of π, narrow near the ends, where its posterior is narrow too.
_EDGES = np.sin(np.linspace(0, np.pi / 2, 129)) ** 2
_SHARES = (_EDGES[1:] + _EDGES[:-1]) / 2
_LOG_LIKELIHOODS = np.vstack(
    [np.log(_SHARES + np.outer(np.exp(-_SURPRISES), 1 - _SHARES)), np.log1p(-_SHARES)]
)
#: The largest a + b of a fitted beta prior.
_MOST_CONCENTRATION = 1000.0


def empty_tallies(n_locations: int) -> np.ndarray:
    """Return the tallies of no genes, (n_locations, n_nodes + 1)."""
    return np.zeros((n_locations, _N_NODES + 1), np.float32)


def _expected(sites: Sites, estimate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each location's mean, and the surprise of a zero there."""
    mean = np.exp(np.minimum(sites.offset + sites.design @ estimate[:-1], 100))
    return mean, np.exp(estimate[-1]) * np.log1p(mean * np.exp(-estimate[-1]))


def add_gene(tallies: np.ndarray, counts: np.ndarray, sites: Sites, estimate: np.ndarray) -> None:
    """Tally one gene, given its coefficients and then log φ."""
    _add(tallies, counts, _expected(sites, estimate)[1])


def imputed(counts: np.ndarray, sites: Sites, estimate: np.ndarray) -> np.ndarray:
    """Replace each zero by the mean, times the probability that it is an extra zero.

    The residuals of these values are the zero-inflated model's scores.
    """
    (mean, surprise), share = _expected(sites, estimate), sites.zero_inflation
    extra = share / (share + (1 - share) * np.exp(-np.minimum(surprise, 200)))
    return np.where(counts > 0, counts, extra * mean)


@compiled
def _add(tallies: np.ndarray, counts: np.ndarray, surprises: np.ndarray) -> None:
    for i in range(len(counts)):
        if counts[i] > 0:
            tallies[i, _N_NODES] += 1
        else:
            surprise = min(surprises[i], _LARGEST_SURPRISE)
            node = min(int(np.sqrt(surprise / _LARGEST_SURPRISE) * (_N_NODES - 1)), _N_NODES - 2)
            share = (surprise - _SURPRISES[node]) / (_SURPRISES[node + 1] - _SURPRISES[node])
            tallies[i, node] += 1 - share
            tallies[i, node + 1] += share


def _likelihoods(tallies: np.ndarray) -> np.ndarray:
    logs = tallies @ _LOG_LIKELIHOODS
    return np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -200))


def _moments(likelihoods: np.ndarray, prior: tuple[float, float]) -> np.ndarray:
    masses = np.diff(special.betainc(*prior, _EDGES)) + 1e-12
    sums = likelihoods @ (masses[:, None] * _SHARES[:, None] ** np.arange(3))
    return (sums[:, 1:] / sums[:, :1]).T


def posterior_moments(tallies: np.ndarray, prior: tuple[float, float]) -> np.ndarray:
    """Return the mean of π and of π² under a beta prior, (2, n_locations)."""
    parts = [_moments(_likelihoods(tallies[span]), prior) for span in spans(len(tallies), 8192)]
    return np.hstack(parts)


def matching_beta(moments: np.ndarray, most: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
    """Return the beta distributions that have these two moments, with a + b at most `most`."""
    mean, variance = moments[0], np.maximum(moments[1] - moments[0] ** 2, 1e-9)
    concentration = np.clip(mean * (1 - mean) / variance - 1, 0.1, most)
    return mean * concentration, (1 - mean) * concentration


def fitted_prior(tallies: np.ndarray) -> tuple[float, float]:
    """Return the beta distribution that the locations' π follow.

    A location of a small panel says little by itself, and under a flat prior would be given many
    extra zeros that are not there.
    """
    likelihoods, prior = _likelihoods(tallies[:: max(1, len(tallies) // 2000)]), (1.0, 1.0)
    for _ in range(100):
        a, b = matching_beta(_moments(likelihoods, prior).mean(axis=1), _MOST_CONCENTRATION)
        prior = float(a), float(b)
    return prior
