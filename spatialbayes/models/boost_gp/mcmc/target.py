"""One gene's prior density, in the sampler's coordinates.

A point is a model, log σ², log φ and standard noise ε. The proposal's Gaussian carries ε to the
coefficients and the field, so a change of σ² or of the model moves the whole field with it.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._compute.jit import compiled
from ...._compute.simd import LANES
from ..model import LOG_SIZE_RANGE, Priors, Sites, coefficient_variance
from .basis import Layout
from .independent_effect import CURVATURE, INFLATION, MEAN, SLOPE, SPREAD, expand_sites
from .proposal import Proposal

#: The rows that `transport` writes: the field, the log normalised mean and, for the independent
#: effect, what −ε would add to both.
FIELD, LOG_MEAN, MIRROR = range(3)


class Target(NamedTuple):
    """A block of genes, and all that stays fixed while it is sampled."""

    #: Padded to whole vectors with locations that have no depth.
    counts: np.ndarray
    offset: np.ndarray
    #: Each gene's distinct positive counts and their numbers, padded with zeros.
    distinct: np.ndarray
    repeats: np.ndarray
    sites: Sites
    priors: Priors
    #: The log prior of each model given the indicator.
    log_model_prior: np.ndarray
    #: The independent effect's place among the models, or -1.
    white_model: int
    layout: Layout
    proposals: Proposal


@compiled
def between_lanes(priors: Priors, log_variance: float) -> tuple[int, float]:
    """Return the lane below a value of log σ², and the weight of the one above."""
    low, high = priors.log_variance_range
    position = (log_variance - low) / (high - low) * (LANES - 1)
    lane = min(max(int(position), 0), LANES - 2)
    return lane, position - lane


class _Gaussian(NamedTuple):
    """The likelihood's expansion in the field's basis; `strength` scales the first two."""

    curvature: np.ndarray
    cross: np.ndarray
    strength: float
    slopes: np.ndarray
    #: The coefficients' own terms, which `_condition` overwrites.
    gram: np.ndarray
    beta: np.ndarray


@compiled
def _prepared(target: Target, gene: int, model: int, point: tuple[float, float]) -> _Gaussian:
    """Interpolate the proposal's expansion to log σ² and log φ."""
    proposals, (lane, upper) = target.proposals, between_lanes(target.priors, point[0])
    first, last = target.layout.rank_bounds[model], target.layout.rank_bounds[model + 1]
    dilution = proposals.dilution[gene, model]
    strength = 1 / (dilution[0] + dilution[1] * math.exp(-point[1]))
    low, high = strength * (1 - upper), strength * upper
    field, beta = proposals.field_slope[gene], proposals.coefficient_slope[gene, model]
    return _Gaussian(
        proposals.curvature[gene, first:last],
        proposals.cross[gene, first:last],
        strength,
        low * field[lane, first:last] + high * field[lane + 1, first:last],
        strength * proposals.gram[gene, model],
        low * beta[lane] + high * beta[lane + 1],
    )


@compiled
def _condition(
    terms: _Gaussian, variance: float, prior_variance: float, noise: np.ndarray
) -> np.ndarray:
    """Draw the coefficients with the field integrated out, and return the field's variances.

    `slopes` becomes the field's mean given them, and `gram` their precision's Cholesky factor.
    """
    curvature, cross, strength, slopes, lower, beta = terms
    p, shrunk = len(beta), np.empty(len(slopes))
    for j in range(len(slopes)):
        shrunk[j] = variance / (1 + variance * strength * curvature[j])
        for a in range(p):
            weight = strength * cross[j, a] * shrunk[j]
            if weight != 0:
                beta[a] -= weight * slopes[j]
                for b in range(a + 1):
                    lower[a, b] -= weight * strength * cross[j, b]
    for a in range(p):
        for b in range(a + 1):
            for c in range(b):
                lower[a, b] -= lower[a, c] * lower[b, c]
            if b < a:
                lower[a, b] /= lower[b, b]
                beta[a] -= lower[a, b] * beta[b]
        lower[a, a] = math.sqrt(max(lower[a, a], 0.0) + 1 / prior_variance)
        beta[a] /= lower[a, a]
    for a in range(p - 1, -1, -1):
        beta[a] += noise[a]
        for b in range(a + 1, p):
            beta[a] -= lower[b, a] * beta[b]
        beta[a] /= lower[a, a]
    for j in range(len(slopes)):
        for a in range(p):
            slopes[j] -= strength * cross[j, a] * beta[a]
        slopes[j] *= shrunk[j]
    return shrunk


@compiled
def _refitted(
    target: Target, gene: int, terms: _Gaussian, variance: float, log_size: float
) -> _Gaussian:
    """Take a Newton step from the independent effect's expansion, at this σ² and φ."""
    design, prior_variance = target.sites.design, coefficient_variance(target.priors, variance)
    (n, p), work = design.shape, np.zeros((5, len(target.offset)))
    shrunk = _condition(terms, variance, prior_variance, np.zeros(p))
    for i in range(n):
        work[MEAN, i] = terms.slopes[i]
        work[SPREAD, i] = shrunk[i]
        work[INFLATION, i] = target.sites.zero_inflation[i]
        for a in range(p):
            work[MEAN, i] += design[i, a] * terms.beta[a]
    expand_sites(target.proposals.counts[gene], target.offset, log_size, work)
    cross, gram, beta = np.empty((n, p)), np.zeros((p, p)), np.zeros(p)
    for a in range(p):
        for i in range(n):
            cross[i, a] = work[CURVATURE, i] * design[i, a]
            beta[a] += work[SLOPE, i] * design[i, a]
            for b in range(a + 1):
                gram[a, b] += cross[i, a] * design[i, b]
    return _Gaussian(work[CURVATURE, :n], cross, 1.0, work[SLOPE, :n], gram, beta)


@compiled
def transport(
    target: Target,
    gene: int,
    model: int,
    log_variance: float,
    log_size: float,
    noise: np.ndarray,
    out: np.ndarray,
) -> float:
    """Carry ε to the coefficients and the field, and write the rows of `out`.

    Return the log of prior density times Jacobian, over the standard normal density of ε.
    """
    priors, p, variance = target.priors, target.sites.design.shape[1], math.exp(log_variance)
    if not priors.log_variance_range[0] <= log_variance <= priors.log_variance_range[1]:
        return -np.inf
    if not LOG_SIZE_RANGE[0] <= log_size <= LOG_SIZE_RANGE[1]:
        return -np.inf
    prior_variance = coefficient_variance(priors, variance)
    total = target.log_model_prior[model] - p * math.log(prior_variance) / 2
    total -= priors.variance_shape * log_variance + priors.variance_scale / variance
    total += priors.size_shape * log_size - priors.size_rate * math.exp(log_size)

    terms = _prepared(target, gene, model, (log_variance, log_size))
    if model == target.white_model:
        terms = _refitted(target, gene, terms, variance, log_size)
    shrunk, beta = _condition(terms, variance, prior_variance, noise), terms.beta
    for a in range(p):
        total += (noise[a] ** 2 - beta[a] ** 2 / prior_variance) / 2 - math.log(terms.gram[a, a])
    weights, product = np.empty(len(shrunk), np.float32), 1.0
    for j in range(len(shrunk)):
        weights[j] = value = terms.slopes[j] + noise[p + j] * math.sqrt(shrunk[j])
        if model == target.white_model:
            out[MIRROR, j] = -2 * noise[p + j] * math.sqrt(shrunk[j])
        total += (noise[p + j] ** 2 - value * value / variance) / 2
        product *= shrunk[j] / variance
        if product < 1e-200:
            total, product = total + math.log(product) / 2, 1.0
    _write_fields(target, gene, model, weights, beta, out)
    return total + math.log(product) / 2


@compiled
def _write_fields(
    target: Target, gene: int, model: int, weights: np.ndarray, beta: np.ndarray, out: np.ndarray
) -> None:
    layout, design, used = target.layout, target.sites.design, 0
    binned = weights if model == target.white_model else np.zeros(len(design), np.float32)
    for tile in range(layout.tile_bounds[model], layout.tile_bounds[model + 1]):
        first, size, rank, start = layout.tiles[tile]
        vectors = target.proposals.vectors[gene, start : start + rank * size].reshape(rank, size)
        np.dot(weights[used : used + rank], vectors, binned[first : first + size])
        used += rank
    for i in range(len(design)):
        out[FIELD, i] = out[LOG_MEAN, i] = binned[layout.labels[model, i]]
        for a in range(len(beta)):
            out[LOG_MEAN, i] += design[i, a] * beta[a]
