"""From an embedding and its draws to domains."""

from typing import NamedTuple

import numpy as np

from ..._runtime.jobs import Execution
from ..._stats.labels import largest_first
from .clustering import Clustering, Settings
from .ensemble import ensemble_probabilities
from .hierarchy import nested_labels
from .number import Number, choose_number
from .plain import plain_probabilities
from .tissue import Tissue


class Domains(NamedTuple):
    """Domains, numbered from the largest.

    `probabilities` are (n_locations, n_domains), and `levels` (n_locations, n_levels).
    """

    probabilities: np.ndarray
    #: A column of labels for each number of domains, from one upwards.
    levels: np.ndarray
    #: How the number was chosen, if it was.
    number: Number | None


def fit_domains(
    tissue: Tissue, n_domains: int | None, settings: Settings, seed: int, execution: Execution
) -> Domains:
    """Divide a prepared tissue."""
    whole, number = Clustering(tissue, settings, int(tissue.codes.max()) + 1), None
    if n_domains is None:
        number = choose_number(whole, seed, execution)
        n_domains = number.chosen
    fit = ensemble_probabilities if settings.ensemble else plain_probabilities
    memberships, shifts = np.ones((len(tissue), 1)), whole.no_shifts
    if n_domains > 1:
        memberships, shifts = fit(whole, n_domains, seed, execution)
    memberships = (
        _with_every_domain(memberships.astype(np.float64)) if settings.ensemble else memberships
    )
    kept = memberships[:, largest_first(memberships.argmax(axis=1))].astype(np.float64)
    kept /= kept.sum(axis=1, keepdims=True)
    levels = nested_labels(tissue, whole.features(tissue.embedding, shifts), kept.argmax(axis=1))
    return Domains(kept, levels, number)


def _with_every_domain(probabilities: np.ndarray) -> np.ndarray:
    """Weight up a domain that the members place so differently that it wins nowhere.

    It gets the locations that favour it most, half as many as it has on average.
    """
    n, count = probabilities.shape
    for _ in range(count):
        sizes = np.bincount(probabilities.argmax(axis=1), minlength=count)
        expected = probabilities.sum(axis=0)
        lost = np.flatnonzero((sizes == 0) & (expected >= 1))
        if not len(lost):
            break
        ratios = probabilities[:, lost[0]] / probabilities.max(axis=1)
        probabilities[:, lost[0]] /= 0.999 * np.quantile(ratios, 1 - expected[lost[0]] / (2 * n))
    return probabilities
