"""What the user may choose about the model, and the priors that follow from it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._runtime.checks import check_count
from ...vecchia.latent.data import LatentFieldData
from .initialize import Start


class MatrixNormal(NamedTuple):
    """A prior mean, and the covariance among rows in units of a gene's noise variance."""

    mean: np.ndarray
    covariance: np.ndarray


@dataclass(frozen=True)
class Settings:
    """The model. None means "from the data" for sizes and ranges, and "flat" for priors."""

    n_factors: int | None
    n_nonspatial: int | None
    ranges: np.ndarray | None
    project: bool
    rotate: bool
    coefficient_prior: MatrixNormal | None
    loading_prior: MatrixNormal | None
    #: The inverse gamma's shape and scale; by default 2, and half of each gene's variance.
    noise_prior: tuple[float, float] | None
    #: Whether to project by QR, as the paper does, from `find_start` and not from the EM fit.
    as_published: bool = True

    @property
    def anchored(self) -> bool:
        """Whether the loadings get their prior from the first steps of EM."""
        return self.project and not self.as_published and self.loading_prior is None

    def __post_init__(self) -> None:
        if self.n_factors is not None:
            check_count("n_factors", self.n_factors)
        if self.n_nonspatial is not None:
            check_count("n_nonspatial", self.n_nonspatial, 0)
        if self.ranges is not None:
            fits = len(self.ranges) == 1 or self.n_factors in (None, len(self.ranges))
            if not (
                fits and len(self.ranges) and (np.isfinite(self.ranges) & (self.ranges > 0)).all()
            ):
                raise ValueError(
                    f"`ranges` must be one positive length, or one for each factor, "
                    f"not {self.ranges}."
                )
        prior = self.noise_prior
        if prior is not None and not (
            np.shape(prior) == (2,) and 0 < min(prior) <= max(prior) < np.inf
        ):
            raise ValueError(f"`noise_prior` must be a positive shape and scale, not {prior!r}.")


class Priors(NamedTuple):
    """A matrix-normal prior on coefficients and loadings, stacked, and an inverse gamma on noise.

    A row of zeros in `precision` is a flat prior.
    `mean` is (n_terms + n_factors, n_genes), and `precision` is square, among those rows.
    """

    mean: np.ndarray
    precision: np.ndarray
    noise_shape: float
    noise_scale: np.ndarray


def build_priors(problem: LatentFieldData, settings: Settings, start: Start) -> Priors:
    """Fill in the priors, once the numbers of factors are known."""
    (p, q), k = problem.design_responses.shape, start.n_spatial
    parts = [
        _prior_block("coefficient_prior", settings.coefficient_prior, p, q),
        _prior_block("loading_prior", settings.loading_prior, k, q),
        _prior_block("", None, len(start.loadings) - k, q),
    ]
    means, precisions = zip(*parts, strict=True)
    shape, scale = settings.noise_prior or (2.0, problem.least_squares[1] / 2)
    return Priors(np.vstack(means), block_diag(*precisions), shape, np.asarray(scale))


def _prior_block(
    name: str, prior: MatrixNormal | None, rows: int, q: int
) -> tuple[np.ndarray, np.ndarray]:
    if prior is None:
        return np.zeros((rows, q)), np.zeros((rows, rows))
    try:
        covariance = (
            prior.covariance if prior.covariance.ndim == 2 else prior.covariance * np.eye(rows)
        )
        root = np.linalg.inv(np.linalg.cholesky(covariance.reshape(rows, rows)))
        return np.broadcast_to(prior.mean, (rows, q)), root.T @ root
    except ValueError as error:
        raise ValueError(
            f"`{name}` needs a mean that fits {rows} × {q}, and a positive variance or a positive "
            f"definite {rows} × {rows} covariance."
        ) from error
