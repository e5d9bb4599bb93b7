"""What a cell's counts say of its own expression, once its neighbours' molecules are expected.

Each residual is weighted as the score of the cell's own rate. So a zero counts the same wherever it
lies, and a cell that is swamped by a neighbour counts little.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._compute.jit import compiled
from ..._stats.normalization.nb_residuals import DEPTH_FLOOR, compress_counts, residual_cap
from .spillover import Spillover

#: A gene's spill-over may be this many times more or less than the shared weights say, and its
#: prior counts so many molecules.
_LARGEST_SLOPE, _PRIOR_MOLECULES = 2.0, 10.0
#: The relative variance of what a cell receives, about its expectation.
_SPILL_DISPERSION = 0.2
#: A gene is foreign to a type if another has this many times its share, with so many molecules
#: added to its size, so that a few cells do not count.
_FOREIGN, _FEWEST_MOLECULES = 3, 1000
_EM_STEPS, _LARGEST_DISPERSION = 25, 10


@dataclass(frozen=True)
class Tissue:
    """Cells sorted into strata, each of one type and section, and what passes between them."""

    strata: list[slice]
    sizes: np.ndarray
    #: The sizes, with what cells of the same type add to them.
    exposures: np.ndarray
    #: The weights within strata and between them, and (cells, strata) molecules from the others.
    within: sparse.csr_array
    between: sparse.csr_array
    received: sparse.csr_array
    #: What turns the counts of a cell's neighbours of other types into its own, at their rate.
    around: sparse.csr_array

    @classmethod
    def of(cls, model: Spillover, order: np.ndarray, strata: list[slice]) -> "Tissue":
        """Put the cells of a model in another order."""
        sizes = model.sizes[order].astype("f4")
        lengths = [rows.stop - rows.start for rows in strata]
        labels = np.repeat(np.arange(len(strata), dtype=np.int32), lengths)
        within, between = _split(model.weights, order, labels)
        near, around = _split(model.neighbors, order, labels)
        shares = sizes / (near @ sizes + around @ sizes + 1e-9)
        around.data *= np.repeat(shares, np.diff(around.indptr))
        members = sparse.csr_array((sizes, labels, np.arange(len(sizes) + 1, dtype=np.int32)))
        return cls(
            strata, sizes, sizes + within @ sizes, within, between, between @ members, around
        )


def _split(
    weights: sparse.csr_array, order: np.ndarray, labels: np.ndarray
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Reorder the cells, and return the weights within strata and those between them."""
    within = weights[order]
    within.indices = np.argsort(order).astype(within.indices.dtype)[within.indices]
    within.has_sorted_indices = False
    between = within.copy()
    same = np.repeat(labels, np.diff(within.indptr)) == labels[within.indices]
    within.data[~same], between.data[same] = 0, 0
    within.eliminate_zeros()
    between.eliminate_zeros()
    return within.copy(), between.copy()  # the copies are of the right size


class Residuals(NamedTuple):
    """A block's residuals with their relative variances, and (n_strata, n_genes) summaries."""

    values: np.ndarray
    variances: np.ndarray
    #: Own counts for each unit of exposure, and the variance of such a ratio between cells.
    rates: np.ndarray
    rate_variances: np.ndarray
    #: The molecules seen, those expected from other types, and the cells with any.
    molecules: np.ndarray
    spilt: np.ndarray
    detected: np.ndarray
    #: The number of own molecules that would tell as much without spill-over.
    information: np.ndarray


@compiled
def _fit_rates(
    counts: np.ndarray,
    exposures: np.ndarray,
    spill: np.ndarray,
    halo: np.ndarray,
    is_foreign: np.ndarray,
    rates: np.ndarray,
) -> np.ndarray:
    """Fit the own `rates` by EM, refit each gene's `spill`, and count the cells that detect it.

    `halo` is what other types' cells hold all around. A gene that `is_foreign` may take
    any multiple of it, since a large donor's molecules go further than the shared weights know.
    """
    n, width = counts.shape
    detecting, detected = np.empty((width, n), np.int32), np.zeros(width, np.int64)
    offered, around = np.zeros(width), np.full(width, 1e-30)
    for i in range(n):
        for gene in range(width):
            detecting[gene, detected[gene]] = i
            detected[gene] += counts[i, gene] > 0
            offered[gene] += spill[i, gene]
            around[gene] += halo[i, gene]
    slopes, reaches = np.ones(width, np.float32), np.zeros(width, np.float32)
    total = exposures.astype(np.float64).sum()
    for gene in range(width):
        rows = detecting[gene, : detected[gene]]
        seen = counts[rows, gene]
        sizes = exposures[rows]
        near = spill[rows, gene]
        far = halo[rows, gene]
        molecules = seen.astype(np.float64).sum()
        rate, slope = max(rates[gene], 0.02 * molecules / total), 1.0
        reach = 0.2 * molecules / around[gene] * is_foreign[gene] * (around[gene] > 1e-9)
        for _ in range(_EM_STEPS):
            kept, spilt, spread, before = 0.0, 0.0, 0.0, rate
            for k in range(len(rows)):
                ratio = seen[k] / (rate * sizes[k] + slope * near[k] + reach * far[k] + 1e-30)
                kept = kept + ratio * sizes[k]
                spilt = spilt + ratio * near[k]
                spread = spread + ratio * far[k]
            rate, reach = rate * kept / total, reach * spread / around[gene]
            slope = (slope * spilt + _PRIOR_MOLECULES) / (offered[gene] + _PRIOR_MOLECULES)
            slope = min(max(slope, 1 / _LARGEST_SLOPE), _LARGEST_SLOPE)
            if reach == 0 and abs(rate - before) * total <= 0.003 * np.sqrt(rate * total):
                break
        rates[gene], slopes[gene], reaches[gene] = rate, slope, reach
    for i in range(n):
        for gene in range(width):
            spill[i, gene] = slopes[gene] * spill[i, gene] + reaches[gene] * halo[i, gene]
    return detected


@compiled
def _dispersions(
    counts: np.ndarray,
    exposures: np.ndarray,
    sizes: np.ndarray,
    spill: np.ndarray,
    rates: np.ndarray,
) -> np.ndarray:
    """Return the moment estimates of φ in the cells' own expression."""
    excess, expected = np.zeros(len(rates)), np.full(len(rates), 1e-30)
    floor = DEPTH_FLOOR * exposures.mean()
    for i in range(len(counts)):
        weight = np.float32(1 / max(exposures[i], floor))
        for g in range(len(rates)):
            residual = counts[i, g] - exposures[i] * rates[g] - spill[i, g]
            excess[g] += weight * (residual * residual - counts[i, g])
            expected[g] += weight * (
                (sizes[i] * rates[g]) ** 2 + np.float32(_SPILL_DISPERSION) * spill[i, g] ** 2
            )
    return np.minimum(np.maximum(excess / expected, 0), _LARGEST_DISPERSION).astype(np.float32)


@compiled
def _deviations(
    counts: np.ndarray,
    exposures: np.ndarray,
    sizes: np.ndarray,
    spill: np.ndarray,
    rates: np.ndarray,
    out: np.ndarray,
) -> None:
    """Predict how far each cell's own expression lies from its type's, which it passes on too."""
    dispersions = _dispersions(counts, exposures, sizes, spill, rates)
    for i in range(len(counts)):
        for g in range(len(rates)):
            mean = exposures[i] * rates[g] + spill[i, g]
            excess = dispersions[g] * (sizes[i] * rates[g]) ** 2
            out[i, g] = excess / (mean + excess + np.float32(1e-30)) * (counts[i, g] - mean)


@compiled
def _scores(
    counts: np.ndarray,
    exposures: np.ndarray,
    sizes: np.ndarray,
    spill: np.ndarray,
    rates: np.ndarray,
    shifts: np.ndarray,
    cap: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Replace `counts` by residuals and `spill` by their variances; return information and φ."""
    (n, width), floor = counts.shape, np.float32(DEPTH_FLOOR * exposures.mean())
    dispersions = _dispersions(counts, exposures, sizes, spill, rates)
    information, left, whole = np.zeros(width), np.zeros(width), np.full(width, 1e-300)
    for i in range(n):
        for g in range(width):
            expected = exposures[i] * rates[g]
            level = max(exposures[i], floor) * rates[g]
            other = spill[i, g]
            inner = level * (1 + dispersions[g] * level) + np.float32(1e-20)
            total = inner + other * (1 + np.float32(_SPILL_DISPERSION) * other)
            weight = np.sqrt(inner) / total
            counts[i, g] = min(
                (counts[i, g] - expected - other - shifts[i, g]) * weight, weight + cap
            )
            spill[i, g], shifts[i, g] = inner / total, expected * weight
            information[g] += expected * expected / (expected + other + np.float32(1e-30))
            left[g] += counts[i, g]
            whole[g] += shifts[i, g]
    multiples = (left / whole).astype(np.float32)  # as for Pearson residuals, sizes are noisy
    for i in range(n):
        for g in range(width):
            counts[i, g] -= multiples[g] * shifts[i, g]
    return information, dispersions


def cell_residuals(tissue: Tissue, block: np.ndarray) -> Residuals:
    """Turn a single-precision block of counts, (n_cells, n_genes), into residuals, in place."""
    strata, exposures, sizes = tissue.strata, tissue.exposures, tissue.sizes
    molecules = np.array([block[rows].sum(axis=0, dtype=float) for rows in strata])
    totals = np.array([[exposures[rows].sum(dtype=float) + 1e-30] for rows in strata])
    exchange = np.array([tissue.received[rows].sum(axis=0) for rows in strata])
    rates = molecules / totals
    highest = np.max(molecules / (totals + _FEWEST_MOLECULES), axis=0)
    is_foreign = highest > _FOREIGN * rates
    for _ in range(20):
        rates = np.maximum(molecules - exchange @ rates, 0) / totals
    rates = rates.astype(np.float32)
    spill, deviations = tissue.received @ rates, np.empty_like(block)

    def stratum(index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        rows = strata[index]
        return block[rows], exposures[rows], sizes[rows], spill[rows], rates[index]

    for index, rows in enumerate(strata):
        _deviations(*stratum(index), deviations[rows])
    spill += tissue.between @ deviations
    np.maximum(spill, 0, out=spill)
    # Cells of one type hand each other their deviations too, which would pass for a fine pattern.
    shifts = tissue.within @ deviations
    del deviations
    halo = tissue.around @ block
    detected, spilt, by_stratum = np.zeros(rates.shape), np.zeros(rates.shape), []
    for index, rows in enumerate(strata):
        detected[index] = _fit_rates(
            block[rows], exposures[rows], spill[rows], halo[rows], is_foreign[index], rates[index]
        )
        spilt[index] = spill[rows].sum(axis=0, dtype=float)
        surplus = np.maximum(shifts[rows], 0)
        spill[rows] += surplus
        shifts[rows] -= surplus
        means = np.maximum((spill[rows] + shifts[rows]) / exposures[rows, None] + rates[index], 0)
        compress_counts(block[rows], exposures[rows], means)
        by_stratum.append(_scores(*stratum(index), shifts[rows], residual_cap(len(means))))
    information, dispersions = np.swapaxes(by_stratum, 0, 1)
    typical = totals / [[rows.stop - rows.start] for rows in strata]
    variances = rates / typical + dispersions * rates**2
    return Residuals(block, spill, rates, variances, molecules, spilt, detected, information)
