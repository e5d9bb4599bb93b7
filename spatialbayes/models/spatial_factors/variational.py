"""Draws from the variational posterior, in the form that the sampler gives its own."""

from functools import partial

import numpy as np

from ..._compute.sparse_low_rank import cross
from ..._runtime.jobs import Execution, Job
from ..._stats.mcmc import Posterior, Schedule
from ...vecchia.latent.solver import FieldPrior
from .em import Estimate, ExpectationMaximization
from .model import Conditional

#: The error left in a draw, in posterior standard deviations.
_SOLVER_TOLERANCE = 2e-2


def variational_posterior(
    em: ExpectationMaximization,
    estimate: Estimate,
    schedule: Schedule,
    n_snapshots: int,
    execution: Execution,
) -> Posterior:
    """Draw F from its Gaussian conditional, and the genes' parameters around their means."""
    model, problem, k = em.model, em.model.problem, em.model.initial.n_spatial
    loadings, coefficients, noise = estimate.plain
    largest = loadings[np.arange(k), np.abs(loadings[:k]).argmax(axis=1)]
    signs = np.where(largest < 0, -1, 1).astype(np.float32)
    estimate, factors, covariance = em.e_step(estimate._replace(parameters=estimate.plain))
    factors, covariance, whitening = em.projected(factors, covariance)
    mean, conditional = factors[:, :k].copy(), em.conditional(estimate.plain)
    estimate = estimate._replace(solutions=[])
    del factors
    rng, back = np.random.default_rng([schedule.seed, 0, 3]), conditional.turn.T @ whitening[:k, :k]
    errors, shifts = _factor_errors(
        em, estimate, conditional, back, schedule.seed, n_snapshots, execution
    )
    factor_variances = _pooled_variances(errors)
    errors -= errors.mean(axis=0)
    errors *= np.float32(np.sqrt(n_snapshots / (n_snapshots - 1)))
    errors += mean
    errors *= signs
    mean, spatial = mean * signs, loadings[:k] * signs[:, None]

    # G is integrated out, so it counts as noise; and only what the data tell of F informs Λ.
    n, p, masked = problem.n_observed, len(coefficients), problem.masked(mean)
    nonspatial = (loadings[k:] ** 2).sum(axis=0)
    residual, prior = noise + nonspatial, np.diag(model.priors.precision)
    information = cross(masked, masked) + np.diag(prior[p : p + k] + np.sqrt(n))
    loading_covariance = np.linalg.inv(information)
    coefficient_covariance = np.linalg.inv(problem.design_gram + np.diag(prior[:p]))
    coefficient_variances = np.outer(np.diag(coefficient_covariance), residual)
    turned = back @ loadings[:k]
    coefficient_variances[p - shifts.shape[1] :] += np.einsum("kaa,kg->ag", shifts, turned**2)
    # A gene that the factors were largely read from tells less about its own noise.
    leverage = np.sum(loadings * (covariance @ loadings), axis=0) / noise
    noise_shape = model.priors.noise_shape + n / 2 * np.clip(1 - leverage, 0.1, 1) ** 2
    sds = {
        "factors": np.sqrt(factor_variances),
        "loadings": np.sqrt(np.outer(np.diag(loading_covariance), residual)),
        "coefficients": np.sqrt(coefficient_variances),
        "noise_variance": noise / np.sqrt(noise_shape),
    }
    means = {
        "factors": mean,
        "loadings": spatial,
        "coefficients": coefficients,
        "noise_variance": noise,
        "spatial_variance": spatial**2 + residual / n,
        "nonspatial_variance": nonspatial,
    }

    def around(name: str, shape: tuple[int, ...], part: tuple, mixing: np.ndarray) -> np.ndarray:
        """Draw a part of an array, with this covariance's correlations along its first axis."""
        center, scales = means[name][part], np.sqrt(np.diag(mixing))
        root = np.linalg.cholesky(mixing / np.outer(scales, scales) + 1e-9 * np.eye(len(scales)))
        if name == "factors":
            return center + sds[name][part] * (rng.normal(size=shape + center.shape) @ root.T)
        return center + sds[name][part] * (root @ rng.normal(size=shape + center.shape))

    shape, genes = (schedule.n_chains, schedule.n_draws), model.traced_genes
    gamma = rng.gamma(noise_shape[genes], size=(*shape, len(genes))) / (noise_shape[genes] - 1)
    spread = covariance[:k, :k] * np.outer(signs, signs)
    traces = {
        "factors": around("factors", shape, (model.traced_locations,), spread),
        "loadings": around("loadings", shape, np.s_[:, genes], loading_covariance),
        "coefficients": around("coefficients", shape, np.s_[:, genes], coefficient_covariance),
        "noise_variance": noise[genes] / gamma,
    }
    traces["residual_variance"] = traces["noise_variance"] + nonspatial[genes]
    drawn = around("loadings", (n_snapshots,), np.s_[:, :], loading_covariance)
    snapshots = {"factors": errors, "loadings": drawn - drawn.mean(axis=0) + spatial}
    return Posterior(traces, means, sds, snapshots)


def _factor_errors(
    em: ExpectationMaximization,
    estimate: Estimate,
    conditional: Conditional,
    back: np.ndarray,
    seed: int,
    count: int,
    execution: Execution,
) -> tuple[np.ndarray, np.ndarray]:
    """Return draws of F's error, and the covariance of what covariates trade with F·turn.

    `back` takes the turned factors to the projected ones.
    """
    problem, at = em.model.problem, estimate.preconditioned_at
    shifts, response = em.confounding(at)
    model, seeds = em.model, [[seed, index] for index in range(count)]
    system = model.prior, conditional.precision, problem.observed, em.take_preconditioner(at)
    turned = Job(partial(_draw_error, *system), execution).map(seeds, label="Drawing")
    del system
    errors = np.empty((count, *turned[0].shape), np.float32)
    rng = np.random.default_rng([seed, 0, 1])
    spectrum, vectors = np.linalg.eigh(shifts)
    roots = vectors * np.sqrt(spectrum.clip(0))[:, None]
    for error in errors:
        drawn = turned.pop().astype(np.float32)
        shift = np.einsum("kab,kb->ak", roots, rng.normal(size=spectrum.shape)).astype(np.float32)
        for column, amount in zip(response, shift, strict=True):
            drawn = drawn - column * amount
        error[:] = problem.center(drawn @ back.astype(np.float32))
    return errors, shifts


def _draw_error(
    prior: FieldPrior,
    precision: np.ndarray,
    observed: np.ndarray,
    preconditioner: np.ndarray,
    seed: list[int],
) -> np.ndarray:
    nothing = np.zeros((len(observed), len(precision)), np.float32)
    rng = np.random.default_rng(seed)
    error = prior.draw(nothing, precision, observed, preconditioner, rng, None, _SOLVER_TOLERANCE)
    # All draws wait beside the solver's arrays, and its tolerance leaves them only two digits.
    return error.astype(np.float16)


def _pooled_variances(errors: np.ndarray) -> np.ndarray:
    """Estimate variances from a few draws of mean zero.

    A location that is uncertain in one factor is so in all, so each estimate is shrunk towards its
    location's mean by as much as its scatter is due to the few draws.
    """
    count, _, k = errors.shape
    variances = np.einsum("dik,dik->ik", errors, errors) / count
    typical = variances.mean(axis=0, dtype=np.float64).astype(np.float32)
    location = (variances / typical).mean(axis=1, keepdims=True)
    pooled = np.maximum(location * typical, 1e-30)
    scatter = np.mean((variances / pooled - 1) ** 2, dtype=np.float64)
    kept = max(0.0, 1 - 2 / count * (1 - 1 / k) / max(scatter, 1e-9))
    return pooled + np.float32(kept) * (variances - pooled)
