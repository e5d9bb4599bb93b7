"""One section's score test on residuals z = s − Bc, where s is sparse and B has few columns.

At fine resolution, zᵀKz = sᵀKs − 2sᵀ(KB)c + cᵀ(BᵀKB)c, and only the entries of s are visited.
Coarse levels have fewer bins than that, so there z is pooled into an ordinary block.
"""

from dataclasses import dataclass

import numpy as np

from ..._compute import simd
from ..._compute.blocks import empty_block
from ..._compute.jit import compiled
from ..._compute.simd import LANES, ROWS
from ..._runtime.threads import run_tasks, spans
from ..._stats.normalization.sparse_residuals import RANK, SparseResiduals
from .multiresolution import Pyramid
from .score import ScoreTest

#: Levels are coarse once they have this many locations to a bin, or this few bins.
_LOCATIONS_PER_BIN, _FEW_BINS = 24, 500
#: The entries ahead for which memory is fetched: they are too far apart for the hardware to guess.
_AHEAD = 12
_GRAM = RANK * RANK


@dataclass(frozen=True)
class SparseScoreTest:
    """The products of the basis with all that the test multiplies residuals by."""

    test: ScoreTest
    pyramid: Pyramid
    #: For each level up to the first coarse one, each location's bin and the bins' sums of B.
    labels: list[np.ndarray]
    pooled: list[np.ndarray]
    #: For each scale at a fine level, KB and BᵀKB.
    smoothed: list[tuple[np.ndarray, np.ndarray]]
    #: BᵀWB for each of the test's diagonal matrices W.
    weighted_grams: np.ndarray

    @property
    def coarse(self) -> int:
        """The first coarse level."""
        return len(self.labels) - 1

    def sums(self, residuals: SparseResiduals, depth: int, genes: np.ndarray) -> np.ndarray:
        """Return a block of some genes' sums over the bins of a level."""
        level, entries = min(depth, self.coarse), residuals.entries
        block = empty_block(len(self.pooled[level]), len(genes))
        coefficients = np.zeros((RANK, block.shape[1]), np.float32)
        coefficients[:, : len(genes)] = -residuals.coefficients[genes].T
        _fill_zeros(self.pooled[level], coefficients, block)
        _add_entries(entries.indptr, entries.rows, entries.values, self.labels[level], genes, block)
        return self.pyramid.sums(block, level + 1, depth + 1)[-1] if depth > level else block

    def statistics(self, residuals: SparseResiduals) -> tuple[np.ndarray, np.ndarray]:
        """Return zᵀKz for each scale, and the weighted sums of z², as `ScoreTest` takes them."""
        test, entries, coefficients = self.test, residuals.entries, residuals.coefficients
        columns, n_genes = (entries.indptr, entries.rows, entries.values), len(coefficients)
        forms = np.empty((len(test.kernels), n_genes))
        for scale, (smoothed, gram) in enumerate(self.smoothed):
            kernel, labels = test.kernels[scale], self.labels[test.depths[scale]]
            forms[scale] = np.einsum("gk,gk->g", coefficients @ gram, coefficients) + _sparse_forms(
                *columns, labels, kernel.neighbors, kernel.weights, smoothed, coefficients
            )
        for span in spans(n_genes, 32):
            block = self.sums(residuals, self.coarse, np.arange(span.start, span.stop))
            sums = [block, *self.pyramid.sums(block, self.coarse + 1)]
            for scale in range(len(self.smoothed), len(forms)):
                padded = test.kernels[scale].quadratic_form(sums[test.depths[scale] - self.coarse])
                forms[scale, span] = padded[: span.stop - span.start]
        weighted = np.einsum("wgk,gk->wg", coefficients @ self.weighted_grams, coefficients)
        return forms, weighted + _weighted_squares(*columns, residuals.backgrounds, test.weights).T


def sparse_score_test(
    test: ScoreTest, pyramid: Pyramid, basis: np.ndarray, n_jobs: int | None
) -> SparseScoreTest:
    """Prepare a section's test for residuals whose zeros lie in the span of `basis`."""
    most = max(_FEW_BINS, len(basis) // _LOCATIONS_PER_BIN)
    coarse = next(depth for depth, level in enumerate(pyramid.levels) if level.size <= most)
    labels, pooled, sums = list[np.ndarray](), [], basis.astype(float)
    for level in pyramid.levels[: coarse + 1]:
        labels.append(level.bins.labels[labels[-1]] if labels else level.bins.labels)
        if level.size < len(sums):
            sums = np.column_stack([np.bincount(level.bins.labels, column) for column in sums.T])
        elif level.width:  # as many bins as before, in another order
            sums = sums[np.argsort(level.bins.labels)]
        pooled.append(sums)

    def smooth(scale: int) -> tuple[np.ndarray, np.ndarray]:
        kernel, basis_sums = test.kernels[scale], pooled[test.depths[scale]]
        product = basis_sums.copy()
        _add_neighbors(kernel.neighbors, kernel.weights, basis_sums, product)
        return product.astype(np.float32), basis_sums.T @ product

    fine = [scale for scale, depth in enumerate(test.depths) if depth < coarse]
    return SparseScoreTest(
        test,
        pyramid,
        [bins.astype(np.uint32) for bins in labels],
        [level_sums.astype(np.float32) for level_sums in pooled],
        run_tasks(smooth, fine, n_jobs=n_jobs),
        _weighted_grams(test.weights, basis),
    )


@compiled
def _add_neighbors(
    neighbors: np.ndarray, weights: np.ndarray, basis: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(neighbors)):
        row, total = simd.load(basis, i * RANK, RANK), simd.load(out, i * RANK, RANK)
        for j in range(min(i, neighbors.shape[1])):
            at = neighbors[i, j] * RANK
            total += simd.load(basis, at, RANK) * weights[i, j]
            simd.store(out, at, simd.load(out, at, RANK) + row * weights[i, j])
        simd.store(out, i * RANK, total)


@compiled
def _weighted_grams(packed: np.ndarray, basis: np.ndarray) -> np.ndarray:
    grams = np.zeros((len(packed) * ROWS, RANK, RANK))
    for column in range(len(grams)):
        total = simd.fill(0.0, _GRAM)
        for i in range(len(basis)):
            weighted = simd.load(basis, i * RANK, RANK) * packed[column // ROWS, i, column % ROWS]
            total += simd.widen(simd.outer(basis, i * RANK, weighted))
        simd.store(grams, column * _GRAM, total)
    return grams


@compiled
def _fill_zeros(pooled: np.ndarray, coefficients: np.ndarray, block: np.ndarray) -> None:
    """Multiply in a fixed order, so that a gene's values do not depend on its block."""
    width = block.shape[1]
    for i in range(len(block)):
        for column in range(0, width, LANES):
            total = simd.fill(np.float32(0), LANES)
            for k in range(RANK):
                total += simd.load(coefficients, k * width + column, LANES) * pooled[i, k]
            simd.store(block, i * width + column, total)


@compiled
def _add_entries(
    indptr: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    labels: np.ndarray,
    genes: np.ndarray,
    block: np.ndarray,
) -> None:
    for column, gene in enumerate(genes):
        for k in range(np.uint64(indptr[gene]), np.uint64(indptr[gene + 1])):
            block[labels[rows[k]], column] += values[k]


@compiled
def _sparse_forms(
    indptr: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    labels: np.ndarray,
    neighbors: np.ndarray,
    weights: np.ndarray,
    smoothed: np.ndarray,
    coefficients: np.ndarray,
) -> np.ndarray:
    """Return sᵀKs − 2sᵀ(KB)c for each gene."""
    n, m = neighbors.shape
    forms, bins = np.empty(len(coefficients)), np.empty(np.diff(indptr).max() + _AHEAD, np.uint32)
    sums = np.zeros(n + 1, np.float32)  # shifted by one, so that missing neighbours read a zero
    for gene in range(len(forms)):
        count = 0
        for k in range(np.uint64(indptr[gene]), np.uint64(indptr[gene + 1])):
            bins[count] = label = labels[rows[k]]
            count += sums[label + 1] == 0 and values[k] != 0
            sums[label + 1] += values[k]
        pairs, crossed = 0.0, simd.fill(0.0, RANK)
        for k in range(count):
            later = np.int64(bins[k + _AHEAD])
            simd.prefetch(neighbors, later * m)
            simd.prefetch(neighbors, later * m + m - 1)
            simd.prefetch(weights, later * m)
            simd.prefetch(weights, later * m + m - 1)
            simd.prefetch(smoothed, later * RANK)
            i = bins[k]
            bin_sum = sums[i + 1]
            even, odd = bin_sum * np.float32(0.5), np.float32(0)
            for j in range(m):
                even, odd = odd, even + weights[i, j] * sums[np.uint64(neighbors[i, j] + 1)]
            pairs += bin_sum * (even + odd)
            crossed += simd.widen(simd.load(smoothed, i * RANK, RANK)) * bin_sum
        forms[gene] = 2 * (pairs - simd.total(crossed * simd.load(coefficients, gene * RANK, RANK)))
        for k in range(count):
            sums[bins[k] + 1] = 0
    return forms


@compiled
def _weighted_squares(
    indptr: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    backgrounds: np.ndarray,
    packed: np.ndarray,
) -> np.ndarray:
    """Return what the entries add to the weighted sums of the squares of all zeros' residuals."""
    n_groups, n, _ = packed.shape
    squares = np.empty((len(indptr) - 1, n_groups * ROWS))
    for group in range(n_groups):
        for gene in range(len(squares)):
            total = simd.fill(0.0, ROWS)
            for k in range(np.uint64(indptr[gene]), np.uint64(indptr[gene + 1])):
                added = values[k] * (values[k] - 2.0 * backgrounds[k])
                total += simd.widen(simd.load(packed, (group * n + rows[k]) * ROWS, ROWS)) * added
            simd.store(squares, (gene * n_groups + group) * ROWS, total)
    return squares
