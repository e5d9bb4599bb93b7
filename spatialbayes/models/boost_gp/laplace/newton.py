"""One gene's evidence at one length scale, for sixteen values of σ² at once.

Newton's method fits a Gaussian to the field. The likelihood is expanded not at the mode alone but
averaged over the Gaussian's own spread, which turns Laplace's value into a variational lower bound:
at the mode alone, rare genes would gain evidence from fields that are nearly white noise.
"""

from typing import NamedTuple

import numpy as np

from ...._compute import simd
from ...._compute.jit import compiled
from ...._compute.simd import LANES
from ...._compute.simd_math import exp
from ..likelihood import Expansion, Fit, cleared, expand
from ..model import Counts, Priors, Sites, coefficient_variance
from ..scales import Level
from .dispersion import integrate_size
from .weighted_solve import solve_weighted

_MOST_STEPS, _TOLERANCE = 60, 0.03
#: The longest step of a log mean, a coefficient and a field's standard deviation.
_FIELD_STEP, _COEFFICIENT_STEP, _SPREAD_STEP = 1.0, 2.0, 0.5


class Evidence(NamedTuple):
    """One value for each lane."""

    #: The log marginal likelihood given σ², plus the lane's log prior.
    value: np.ndarray
    log_size_sd: np.ndarray
    #: How far the value moved in the last step.
    last_change: np.ndarray


@compiled
def fit_lanes(
    counts: Counts,
    sites: Sites,
    level: Level,
    priors: Priors,
    variances: np.ndarray,
    log_prior: np.ndarray,
    rival: float,
    fit: Fit,
    work: np.ndarray,
) -> Evidence:
    """Improve `fit` in place. Lanes far below the best, or below `rival`, get less care."""
    value = np.full(LANES, -np.inf)
    prior_variance, n_bins = np.empty(LANES), len(fit.field)
    for lane in range(LANES):
        prior_variance[lane] = coefficient_variance(priors, variances[lane])
    # A lane whose value turns back takes shorter steps.
    damping, change = np.ones(LANES), np.zeros(LANES)
    for step in range(_MOST_STEPS):
        expansion = expand(counts, sites, level.labels, fit, variances[-1] > 1e-9, work)
        current, information = _move_field(
            expansion, level, variances, prior_variance, damping, fit, work
        )
        gain, center, sd = integrate_size(expansion.totals, information, fit.log_size, priors)
        for lane in range(LANES):
            current[lane] += gain[lane] + log_prior[lane]
            fit.log_size[lane] += (center[lane] - fit.log_size[lane]) * damping[lane]
            if step > 3 and change[lane] * (current[lane] - value[lane]) < 0:
                damping[lane] = max(0.7 * damping[lane], 0.2)
            change[lane], value[lane] = current[lane] - value[lane], current[lane]
        used = _lanes_that_matter(value, change, rival, _TOLERANCE * (1 + n_bins / 5000))
        if used:
            for lane in range(used, LANES):
                value[lane], change[lane] = min(value[lane], value[lane - 1] - 1), 0.0
            break
    return Evidence(value, sd, np.abs(change))


@compiled
def _lanes_that_matter(
    value: np.ndarray, change: np.ndarray, rival: float, tolerance: float
) -> int:
    """Count the lanes until the evidence has fallen away, or return 0 if any is still moving.

    The largest values of σ² are the slowest to settle, and seldom matter.
    """
    used, peak = LANES, value[0]
    for lane in range(1, LANES):
        peak = max(peak, value[lane])
        if value[lane] + 2 * abs(change[lane]) < min(peak - 4, max(peak, rival) - 10):
            used = lane + 1
            break
    for lane in range(used):
        gap = max(peak, rival) - value[lane]
        if not abs(change[lane]) < min(tolerance * np.exp(min(gap, 20.0) / 2), tolerance + gap / 3):
            return 0
    return used


@compiled
def _move_field(
    expansion: Expansion,
    level: Level,
    variances: np.ndarray,
    prior_variance: np.ndarray,
    damping: np.ndarray,
    fit: Fit,
    work: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Integrate the expansion over field and coefficients, and step towards its maximum.

    Return the log integral, and the `information` that `integrate_size` needs.
    """
    n_bins, q, _ = expansion.pooled.shape
    p, system, columns = q - 1, expansion.gram, expansion.pooled
    variance, pace = simd.load(variances, 0, LANES), simd.load(damping, 0, LANES)
    value = simd.load(expansion.totals, 0, LANES)
    room = cleared(work, n_bins * (q + 2), 2 * n_bins * (q + 2))
    noise, diagonal = room[:n_bins], room[n_bins : 2 * n_bins]
    solved, inverse_sd = room[2 * n_bins :].reshape(n_bins, q, LANES), 1.0 / simd.sqrt(variance)
    # In units of the noise, the columns become the design's bin means and the working response.
    for k in range(n_bins):
        inverse_root = 1.0 / simd.sqrt(simd.load(expansion.weights, k * LANES, LANES))
        simd.store(noise, k * LANES, inverse_root * inverse_sd)
        for a in range(q):
            at = (k * q + a) * LANES
            simd.store(columns, at, simd.load(columns, at, LANES) * inverse_root)
    _add_products(columns, columns, -1.0, system)
    for k in range(n_bins):
        weight, at = simd.load(expansion.weights, k * LANES, LANES), (k * q + p) * LANES
        slope, spread = simd.load(columns, at, LANES), simd.load(fit.spread, k * LANES, LANES)
        skew = simd.load(expansion.skews, k * LANES, LANES) * spread
        value += (slope * slope + weight * spread) * 0.5 + skew * skew / (spread + 4.0)
        simd.store(columns, at, slope + simd.sqrt(weight) * simd.load(fit.field, k * LANES, LANES))
    log_determinant = solve_weighted(
        level.neighbors, level.correlations, noise, columns, solved, diagonal
    )
    _add_products(columns, solved, 1.0, system)
    gain, step = _solve_coefficients(system, fit.coefficients, prior_variance)
    value += simd.load(gain, 0, LANES) - simd.load(log_determinant, 0, LANES) * 0.5

    longest = simd.fill(_COEFFICIENT_STEP, LANES)
    for a in range(p):
        move = simd.load(step, a * LANES, LANES)
        longest = max(longest, max(move, move * -1.0))
    taken = pace * _COEFFICIENT_STEP / longest
    size = exp(simd.load(fit.log_size, 0, LANES))
    whole = left = precision = drift = simd.fill(1e-300, LANES)
    for k in range(n_bins):
        weight, at = simd.load(expansion.weights, k * LANES, LANES), k * LANES
        response = simd.load(columns, (k * q + p) * LANES, LANES)
        residual = simd.load(solved, (k * q + p) * LANES, LANES)
        value -= response * residual * 0.5
        shift = weight * 0.0
        for a in range(p):
            move = simd.load(step, a * LANES, LANES)
            shift += simd.load(columns, (k * q + a) * LANES, LANES) * move
            residual -= simd.load(solved, (k * q + a) * LANES, LANES) * move
        root, field = simd.sqrt(weight), simd.load(fit.field, at, LANES)
        # The limit is on the log mean, since field and intercept may trade large amounts.
        total = min(max((response - residual) / root - field, -_FIELD_STEP), _FIELD_STEP)
        simd.store(fit.field, at, field + total * pace - shift / root * taken)
        share = max(1.0 - simd.load(diagonal, at, LANES), 0.0)
        old, new = simd.sqrt(simd.load(fit.spread, at, LANES)), min(share / weight, variance)
        slope = response - root * field
        change = residual * residual - slope * slope + weight * (new - old * old)
        # A count's expected precision is below φ, whatever curvature an outlier has.
        capped = min(weight * (1 / level.sizes[k]), size)
        drift += change * capped
        old += min(max(simd.sqrt(new) - old, -_SPREAD_STEP), _SPREAD_STEP) * pace
        simd.store(fit.spread, at, old * old)
        free = capped * max(1.0 - share * (1 / level.sizes[k]), 0.02)
        whole = whole + capped * capped * level.sizes[k]
        precision = precision + free * level.sizes[k]
        left += free * free * level.sizes[k]
    for a in range(p):
        moved = simd.load(step, a * LANES, LANES) * taken
        simd.store(
            fit.coefficients, a * LANES, simd.load(fit.coefficients, a * LANES, LANES) + moved
        )
    values, information = np.empty(LANES), np.empty((3, LANES))
    simd.store(values, 0, value)
    simd.store(information, 0, left / whole)
    simd.store(information, LANES, left / precision)
    simd.store(information, 2 * LANES, drift * 0.5)
    return values, information


@compiled
def _add_products(left: np.ndarray, right: np.ndarray, sign: float, system: np.ndarray) -> None:
    """Add ±leftᵀ·right to the upper triangle of `system`."""
    n_bins, q, _ = left.shape
    for k in range(n_bins):
        for a in range(q - 1):
            if left[k, a, 0] != 0:
                factor = simd.load(left, (k * q + a) * LANES, LANES) * sign
                for b in range(a, q):
                    at = (a * q + b) * LANES
                    term = factor * simd.load(right, (k * q + b) * LANES, LANES)
                    simd.store(system, at, simd.load(system, at, LANES) + term)


@compiled
def _solve_coefficients(
    system: np.ndarray, coefficients: np.ndarray, prior_variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Add the prior and eliminate. Return the log integral over the coefficients, and the step."""
    p = len(system)
    gain, step = np.zeros(LANES), np.empty((p, LANES))
    for a in range(p):
        for lane in range(LANES):
            precision, start = 1 / prior_variance[lane], coefficients[a, lane]
            system[a, a, lane] = pivot = max(system[a, a, lane], 0.0) + precision
            system[a, p, lane] -= start * precision
            gain[lane] += (system[a, p, lane] ** 2 / pivot - start * start * precision) / 2
            gain[lane] -= np.log(pivot / precision) / 2
        pivots = simd.load(system, (a * (p + 1) + a) * LANES, LANES)
        for b in range(a + 1, p):
            ratio = simd.load(system, (a * (p + 1) + b) * LANES, LANES) / pivots
            for c in range(b, p + 1):
                at = (b * (p + 1) + c) * LANES
                term = ratio * simd.load(system, (a * (p + 1) + c) * LANES, LANES)
                simd.store(system, at, simd.load(system, at, LANES) - term)
    for a in range(p - 1, -1, -1):
        for lane in range(LANES):
            total = system[a, p, lane]
            for b in range(a + 1, p):
                total -= system[a, b, lane] * step[b, lane]
            step[a, lane] = total / system[a, a, lane]
    return gain, step
