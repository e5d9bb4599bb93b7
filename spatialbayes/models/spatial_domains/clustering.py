"""One clustering of one version of the embedding."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .mixture import Fit, Mixture
from .tissue import Tissue

#: Squared lengths beyond this multiple of the mean are compressed.
_LONG = 3.0
#: Added to the covariance, as a share of the mean variance, so that faint factors do not rule.
_RIDGE, _PLAIN_RIDGE = 0.1, 1e-4
#: In fewer dimensions, the mean variance is nearly all of it.
_FEWEST_DIMENSIONS = 3
#: A section's domains tell its shift as well as this many independent locations would.
_SHIFT_EVIDENCE = 8.0
_SHIFT_ROUNDS, _STEPS_PER_ROUND = 8, 5


class Settings(NamedTuple):
    """The mixture. A `coupling` of zero ignores space."""

    coupling: float
    shared_covariance: bool
    smooth: bool
    #: Whether to shorten extreme vectors, which would claim domains of their own.
    compress: bool
    section_shifts: bool
    #: Whether many clusterings are averaged, or the one best plain mixture is kept.
    ensemble: bool


class Shifted(NamedTuple):
    """A fit, and the shift that it takes from each section code's embedding."""

    fit: Fit
    shifts: np.ndarray


@dataclass(frozen=True)
class Clustering:
    """The mixture on one tissue, or on a sample of it."""

    tissue: Tissue
    settings: Settings
    n_codes: int

    @cached_property
    def _potts(self) -> sparse.csr_array:
        if not self.settings.coupling:
            return sparse.csr_array((len(self.tissue),) * 2, dtype=np.float32)
        return np.float32(self.settings.coupling) * self.tissue.neighbors

    @property
    def no_shifts(self) -> np.ndarray:
        """A shift of zero for each section."""
        return np.zeros((self.n_codes, self.tissue.embedding.shape[1]), np.float32)

    def thinned(self, most: int) -> "Clustering":
        """Return the same model on at most this many locations."""
        tissue = self.tissue.thinned(most)
        return self if tissue is self.tissue else Clustering(tissue, self.settings, self.n_codes)

    def mixture(self, n_domains: int) -> Mixture:
        """Return the model with this many domains."""
        dimensions = max(self.tissue.embedding.shape[1], _FEWEST_DIMENSIONS)
        ridge = _RIDGE / dimensions if self.settings.ensemble else _PLAIN_RIDGE
        return Mixture(n_domains, self._potts, self.settings.shared_covariance, ridge)

    def drawn(self, draw: int | None) -> np.ndarray:
        """Return a posterior draw of the embedding, or for None its mean."""
        embedding, errors = self.tissue.embedding, self.tissue.errors
        return embedding if draw is None or not errors else embedding + errors[draw % len(errors)]

    def features(self, embedding: np.ndarray, shifts: np.ndarray | None = None) -> np.ndarray:
        """Shift and compress an embedding."""
        if shifts is not None and shifts.any():
            embedding = embedding - shifts[self.tissue.codes]
        if not self.settings.compress:
            return embedding
        return embedding / np.sqrt(1 + np.einsum("id,id->i", embedding, embedding) / _LONG)[:, None]

    def finish(self, embedding: np.ndarray, start: Shifted, iterations: int) -> Shifted:
        """Run EM on from components that may come from a sample."""
        mixture = self.mixture(len(start.fit.components.shares))
        features, memberships = self.features(embedding, start.shifts), start.fit.memberships
        if len(memberships) != len(features):
            memberships = mixture.assign(features, start.fit.components, 1)
        return Shifted(mixture.run_em(features, memberships, iterations), start.shifts)

    def with_shifts(self, embedding: np.ndarray, fit: Fit) -> Shifted:
        """Alternate between the sections' shifts and EM, if shifts are wanted and help."""
        best, mixture = Shifted(fit, self.no_shifts), self.mixture(len(fit.components.shares))
        if len(self.tissue.sections) == 1 or not self.settings.section_shifts:
            return best
        for _ in range(_SHIFT_ROUNDS):
            shifts = self._shifts(embedding, fit)
            fit = mixture.run_em(
                self.features(embedding, shifts), fit.memberships, _STEPS_PER_ROUND
            )
        return Shifted(fit, shifts) if fit.score > best.fit.score else best

    def _shifts(self, embedding: np.ndarray, fit: Fit) -> np.ndarray:
        """Fit embedding ≈ domain mean + section shift, by ridge regression in each dimension."""
        tissue, memberships = self.tissue, fit.memberships
        counts, sums = np.zeros((self.n_codes, memberships.shape[1])), self.no_shifts.astype(float)
        for section in tissue.sections:
            code = tissue.codes[section.start]
            counts[code] = memberships[section].sum(axis=0)
            sums[code] = embedding[section].sum(axis=0)
        shares, sizes = counts / (counts.sum(axis=0) + 1e-9), counts.sum(axis=1)
        # Even a free shift needs a ridge, to be centred and for a section that shares no domain.
        ridges = np.full(sums.shape, 0.01)
        if tissue.shift_sds is not None:
            within = np.einsum("kdd->kd", fit.components.covariances).mean(axis=0)
            ridges += within / (_SHIFT_EVIDENCE * tissue.shift_sds**2 + 1e-12)
        diagonals = (sizes[:, None] * (1 + ridges) + 1).T[:, None] * np.eye(self.n_codes)
        targets = sums - shares @ (memberships.T @ embedding)
        shifts = np.linalg.solve(diagonals - shares @ counts.T, targets.T[..., None])
        return shifts[..., 0].T.astype(np.float32)
