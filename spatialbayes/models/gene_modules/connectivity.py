"""Each location's median absolute correlation with the others (equation 11)."""

from typing import NamedTuple

import numpy as np

from ..._runtime.threads import spans
from ...vecchia import Factor, NeighborGraph

#: Larger sections are estimated, from two halves of this many reference locations and draws each.
MOST_EXACT, _REFERENCES, _DRAWS = 2000, 256, 256
_COLUMNS = 64


class Connectivity(NamedTuple):
    """A map in the order of the coordinates, and its root-mean-square error; zero if exact."""

    values: np.ndarray
    error: float


def connectivity(factor: Factor, sections: list[slice], rng: np.random.Generator) -> Connectivity:
    """Map each section by itself. Sections must be contiguous in the graph's order."""
    values, errors = np.zeros((2, len(factor.weights)))
    for rows in sections:
        size, near = rows.stop - rows.start, factor.graph.neighbors[rows]
        graph = NeighborGraph(np.arange(size), np.where(near < 0, near, near - rows.start))
        part = Factor(graph, factor.weights[rows], 1)
        if size > MOST_EXACT:
            first, second = _estimated(part, rng), _estimated(part, rng)
            values[rows], errors[rows] = (first + second) / 2, (first - second) / 2
        elif size > 1:
            values[rows] = _exact(part)
    return Connectivity(values[np.argsort(factor.graph.order)], float(np.sqrt(np.mean(errors**2))))


def _columns(factor: Factor, locations: np.ndarray) -> np.ndarray:
    """Return the absolute covariances of some locations, one in each row."""
    result = np.empty((len(locations), len(factor.weights)), np.float32)
    for span in spans(len(locations), _COLUMNS):
        units = np.arange(len(factor.weights))[:, None] == locations[span]
        result[span] = np.abs(factor.multiply(units).T)
    return result


def _exact(factor: Factor) -> np.ndarray:
    n = len(factor.weights)
    covariance = _columns(factor, np.arange(n))
    sd = np.sqrt(covariance.diagonal())
    return np.median((covariance / sd)[~np.eye(n, dtype=bool)].reshape(n, -1), axis=1) / sd


def _estimated(factor: Factor, rng: np.random.Generator) -> np.ndarray:
    n, innovation_sds = len(factor.weights), 1 / factor.weights[:, -1:]
    # One from each stretch of the order, which follows a space-filling curve.
    references = ((np.arange(_REFERENCES) + rng.random(_REFERENCES)) * n / _REFERENCES).astype(int)
    covariance, variance = _columns(factor, references), innovation_sds[:, 0] ** 2
    for _ in range(_DRAWS // _COLUMNS):
        draws = factor.sample(_COLUMNS, rng=rng)
        # The innovation's variance is known, so only the neighbours' part is simulated.
        variance += np.sum((draws - innovation_sds * factor.whiten(draws)) ** 2, axis=1) / _DRAWS
    covariance /= np.sqrt(covariance[np.arange(_REFERENCES), references])[:, None]
    return np.median(covariance, axis=0, overwrite_input=True) / np.sqrt(variance)
