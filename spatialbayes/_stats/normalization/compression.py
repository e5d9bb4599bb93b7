"""Compression of a gene's largest counts, which would otherwise hide its pattern.

A count y of mean μ becomes a multiple of t = μ/κ·(1 − (1 − κ/μ)ʸ); where μ < κ, it stays. If y is
Poisson at μ·ε, then t/μ has the expectation (1 − exp(−κ·ε))/κ whatever μ is. So unlike a logarithm,
this tames a heavy-tailed ε and leaves no trace of depth. Counts that come in bursts of any size at
any depth do lose more where μ is low, so the multiple may differ between classes of depth.
"""

from typing import Any

import numpy as np

from ..._compute.jit import inlined

#: The strength κ is at most these multiples of φ (up to one) and of the mean count. Chosen with the
#: power benchmark in view.
_BY_DISPERSION, _BY_MEAN = 0.3, 0.15
#: The share of extra zeros at which compression has faded out; chosen on BOOST-GP's simulations.
_EXTRA_ZEROS = 0.1
#: The least φ that compression assumes.
LEAST_DISPERSION = 1e-3
#: Classes of depth are half an octave wide, from an eighth of the mean depth.
N_CLASSES, _LOWEST_CLASS = 12, 1 / 8
#: Σy, Σt, Σy², Σyt and Σt² are kept for each class.
N_SUMS = 5


@inlined
def compression_strength(dispersion: Any, mean_count: Any, extra_zeros: Any) -> Any:
    """Return κ, for one gene or for a vector of them."""
    strength = min(min(dispersion, 1.0) * _BY_DISPERSION, mean_count * _BY_MEAN)
    # Extra zeros raise φ without a heavy tail, and compression would only stress them.
    return strength * min(max(1.0 - extra_zeros * (1 / _EXTRA_ZEROS), 1e-3), 1.0)


def depth_classes(depth: np.ndarray) -> np.ndarray:
    """Return each location's class."""
    octaves = np.log2(np.maximum(depth / (_LOWEST_CLASS * depth.mean()), 1))
    return np.minimum(2 * octaves, N_CLASSES - 1).astype(np.uint8)


def restoring_multiples(sums: np.ndarray) -> np.ndarray:
    """Return the multiples of t, (classes, genes), from sums of shape (classes, N_SUMS, genes).

    They keep the gene's total. They keep each class's total too, as far as the classes differ by
    more than chance (James–Stein): otherwise an outlier would come back, spread over its class.
    """
    before, after, squares, products, tamed_squares = sums.transpose(1, 0, 2)
    total = after.sum(axis=0) + 1e-300
    overall = before.sum(axis=0) / total
    lost = before - overall * after
    scatter = np.maximum(squares - 2 * overall * products + overall**2 * tamed_squares, 0)
    variances = np.maximum(scatter, scatter.sum(axis=0) * after / total) + 1e-12 * after + 1e-300
    df = np.count_nonzero(after, axis=0) - 1
    kept = np.maximum(1 - df / np.maximum((lost**2 / variances).sum(axis=0), 1), 0)
    return overall + kept * lost / (after + 1e-300)
