"""The default fit: short chains for the cells' regressions, with Λ integrated out of the average.

Given the regressions, Λ is inverse Wishart. Averaging that law, and not one draw from it, leaves
only the little Monte Carlo error that the regressions add, so tens of sweeps do for thousands.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ..._runtime.threads import progress_bar, run_tasks
from ..._stats.mcmc import Posterior
from .sampler import KINDS, JointSampler, State, correlations_of

#: Each round is as long as all before it, and only the last is kept.
_ROUNDS = (4, 4, 8, 16, 32, 64, 128, 256)
#: Two rounds agree if their means differ by so many posterior deviations, as a root mean square.
#: The second number is enough once the rounds have run out.
_TOLERANCE, _LAST_TOLERANCE = 0.2, 0.4
#: The least product of sweeps and genes. Few genes mix slowly, and their pairs agree by chance.
_LEAST_WORK = 800
_CHAINS, _TUNING, _DRAWS, _MOST_ROOTS = 2, 64, 512, 64


class _Round(NamedTuple):
    """One chain's last state, its means over the round, and a few of its laws of Λ."""

    state: State
    #: The correlations, Fisher's z and its square, for each kind.
    moments: np.ndarray
    factor: np.ndarray
    laws: list[tuple[np.ndarray, np.ndarray]]


def average_until_settled(
    sampler: JointSampler, seed: int, n_jobs: int | None
) -> tuple[Posterior, int, bool]:
    """Return the posterior, each chain's sweeps, and whether the answer stopped moving."""
    q, degrees = sampler.n_genes, sampler.degrees + len(sampler.values)
    # A pair's block is Wishart in the precision, and inverse Wishart with fewer degrees in Λ.
    df = np.array([degrees - q + 2, degrees])[:, None, None]
    rngs = [np.random.default_rng([seed, chain]) for chain in range(_CHAINS)]
    states = [sampler.initial] * _CHAINS
    before, sweeps, moved = None, 0, np.inf
    with progress_bar(len(_ROUNDS), "Averaging") as bar:
        for length in _ROUNDS:
            advance = partial(_advance, sampler, df, length)
            rounds = run_tasks(advance, list(zip(states, rngs, strict=True)), n_jobs=n_jobs)
            states, sweeps = [part.state for part in rounds], sweeps + length
            means, z, squares = np.mean([part.moments for part in rounds], axis=0)
            sds = np.sqrt(np.maximum(squares - z**2, 0) + 1 / np.maximum(df - 2, 1))
            if before is not None:
                moved = np.linalg.norm((z - before) / sds, axis=(1, 2)).max() / (q * q - q) ** 0.5
            if moved < _TOLERANCE and sweeps * q >= _LEAST_WORK:
                break
            before = z
            bar.update()
    draw = partial(_draws, sampler)
    drawn = run_tasks(draw, list(zip(rounds, rngs, strict=True)), n_jobs=n_jobs)
    traces = {name: np.array([part[name] for part in drawn]) for name in drawn[0]}
    factor = np.mean([part.factor for part in rounds], axis=0)
    summaries = {"correlations": means, "fisher_z": z, "factor": factor}
    return (
        Posterior(traces, summaries, {"fisher_z": sds}, {}),
        sweeps,
        bool(moved < _LAST_TOLERANCE),
    )


def _advance(
    sampler: JointSampler,
    df: np.ndarray,
    length: int,
    chain: tuple[State, np.random.Generator],
) -> _Round:
    (state, rng), q, laws = chain, sampler.n_genes, []
    moments, factor = np.zeros((3, 2, q, q)), np.zeros(state.weights.shape)
    for sweep in range(length):
        state, root = sampler.sweep(state, rng, state.tuned < _TUNING)
        both = correlations_of(root)
        # The first-order biases of a correlation and of its z, with these degrees of freedom.
        z = np.arctanh(both * (1 - 1e-12)) + both / (2 * df)
        moments += both * (1 - (1 - both**2) / (2 * df)), z, z**2
        factor += state.scaled_weights
        if sweep % -(-length // _MOST_ROOTS) == 0:
            laws.append((root, state.log_theta))
    return _Round(state, moments / length, factor / length, laws)


def _draws(
    sampler: JointSampler, chain: tuple[_Round, np.random.Generator]
) -> dict[str, np.ndarray]:
    """Draw the traced pairs independently from the round's laws, using only their genes' rows."""
    (last, rng), pairs, thetas = chain, [], []
    genes, ends = np.unique(np.ravel(sampler.traced_pairs), return_inverse=True)
    first, second = ends.reshape(2, -1)
    for root, log_theta in last.laws:
        inverse, rows = np.linalg.inv(root)[:, genes], root[genes]
        for _ in range(_DRAWS // len(last.laws)):
            bartlett = sampler.bartlett(rng)
            covariance = solve_triangular(bartlett, inverse, lower=True, check_finite=False).T
            roots = np.array([covariance, rows @ bartlett])
            roots /= np.linalg.norm(roots, axis=2, keepdims=True)
            pairs.append(np.sum(roots[:, first] * roots[:, second], axis=2) * [[1], [-1]])
            thetas.append(log_theta)
    order = rng.permutation(len(pairs))
    traces = dict(zip(KINDS, np.stack(pairs, 1)[:, order], strict=True))
    return traces | {"log_theta": np.array(thetas)[order]}
