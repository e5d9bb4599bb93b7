"""Probabilities that include counting noise, uncertain loadings and the mixture's rival optima.

Each member clusters its own posterior draw from its own starts. Their labels are then matched, and
their memberships averaged.
"""

from functools import partial

import numpy as np

from ..._runtime.jobs import Execution, Job
from ..._runtime.threads import run_tasks
from ..._stats.labels import match_labels
from .clustering import Clustering, Shifted

_MEMBERS, _STARTS = 48, 3
_START_STEPS, _FINAL_STEPS, _SWEEPS = 10, 40, 3
#: Starts are compared on the first number of locations, and EM ends on the second.
_START_LOCATIONS, _FIT_LOCATIONS = 2000, 8000
_START_LOCATIONS_PER_DOMAIN = 60
#: Members differ more than repeated measurements do, as each adds a draw's noise to the data's own.
#: With this power, the uncertainty is the share of labels that differ between halves of counts.
_SHARPENING = 1.5


def best_start(
    clustering: Clustering, embedding: np.ndarray, n_domains: int, count: int, seed: list[int]
) -> Shifted:
    """Run EM briefly from several k-means solutions, and keep the best."""
    mixture, rng = clustering.mixture(n_domains), np.random.default_rng(seed)
    features = clustering.features(embedding)
    fits = (mixture.start(features, _START_STEPS, rng) for _ in range(count))
    return clustering.with_shifts(embedding, max(fits, key=lambda fit: fit.score))


def _member(
    small: Clustering, sample: Clustering, n_domains: int, seed: int, index: int
) -> Shifted:
    start = best_start(small, small.drawn(index), n_domains, _STARTS, [seed, index])
    return sample.finish(sample.drawn(index), start, _FINAL_STEPS)


def ensemble_probabilities(
    whole: Clustering, n_domains: int, seed: int, execution: Execution
) -> tuple[np.ndarray, np.ndarray]:
    """Return each location's probabilities, and the sections' mean shifts."""
    fewest = _START_LOCATIONS_PER_DOMAIN * n_domains
    sample = whole.thinned(max(_FIT_LOCATIONS, 4 * fewest))
    small = sample.thinned(max(_START_LOCATIONS, fewest))
    members = Job(partial(_member, small, sample, n_domains, seed), execution).map(range(_MEMBERS))
    step = -(-len(sample.tissue) // _START_LOCATIONS)
    orders, _ = match_labels([fit.memberships[::step, :n_domains].copy() for fit, _ in members])
    mixture = whole.mixture(n_domains)

    def summed(half: int) -> np.ndarray:
        total = np.zeros((len(whole.tissue), n_domains), np.float32)
        for index in range(half, _MEMBERS, 2):
            (fit, shifts), order = members[index], orders[index]
            if sample is whole:
                total += fit.memberships[:, order]
            else:
                features = whole.features(whole.drawn(index), shifts)
                memberships = mixture.assign(features, fit.components.permuted(order), _SWEEPS)
                total += memberships[:, :n_domains]
        return total

    mean = np.add(*run_tasks(summed, range(2), n_jobs=execution.n_jobs)) / _MEMBERS
    probabilities = mean**_SHARPENING
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    return probabilities, np.mean([member.shifts for member in members], axis=0)
