"""Variational EM: the sampler's steps, with expectations in place of draws."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._compute.sparse_low_rank import cross
from ..._runtime.checkpoints import Checkpoint
from ..._runtime.threads import progress_bar, run_tasks
from .model import Conditional, FactorModel

MOST_ITERATIONS = 200
_FAR = 1e9
#: EM ends once a step moves FΛ by less than this many of its posterior standard deviations.
_TOLERANCE = 0.03
#: The error left in each solve, in the same unit. It starts from the last solution.
_SOLVER_TOLERANCE = 1e-2
_MOMENTUM = 0.6
#: After this many steps, the loadings get a prior there, with this share of the locations' weight.
_FREE_STEPS, _ANCHOR_WEIGHT = 6, 0.15
#: F's posterior covariance is averaged over about this many locations, in up to so many draws.
_PROBED_LOCATIONS, _MOST_PROBES = 2000, 8


class Parameters(NamedTuple):
    """Posterior means. The spatial loadings come first."""

    loadings: np.ndarray
    coefficients: np.ndarray
    noise_variance: np.ndarray


class Estimate(NamedTuple):
    """Where EM stands after an E step."""

    parameters: Parameters
    #: The M step's last result, before momentum carried it on to `parameters`.
    plain: Parameters
    #: F's mean, then a draw of its error for each probe.
    solutions: list[np.ndarray]
    preconditioned_at: np.ndarray
    iterations: int
    #: How far the last step moved FΛ, in posterior standard deviations.
    change: float

    @property
    def converged(self) -> bool:
        """Whether further steps would change nothing that matters."""
        return self.change < _TOLERANCE


class Confounding(NamedTuple):
    """What the data cannot tell apart: a covariate's effect δ·Λ, and a part X·δ of F."""

    #: (n_factors, n_covariates, n_covariates): δ's covariance, beyond that of least squares.
    covariance: np.ndarray
    #: (n_covariates, n_locations, n_factors): by how much F's mean falls as δ grows.
    response: np.ndarray


@dataclass
class ExpectationMaximization:
    """The steps, and the preconditioner that they share."""

    model: FactorModel
    n_jobs: int | None
    _preconditioner: np.ndarray | None = None
    _preconditioned_at: np.ndarray | None = None

    def conditional(self, parameters: Parameters) -> Conditional:
        """Return the factors' variational conditional."""
        ridge = len(parameters.noise_variance) / self.model.problem.n_observed
        return self.model.conditional(parameters.loadings, parameters.noise_variance, ridge)

    def preconditioner(self, precisions: np.ndarray) -> np.ndarray:
        """Return the preconditioner for these precisions, which is kept until others are asked."""
        if self._preconditioner is None or precisions is not self._preconditioned_at:
            self._preconditioner = None  # it is large
            self._preconditioner = self.model.prior.preconditioner(
                self.model.problem.observed, precisions
            )
            self._preconditioned_at = precisions
        return self._preconditioner

    def take_preconditioner(self, precisions: np.ndarray) -> np.ndarray:
        """Return the preconditioner after the last step, and let go of it and of the probes."""
        preconditioner, self._preconditioner = self.preconditioner(precisions), None
        vars(self).pop("_probes", None)
        return preconditioner

    def confounding(self, precisions: np.ndarray) -> Confounding:
        """Estimate δ by generalised least squares, for each turned factor alone."""
        model, covariates = self.model, self.model.free_covariates
        precision, observed = np.diag(precisions), model.problem.observed
        preconditioner, scales = self.preconditioner(precisions), precisions.astype(np.float32)
        response = np.empty((covariates.shape[1], len(covariates), len(precisions)), np.float32)
        information = np.empty((len(precisions), len(response), len(response)))
        for index, column in enumerate(covariates.T):
            pull = np.outer(column, scales)
            response[index] = model.prior.draw(pull, precision, observed, preconditioner, None)
            information[:, index] = cross(pull - response[index] * scales, covariates)
        plain = precisions[:, None, None] * cross(covariates, covariates)
        spectrum, vectors = np.linalg.eigh(np.linalg.inv(information) - np.linalg.inv(plain))
        return Confounding((vectors * spectrum.clip(0)[:, None]) @ vectors.mT, response)

    @cached_property
    def _step_to_gls(self) -> np.ndarray:
        """δ's covariance at the start, as a step size; it does not move the fixed point."""
        loadings, _, noise, *_ = self.model.initial
        conditional = self.conditional(Parameters(loadings, np.empty(0), noise))
        turned = self.confounding(conditional.diagonal).covariance
        return np.einsum("kj,jab->kab", conditional.turn**2, turned) / 2

    @cached_property
    def _probes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Perturbations of the data and of the prior. Fixed ones keep EM's steps smooth."""
        model, problem, rng = self.model, self.model.problem, np.random.default_rng(0)
        count = min(-(-_PROBED_LOCATIONS // problem.n_observed), _MOST_PROBES)
        shape = len(problem.observed), model.initial.n_spatial
        pairs = (rng.standard_normal((2, *shape), np.float32) for _ in range(count))
        return [
            (problem.masked(data).copy(), model.prior.root_times(prior)) for data, prior in pairs
        ]

    def e_step(self, before: Estimate) -> tuple[Estimate, np.ndarray, np.ndarray]:
        """Return the estimate, all factors' means, and their covariance at the average location."""
        model, problem, k = self.model, self.model.problem, self.model.initial.n_spatial
        conditional, at = self.conditional(before.parameters), before.preconditioned_at
        at = conditional.diagonal if conditional.outdates(at) else at
        preconditioner, turn = self.preconditioner(at), conditional.turn.astype(np.float32)
        factors = problem.residuals_times(before.parameters.coefficients, conditional.readers)

        spectrum, vectors = np.linalg.eigh(conditional.precision)
        vectors = conditional.turn @ vectors
        root = ((vectors * np.sqrt(spectrum.clip(0))) @ vectors.T).astype(np.float32)
        pulls = [factors[:, :k], *((data @ root + prior) @ turn for data, prior in self._probes)]

        def solve(index: int) -> np.ndarray:
            turned = model.prior.draw(
                pulls[index],
                conditional.precision,
                problem.observed,
                preconditioner,
                None,
                before.solutions[index] @ turn,
                _SOLVER_TOLERANCE,
            )
            return turned @ turn.T

        solutions = run_tasks(solve, range(len(before.solutions)), n_jobs=self.n_jobs)
        factors[:, :k] = solutions[0]
        factors[:, k:] -= problem.masked(solutions[0]) @ conditional.carried.T.astype(np.float32)
        errors = [problem.masked(problem.center(error.copy())) for error in solutions[1:]]
        spatial = np.mean([cross(error, error) for error in errors], axis=0) / problem.n_observed
        onto_all = np.vstack([np.eye(k), -conditional.carried])
        covariance = onto_all @ spatial @ onto_all.T
        covariance[k:, k:] += conditional.covariance
        return before._replace(solutions=solutions, preconditioned_at=at), factors, covariance

    def projected(
        self, factors: np.ndarray, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Centre and whiten, as the sampler does each draw. The whitening is returned last."""
        problem = self.model.problem
        masked = problem.masked(problem.center(factors))
        whitening = self.model.whitening(cross(masked, masked) / problem.n_observed + covariance)
        return (
            factors @ whitening.astype(np.float32),
            whitening.T @ covariance @ whitening,
            whitening,
        )

    def m_step(self, factors: np.ndarray, covariance: np.ndarray) -> Parameters:
        """Project the factors as the sampler does, and regress the genes on them."""
        model, problem, k = self.model, self.model.problem, self.model.initial.n_spatial
        if (covariates := model.free_covariates).size:
            # EM alone would take hundreds of steps to move a smooth covariate's effect out of F.
            gradient = cross(model.prior.precision_times(factors[:, :k]), covariates)
            shift = np.einsum("kab,kb->ak", self._step_to_gls, gradient)
            factors[:, :k] -= covariates @ shift.astype(np.float32)
        regression = model.regression(*self.projected(factors, covariance)[:2])
        stacked, p = regression.root.T @ regression.whitened, len(problem.design_gram)
        return Parameters(stacked[p:], stacked[:p], regression.noise_scale / regression.noise_shape)

    def run(self, anchor: bool, checkpoint: Checkpoint | None = None) -> Estimate:
        """Iterate from the start, or from where the checkpoint stands. No seed has a part in it."""
        saved = checkpoint.begin() if checkpoint else {}
        with progress_bar(MOST_ITERATIONS, "Fitting factors") as bar:
            estimate = self._start()
            for _ in range(_FREE_STEPS if anchor else 0):
                estimate = self._step(estimate)._replace(change=_FAR)
                bar.update()
            if anchor:
                self._anchor_at(estimate.plain.loadings)
                estimate = estimate._replace(parameters=estimate.plain)
            estimate = _restored(saved["estimate"]) if saved else estimate
            while not estimate.converged and estimate.iterations < MOST_ITERATIONS:
                estimate = self._step(estimate)
                bar.update(estimate.iterations - bar.n)
                if checkpoint:
                    saved["estimate"] = estimate
                    checkpoint.save(if_due=not estimate.converged)
        return estimate

    def _anchor_at(self, loadings: np.ndarray) -> None:
        """Centre the loadings' prior on a step of EM. The paper's prior is flat.

        Left alone, the faintest factors creep for hundreds of steps from smooth patterns to clumps
        of one cell type. That finds worse domains, and no chain of ordinary length crosses it.
        """
        priors, count = self.model.priors, len(loadings)
        mean, precision = priors.mean.copy(), priors.precision.copy()
        mean[-count:] = loadings
        # Each gene's noisy loadings push the factors too, which counts where genes are many.
        weight = _ANCHOR_WEIGHT * (self.model.problem.n_observed + loadings.shape[1])
        precision[-count:, -count:] = weight * np.eye(count)
        self.model = replace(self.model, priors=priors._replace(mean=mean, precision=precision))

    def _start(self) -> Estimate:
        problem, (loadings, k, noise, *_) = self.model.problem, self.model.initial
        parameters = Parameters(loadings, problem.least_squares[0], noise)
        zeros = [np.zeros((len(problem.observed), k), np.float32)] * (1 + len(self._probes))
        return Estimate(parameters, parameters, zeros, np.zeros(k), 0, _FAR)

    def _step(self, before: Estimate) -> Estimate:
        problem, k = self.model.problem, self.model.initial.n_spatial
        estimate, factors, covariance = self.e_step(before)
        plain = self.m_step(factors, covariance)
        momentum = _MOMENTUM * (before.iterations >= 2)
        parameters = plain._replace(
            loadings=plain.loadings + momentum * (plain.loadings - before.plain.loadings)
        )
        # FΛ is about the projection of the data onto these loadings.
        scales = np.sqrt(problem.least_squares[1])
        old, new = before.plain.loadings[:k] / scales, plain.loadings[:k] / scales
        left, _, right = np.linalg.svd(new @ old.T)
        moved = np.sum((new - left @ right @ old) ** 2)
        # The floor serves pure noise, whose loadings shrink towards zero at a constant rate.
        floor = 0.01 * new.size / problem.n_observed
        change = np.sqrt(moved / max(np.sum(new * (covariance[:k, :k] @ new)), floor))
        return estimate._replace(
            parameters=parameters, plain=plain, iterations=before.iterations + 1, change=change
        )


def _restored(stored: list) -> Estimate:
    parameters, plain, *rest = stored
    return Estimate(Parameters(*parameters), Parameters(*plain), *rest)
