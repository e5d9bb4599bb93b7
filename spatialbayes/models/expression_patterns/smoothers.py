"""Standardised genes under a Gaussian process: exactly when pooled, and otherwise by Vecchia."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._runtime.threads import run_tasks
from ...vecchia import Kernel
from ...vecchia.geometry.binning import Groups
from ...vecchia.latent.data import LatentFieldData
from ...vecchia.latent.solver import FieldPrior

#: The posterior's trace is the log determinant's slope, taken over this ratio of precisions.
_STEP = 1.05


class Smoothed(NamedTuple):
    """Each pattern's Gaussian posterior, as far as the ELBO needs it."""

    means: np.ndarray
    #: E‖μ‖² over the locations with data, and log|I + precision·K|.
    second_moments: np.ndarray
    log_determinants: np.ndarray
    #: (n_genes, n_patterns): the genes' inner products with the means.
    products: np.ndarray


@dataclass(frozen=True)
class Spectral:
    """The genes in the kernel's eigenvectors."""

    rotated: np.ndarray
    spectrum: np.ndarray

    @property
    def n_observed(self) -> int:
        """The number of locations."""
        return len(self.rotated)

    def smooth(self, weights: np.ndarray, precisions: np.ndarray) -> Smoothed:
        """Condition each pattern on the information Y·weights."""
        scaled = np.outer(self.spectrum, precisions)
        variances = self.spectrum[:, None] / (1 + scaled)
        means = variances * (self.rotated @ weights)
        second = np.sum(means**2 + variances, axis=0)
        return Smoothed(means, second, np.log1p(scaled).sum(axis=0), self.rotated.T @ means)


def pooled_genes(problem: LatentFieldData, groups: Groups) -> np.ndarray:
    """Return the groups' mean residuals, standardised again."""
    placed = np.flatnonzero(problem.observed)
    entries = groups.averaging.tocoo()
    averaging = sparse.csr_array(
        (entries.data.astype(np.float32), (entries.row, placed[entries.col])),
        shape=(len(groups.centers), len(problem.observed)),
    )
    values = problem.responses.combined(averaging)
    values -= (averaging @ problem.design) @ problem.least_squares[0]
    return values / np.sqrt(np.mean(values**2, axis=0) + 1e-300)


def spectral_space(values: np.ndarray, groups: Groups, kernel: Kernel) -> Spectral:
    """Decompose the kernel in each section."""
    parts = [np.linalg.eigh(kernel(groups.centers[rows])) for rows in groups.sections]
    rotated = [part[1].T @ values[rows] for part, rows in zip(parts, groups.sections, strict=True)]
    return Spectral(np.vstack(rotated), np.concatenate([part[0] for part in parts]).clip(0))


@dataclass(frozen=True)
class Sparse:
    """The genes as they are stored, and a Vecchia prior for each pattern."""

    problem: LatentFieldData
    prior: FieldPrior
    n_jobs: int | None = 1

    @property
    def n_observed(self) -> int:
        """The number of locations with data."""
        return self.problem.n_observed

    def smooth(self, weights: np.ndarray, precisions: np.ndarray) -> Smoothed:
        """Condition each pattern on the information Y·weights."""
        problem, count = self.problem, len(precisions)
        coefficients, variances = problem.least_squares
        sds = np.sqrt(variances)[:, None]

        def factorize(step: float) -> tuple[np.ndarray, np.ndarray]:
            # The incomplete Cholesky factor gives the determinant as well.
            factors = self.prior.preconditioner(problem.observed, step * precisions)
            shrinkage = factors[:, -1, :count] * self.prior.weights[:, -1, :count].astype(float)
            return factors, -2 * np.log(shrinkage).sum(axis=0)

        both = run_tasks(factorize, (1 / _STEP, _STEP), n_jobs=self.n_jobs)
        factors, determinants = both[1][0], [pair[1] for pair in both]
        information = problem.residuals_times(coefficients, weights / sds)
        means = self.prior.draw(information, np.diag(precisions), problem.observed, factors, None)
        observed_means = means * problem.observed[:, None]
        products = problem.responses.transposed_times(observed_means)
        products -= coefficients.T @ problem.design_times(observed_means)
        traces = (determinants[1] - determinants[0]) / (precisions * (_STEP - 1 / _STEP))
        second = np.sum(observed_means**2, axis=0, dtype=np.float64) + np.maximum(traces, 0)
        return Smoothed(means, second, np.mean(determinants, axis=0), products / sds)
