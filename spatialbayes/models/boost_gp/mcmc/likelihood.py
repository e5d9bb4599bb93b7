"""The likelihood as the sampler needs it: at one point, with locations in the vector lanes.

Under the independent effect each location's ε and −ε are summed over. The skewness of the
likelihood, which a Gaussian proposal misses at every location, cancels between the two; left in, it
would make jumps to and from that model rare.
"""

import math
from typing import Any

import numpy as np

from ...._compute import simd
from ...._compute.jit import compiled
from ...._compute.simd import LANES
from ...._compute.simd_math import exp, log
from .target import FIELD, LOG_MEAN, MIRROR, Target


@compiled
def _site(count: Any, log_mean: Any, log_size: float, inflation: Any) -> Any:
    term = count * log_mean - (count + math.exp(log_size)) * log(exp(log_mean - log_size) + 1.0)
    zero = max(1.0 - count, 0.0)
    share = zero * inflation
    return (1.0 - zero) * term + log(share + (1.0 - share) * exp(zero * term))


@compiled
def log_likelihood(
    target: Target,
    gene: int,
    point: tuple[int, float, float],
    fields: np.ndarray,
    inflation: np.ndarray,
    each: np.ndarray,
) -> float:
    """Return the log likelihood, less the terms that only the counts and π decide.

    For the independent effect, the rows of `each` get every location's probability of −ε, and
    the log of its likelihood times the field's prior.
    """
    (model, log_variance, log_size), width = point, fields.shape[1]
    size, rest = math.exp(log_size), 0.0
    base = math.lgamma(size)
    for k in range(target.distinct.shape[1]):
        if target.repeats[gene, k] > 0:
            count = target.distinct[gene, k]
            rest += target.repeats[gene, k] * (math.lgamma(count + size) - base - count * log_size)
    total, precision = simd.fill(0.0, LANES), math.exp(-log_variance)
    for i in range(0, width, LANES):
        counts = simd.load(target.counts, gene * width + i, LANES)
        share = simd.load(inflation, i, LANES)
        log_mean = simd.load(fields, LOG_MEAN * width + i, LANES) + simd.load(
            target.offset, i, LANES
        )
        site = _site(counts, log_mean, log_size, share)
        if model == target.white_model:
            field = simd.load(fields, FIELD * width + i, LANES)
            shift = simd.load(fields, MIRROR * width + i, LANES)
            other = _site(counts, log_mean + shift, log_size, share)
            ratio = exp(other - site - shift * (field + shift * 0.5) * precision)
            simd.store(each, i, ratio / (ratio + 1.0))
            site += log((ratio + 1.0) * 0.5)
            simd.store(each, width + i, site - field * field * (precision / 2))
        total += site
    return rest + simd.total(total)


@compiled
def extra_zero_probabilities(
    target: Target, log_mean: np.ndarray, log_size: float, inflation: np.ndarray, out: np.ndarray
) -> None:
    """Write each location's probability that a zero there is an extra one."""
    for i in range(0, len(out), LANES):
        odds = exp(simd.load(log_mean, i, LANES) + simd.load(target.offset, i, LANES) - log_size)
        share = simd.load(inflation, i, LANES)
        true_zero = exp(log(odds + 1.0) * -math.exp(log_size))
        simd.store(out, i, share / (share + (1.0 - share) * true_zero))
