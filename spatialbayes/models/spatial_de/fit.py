"""Prepare a tissue once, then test and fit any block of genes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..._compute import simd
from ..._compute.blocks import as_block, summarize
from ..._compute.jit import compiled
from ..._compute.simd import LANES
from ..._runtime.threads import run_tasks
from ..._stats.pvalues import log_gamma_tail
from .likelihood import ScaleFit, automatic_scales, exact_fits, multiscale_fits, published_scales
from .multiresolution import Pyramid, build_pyramid
from .profile import Fit, best_fit, log_signal_grid
from .score import ScoreTest, build_score_test, log_pvalues, tested_scales


class Section(NamedTuple):
    """One section, with its locations along a space-filling curve."""

    #: Its rows in a block.
    rows: slice
    #: (n_locations, n_dimensions).
    coords: np.ndarray
    #: Orthonormal (n_locations, n_columns), within which the mean and the noise variance may vary.
    basis: np.ndarray
    noise_basis: np.ndarray


@dataclass(frozen=True)
class GeneResults:
    """Arrays of shape (n_genes,); those of the fit are NaN if none was made."""

    #: Whether anything was left to test once the design was removed.
    varies: np.ndarray
    log_pvalue: np.ndarray
    llr: np.ndarray
    fsv: np.ndarray
    fsv_se: np.ndarray
    length_scale: np.ndarray
    #: Each section's cumulants of the score, which add up to those of any set of sections.
    cumulants: Sequence[np.ndarray] = ()

    @property
    def estimates(self) -> np.ndarray:
        """The p-value and the fit, in order: (5, n_genes)."""
        return np.array([self.log_pvalue, self.llr, self.fsv, self.fsv_se, self.length_scale])

    def by_replicate(self, owners: np.ndarray) -> np.ndarray:
        """Return (n_replicates, n_genes) log p-values, NaN where a gene does not vary."""
        sums = np.tensordot(np.equal.outer(np.unique(owners), owners), self.cumulants, 1)
        return np.array([np.where(part[1].any(axis=0), log_pvalues(part), np.nan) for part in sums])


class _Prepared(NamedTuple):
    rows: slice
    basis: np.ndarray
    pyramid: Pyramid
    test: ScoreTest | None
    fits: list[ScaleFit]


@dataclass(frozen=True)
class SpatialDE:
    """All that genes share. Sections share a gene's length scale and FSV, and nothing else."""

    sections: list[_Prepared]
    length_scales: np.ndarray
    log_signals: np.ndarray
    interpolate: bool
    tested_scales: np.ndarray

    @property
    def gowers(self) -> np.ndarray:
        """The variance of each fitted kernel over the tissue."""
        return np.average(
            [[scale.gower for scale in section.fits] for section in self.sections],
            weights=[len(section.basis) - 1 for section in self.sections],
            axis=0,
        )

    def best_fit(self, ratios: np.ndarray) -> Fit:
        """Maximise log likelihood ratios of shape (τ, length scales, genes)."""
        return best_fit(
            ratios, self.log_signals, self.length_scales, self.gowers, interpolate=self.interpolate
        )

    def analyze(
        self,
        block: np.ndarray,
        *,
        fit: bool = True,
        variances: np.ndarray | None = None,
        shifted: np.ndarray | None = None,
    ) -> GeneResults:
        """Test a block, (n_locations, n_genes), which is overwritten by its standardised residuals.

        `variances` are those of the block's entries under the null, if they are known to differ.
        `shifted`, which is overwritten too, is the block as a nuisance parameter would leave it
        that is one standard error off. What that does to the statistic adds to its variance.
        """
        width, scored = block.shape[1], self.sections[0].test is not None
        fit = fit or not scored
        varies, cumulants = np.zeros(width, bool), np.zeros((3, 1, width))
        ratios = np.zeros((len(self.log_signals), len(self.length_scales), width * fit))
        errors, by_section = np.zeros((1, width)), []
        for rows, basis, pyramid, test, fits in self.sections:
            values = block[rows]
            squares = _standardize(values, basis)
            varying = squares > 0
            varies |= varying
            single = values if values.dtype == np.float32 else as_block(values, np.float32)
            sums = pyramid.sums(single)
            if test is not None:
                section_cumulants = test.cumulants(single, sums)
                if variances is not None:
                    section_cumulants *= test.clustering_factors(variances[rows], pyramid)
                cumulants = cumulants + section_cumulants
                by_section.append(section_cumulants)
                if shifted is not None:
                    _standardize(shifted[rows], basis)
                    statistic = test.cumulants(shifted[rows], pyramid.sums(shifted[rows]))[0]
                    errors = errors + statistic - section_cumulants[0]
            for index, scale in enumerate(fits if fit else []):
                source = values if scale.depth is None else sums[scale.depth]
                llr = scale.log_ratios(source, np.where(varying, squares, 1.0), len(values))
                ratios[:, index] += llr * varying
        cumulants[0] /= np.sqrt(1 + errors**2 / (cumulants[1] + 1e-300))
        if not fit:
            return GeneResults(varies, log_pvalues(cumulants), *np.full((4, width), np.nan))
        best = self.best_fit(ratios)
        # The authors' program compares the ratio itself, not twice the ratio, with χ²₁.
        log_pvalue = log_pvalues(cumulants) if scored else log_gamma_tail(0.5, best.llr / 2)
        return GeneResults(varies, log_pvalue, *best, by_section)


def build_model(
    sections: list[Section],
    *,
    score_test: bool,
    method: Literal["exact", "vecchia"] | None,
    length_scales: Literal["auto", "published"] | np.ndarray = "auto",
    n_jobs: int | None,
) -> SpatialDE:
    """Do all the work that does not depend on the genes. Without a `method`, nothing is fitted."""
    pyramids = run_tasks(
        lambda section: build_pyramid(section.coords, n_jobs), sections, n_jobs=n_jobs
    )
    sizes = [pyramid.n_locations for pyramid in pyramids]
    spacings = [pyramid.spacing for pyramid in pyramids]
    spacing = float(np.quantile(spacings, 0.5, weights=sizes, method="inverted_cdf"))
    diameter = max(pyramid.diameter for pyramid in pyramids)
    interpolate = isinstance(length_scales, str) and length_scales == "auto"
    if not isinstance(length_scales, str):
        grid = length_scales
    elif length_scales == "published":
        coords = [section.coords for section in sections]
        grid = published_scales(coords, pyramids, exact=method == "exact")
    else:
        grid = automatic_scales(spacing, diameter, sum(sizes))
    # Single-precision factors cannot resolve less noise than e⁻⁶ of the signal.
    log_signals = log_signal_grid(10 if method == "exact" else 6, 2 if interpolate else 3)
    test_scales = tested_scales(spacing, diameter)

    def prepare(task: tuple[Section, Pyramid]) -> _Prepared:
        (rows, coords, basis, noise_basis), pyramid = task
        test, fits = None, []
        if score_test:
            test = build_score_test(pyramid, test_scales, basis, noise_basis, n_jobs)
        if method == "exact":
            fits = exact_fits(coords, grid, np.exp(log_signals), n_jobs)
        elif method == "vecchia":
            fits = multiscale_fits(pyramid, grid, np.exp(log_signals), n_jobs)
        return _Prepared(rows, basis, pyramid, test, fits)

    prepared = run_tasks(prepare, list(zip(sections, pyramids, strict=True)), n_jobs=n_jobs)
    return SpatialDE(prepared, grid, log_signals, interpolate, test_scales)


def _standardize(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Remove the design and scale to unit variance, in place; return the sums of squares."""
    summary = summarize(values)
    varying = summary.high > summary.low
    spread = np.where(varying, summary.high - summary.low, np.inf)
    squares = _rescale(values, summary.total / len(values), 1 / spread)
    if basis.shape[1] > 1:
        values -= basis @ (basis.T @ values)
        left = _rescale(values, np.zeros_like(spread), np.ones_like(spread))
        varying &= left > 1e-10 * squares
        squares = left
    scales = varying * np.sqrt(len(values) / np.where(varying, squares, 1.0))
    return _rescale(values, np.zeros_like(spread), scales)


@compiled
def _rescale(values: np.ndarray, means: np.ndarray, scales: np.ndarray) -> np.ndarray:
    n, width = values.shape
    squares = np.empty(width)
    for column in range(0, width, LANES):
        mean, scale = simd.load(means, column, LANES), simd.load(scales, column, LANES)
        total = simd.fill(0.0, LANES)
        for i in range(n):
            at = i * width + column
            simd.store(values, at, (simd.widen(simd.load(values, at, LANES)) - mean) * scale)
            stored = simd.widen(simd.load(values, at, LANES))
            total += stored * stored
        simd.store(squares, column, total)
    return squares
