"""From data and settings to a posterior."""

from dataclasses import dataclass, fields, replace
from typing import Literal

import numpy as np

from ..._runtime.jobs import Execution
from ..._stats.mcmc import Posterior, Schedule, run_chains
from ...vecchia import Kernel
from ...vecchia.geometry.coordinates import extent
from ...vecchia.latent.data import LatentFieldData
from ...vecchia.latent.solver import SolverError, field_prior
from .autocorrelation import find_autocorrelated_start
from .em import ExpectationMaximization
from .initialize import Start, find_start
from .model import FactorModel
from .ranges import fit_ranges
from .sampler import FactorSampler, SymmetricSampler
from .sections import SectionMeans, move_into_factors, split_intercepts
from .settings import Settings, build_priors
from .variational import variational_posterior

Method = Literal["variational", "mcmc"]
_TRACED_LOCATIONS, _TRACED_GENES = 40, 30
#: Draws of all the factors fill about this many values, within these numbers of draws.
_SNAPSHOT_VALUES, _SNAPSHOTS = 2 * 10**7, (16, 50)


@dataclass(frozen=True)
class FactorFit:
    """The posterior, and what was chosen on the way."""

    posterior: Posterior
    ranges: np.ndarray
    n_nonspatial: int
    traced_locations: np.ndarray
    traced_genes: np.ndarray
    #: Positions in those two, at which FΛ is traced.
    traced_pairs: tuple[np.ndarray, np.ndarray]
    #: The steps of EM, and whether they sufficed; None after chains.
    em: tuple[int, bool] | None
    sections: SectionMeans | None


def choose_start(problem: LatentFieldData, settings: Settings) -> Start:
    """Choose the numbers of factors that the settings leave open, and first loadings."""
    n_factors = settings.n_factors
    if settings.ranges is not None and len(settings.ranges) > 1:
        n_factors = len(settings.ranges)
    if (wanted := (n_factors or 1) + (settings.n_nonspatial or 0)) > problem.most_factors:
        raise ValueError(
            f"{len(problem.responses.squares)} genes at {problem.n_observed} locations allow at "
            f"most {problem.most_factors} factors, not {wanted}. Lower `n_factors` and "
            "`n_nonspatial`, or give more genes or locations."
        )
    find = find_start if settings.as_published else find_autocorrelated_start
    # What the data decide should not depend on the seed.
    return find(problem, n_factors, settings.n_nonspatial, np.random.default_rng(0))


def build_model(
    problem: LatentFieldData, settings: Settings, start: Start, seed: int, n_jobs: int | None
) -> FactorModel:
    """Choose the ranges, if the settings leave them open, and factor the priors."""
    ranges = settings.ranges
    if ranges is None:
        spacing, diameter = extent(problem.coords, problem.sections)
        ranges = fit_ranges(problem, start.scores, min(2 * spacing, diameter / 2), diameter, n_jobs)
        # QR favours the smoothest factor first, so start that way.
        order = np.argsort(-ranges, kind="stable")
        ranges, rows = ranges[order], np.r_[order, len(order) : len(start.loadings)]
        start = start._replace(loadings=start.loadings[rows])
    ranges = np.broadcast_to(ranges, start.n_spatial).astype(np.float64)
    kernels = [Kernel("exponential", float(length)) for length in ranges]
    n = len(problem.observed)
    strength = np.abs(start.loadings[: start.n_spatial]) / np.sqrt(problem.least_squares[1])
    ranks = np.argsort(np.argsort(-strength, axis=1), axis=1).min(axis=0)
    return FactorModel(
        problem,
        field_prior(problem.coords, problem.neighbors, kernels, n_jobs),
        ranges,
        build_priors(problem, settings, start),
        start,
        np.sort(np.random.default_rng(seed).choice(n, min(n, _TRACED_LOCATIONS), replace=False)),
        np.sort(np.argsort(ranks, kind="stable")[:_TRACED_GENES]),
    )


def build_sampler(model: FactorModel, settings: Settings, n_jobs: int | None) -> FactorSampler:
    """Return the paper's sampler, or the default one at the EM fit."""
    kind = FactorSampler
    if not settings.as_published:
        em = ExpectationMaximization(model, n_jobs)
        fitted = em.run(settings.anchored).plain
        start = model.initial._replace(
            loadings=fitted.loadings, noise_variance=fitted.noise_variance
        )
        kind, model = SymmetricSampler, replace(em.model, initial=start)
    parts = {field.name: getattr(model, field.name) for field in fields(model)}
    return kind(**parts, project=settings.project, rotate=settings.rotate)


def fit_factors(
    model: FactorModel,
    settings: Settings,
    method: Method,
    schedule: Schedule,
    batch_scales: np.ndarray | None,
    execution: Execution,
) -> FactorFit:
    """Run EM or the chains.

    Given the relative size of each gene's batch effects, F keeps how the sections differ in tissue.
    """
    problem, k, steps, sections = model.problem, len(model.ranges), None, None
    n_snapshots = int(np.clip(_SNAPSHOT_VALUES / (len(problem.observed) * k), *_SNAPSHOTS))
    try:
        if method == "mcmc":
            sampler = build_sampler(model, settings, execution.n_jobs)
            posterior = run_chains(sampler, schedule, n_snapshots=n_snapshots, execution=execution)
        else:
            em = ExpectationMaximization(model, execution.n_jobs)
            estimate = em.run(settings.anchored, execution.checkpoint)
            posterior = variational_posterior(em, estimate, schedule, n_snapshots, execution)
            steps = estimate.iterations, bool(estimate.converged)
    except (SolverError, np.linalg.LinAlgError) as error:
        raise RuntimeError(
            f"The factors could not be fitted: {error}. The model probably has more factors, or "
            "longer ranges, than the data support. Lower `n_factors`, or leave `ranges` unset."
        ) from error
    # Traced before the sections' independent draws are added, which would flatter the chains.
    traces, (locations, genes) = posterior.traces, model.traced_pairs
    traces["expression"] = np.einsum(
        "cdpk,cdkp->cdp", traces["factors"][:, :, locations], traces["loadings"][..., genes]
    )
    traced = model.traced_locations, model.traced_genes
    if batch_scales is not None:
        sections = split_intercepts(problem, posterior, batch_scales)
        rng = np.random.default_rng([schedule.seed, 0, 2])
        move_into_factors(problem, posterior, sections, traced, rng)
    n_nonspatial = len(model.initial.loadings) - k
    return FactorFit(
        posterior, model.ranges, n_nonspatial, *traced, model.traced_pairs, steps, sections
    )
