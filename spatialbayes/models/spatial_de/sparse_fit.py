"""Test rarely detected genes from their entries alone, and fit them only where it can matter."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._compute.blocks import gene_blocks
from ..._runtime.threads import run_tasks
from ..._stats.normalization.sparse_residuals import SparseResiduals
from .fit import GeneResults, SpatialDE
from .profile import Fit, maximize
from .score import log_pvalues
from .sparse_score import SparseScoreTest, sparse_score_test

#: The likelihood is maximised for genes with a p-value below this.
FITTED_BELOW = 0.05
#: A length scale below this many spacings is costly. It is skipped if the score, at scales up to
#: this multiple of it, promises less than this share of the best log likelihood ratio so far.
_COSTLY_SPACINGS, _NEARBY, _PROMISING = 7.9, 1.5, 0.8


class _Scores(NamedTuple):
    """zᵀAz, tr A² and tr A³ of the centred kernel, of shape (tested scales, genes)."""

    statistic: np.ndarray
    squares: np.ndarray
    triangles: np.ndarray


@dataclass(frozen=True)
class SparseSpatialDE:
    """A model, prepared for sparse residuals."""

    model: SpatialDE
    sections: list[SparseScoreTest]

    def analyze(self, residuals: list[SparseResiduals], *, fit: bool = True) -> GeneResults:
        """Test genes, given their residuals in each section."""
        n_genes = len(residuals[0].coefficients)
        cumulants, scores = np.zeros((2, 3, len(self.model.tested_scales), n_genes))
        varies, by_section = np.zeros(n_genes, bool), []
        for section, part in zip(self.sections, residuals, strict=True):
            varying, kernel = part.power_sums[2] > 0, section.test.invariants
            moments = section.test.moments(
                part.entries.n_rows,
                *section.statistics(part),
                part.power_sums,
            )
            cumulants += moments
            by_section.append(moments)
            scores += moments[0], kernel.squares * varying, kernel.triangles * varying
            varies |= varying
        log_pvalue = log_pvalues(cumulants)
        if not fit:
            return GeneResults(varies, log_pvalue, *np.full((4, n_genes), np.nan))
        estimates = np.array(self._from_scores(_Scores(*scores)))
        # A grid that was asked for is searched in full.
        is_fitted = (log_pvalue < np.log(FITTED_BELOW)) | (not self.model.interpolate)
        if len(genes := np.flatnonzero(varies & is_fitted)):
            ratios = self._log_ratios(residuals, genes, _Scores(*scores[:, :, genes]))
            estimates[:, genes] = self.model.best_fit(ratios)
        return GeneResults(varies, log_pvalue, *Fit(*estimates), by_section)

    def _from_scores(self, scores: _Scores) -> Fit:
        """Estimate the fit as if the kernel's eigenvalues were equal, which suits weak signals."""
        squares = np.maximum(scores.squares, 1e-30)
        eigenvalue = np.maximum(scores.triangles / squares, 1e-6)
        signal = np.maximum(scores.statistic, 0) / squares
        excess = signal * eigenvalue
        llr = squares / eigenvalue**2 * (excess - np.log1p(excess)) / 2
        best, grid = (llr.argmax(axis=0), np.arange(llr.shape[1])), self.model.length_scales
        scale = np.clip(self.model.tested_scales[best[0]], grid.min(), grid.max())
        order = np.argsort(grid)
        gower = np.interp(scale, grid[order], self.model.gowers[order])
        error = gower * np.sqrt(2 / squares[best]) * (1 + excess[best])
        return Fit(llr[best], np.minimum(gower * signal[best], 1), np.minimum(error, 1), scale)

    def _log_ratios(
        self, residuals: list[SparseResiduals], genes: np.ndarray, scores: _Scores
    ) -> np.ndarray:
        """Go from long length scales to short ones, for as long as a gene may gain by it."""
        model, grid = self.model, self.model.length_scales
        promised = np.maximum(scores.statistic, 0) ** 2 / np.maximum(4 * scores.squares, 1e-30)
        ratios = np.zeros((len(model.log_signals), len(grid), len(genes)))
        best, known = np.zeros(len(genes)), len(grid)
        for index in reversed(range(len(grid))):
            wanted = np.ones(len(genes), bool)
            if model.interpolate and grid[index] < _COSTLY_SPACINGS * grid[0]:
                peaks = maximize(ratios[:, index + 1 : known].reshape(len(ratios), -1))[0]
                peaks, known = np.vstack([peaks.reshape(-1, len(genes)), best]), index + 1
                last, best = peaks[0], peaks.max(axis=0)
                ceiling = promised[model.tested_scales < _NEARBY * grid[index]].max(0, initial=0)
                wanted = (last >= best) | (ceiling >= _PROMISING * best)
            wanted = np.flatnonzero(wanted)
            for prepared, section, part in zip(
                model.sections, self.sections, residuals, strict=True
            ):
                scale, n = prepared.fits[index], part.entries.n_rows
                assert scale.depth is not None
                present = wanted[part.power_sums[2, genes[wanted]] > 0]
                for span in gene_blocks(prepared.pyramid.levels[scale.depth].size, len(present)):
                    sums = section.sums(part, scale.depth, genes[present[span]])
                    section_ratios = scale.log_ratios(sums, np.full(sums.shape[1], float(n)), n)
                    ratios[:, index, present[span]] += section_ratios[:, : span.stop - span.start]
        return ratios


def sparse_model(model: SpatialDE, bases: list[np.ndarray], n_jobs: int | None) -> SparseSpatialDE:
    """Prepare a model without covariates, given the basis of each section's zeros."""

    def prepare(index: int) -> SparseScoreTest:
        section = model.sections[index]
        assert section.test is not None
        return sparse_score_test(section.test, section.pyramid, bases[index], n_jobs)

    return SparseSpatialDE(model, run_tasks(prepare, range(len(bases)), n_jobs=n_jobs))
