"""Partial correlations from cell to cell, as they would be at one depth common to all sections.

Counting noise shrinks a correlation, so a section's own noise is taken out of its covariance and
the cohort's put in. The regressions on the other genes are the cohort's too: the inverse of a
section's own noisy covariance would be biased, by more in a smaller section.
"""

from functools import partial

import numpy as np

from .estimates import Estimates, jackknife, pooled_variances, ratio
from .neighborhoods import Neighborhoods, summing

#: A section must have this many blocks, and so many molecules of both genes.
_FEWEST_BLOCKS, _FEWEST_MOLECULES = 8, 20
#: The common noise is at least this share of a gene's variance, which keeps the inverse stable.
_LEAST_NOISE = 0.05


def local_scatter(
    counts: np.ndarray, depth: np.ndarray, near: Neighborhoods, *, is_total: bool
) -> dict[str, np.ndarray]:
    """Return each block's covariance of relative rates within patches, less the counting noise.

    If the depth `is_total` of the counts, those are multinomial given it, and otherwise Poisson.
    `counts` is (n_locations, n_genes), and the scatter (n_blocks, n_genes, n_genes).
    """
    # These weights keep their proportions when molecules are lost at random.
    weights, adding = np.maximum(depth - is_total, 0), summing(near.patches)
    means = ratio(counts.sum(axis=0), depth.sum())
    rates, masses = counts * ratio(1, depth)[:, None], adding @ weights
    centers = (adding @ (rates * weights[:, None])) * ratio(1, masses)[:, None]
    deviations = (rates - centers[near.patches]) * np.sqrt(weights)[:, None]
    kept = (weights > 0) * (1 - ratio(weights, masses[near.patches]))
    blocks, scale = near.blocks[near.patches], ratio(1, np.outer(means, means))
    scatters = []
    for rows in (blocks == block for block in range(blocks.max() + 1)):
        kept_rates = rates[rows] * kept[rows, None]
        noise = np.diag(kept_rates.sum(axis=0)) - is_total * kept_rates.T @ rates[rows]
        scatters.append((deviations[rows].T @ deviations[rows] - noise) * scale)
    df = np.bincount(blocks, weights * kept)
    return {
        "scatter": np.array(scatters),
        "freedom": df,  # checkpoints hold this name
        "noise": ratio(ratio(kept.sum(), df.sum()), means, np.inf),
        "size": ratio(df.sum() ** 2, np.sum(weights**2 * kept)),
        "molecules": counts.sum(axis=0),
    }


def _partial_correlations(sums: np.ndarray, precision: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Correlate each pair's residuals from the other genes. The last row holds the df."""
    covariance = ratio(sums[:-1], sums[-1]) + np.diag(noise)
    products = precision @ covariance @ precision
    j, k = np.triu_indices(len(noise), 1)
    a, b, c = precision[j, j], precision[k, k], precision[j, k]
    p, q, r = products[j, j], products[k, k], products[j, k]
    # The pair's block of the precision, inverted, turns those into products of residuals.
    scale = (a * b - c**2) ** 2
    first = np.maximum((b * b * p - 2 * b * c * r + c * c * q) / scale, noise[j] / 2)
    second = np.maximum((c * c * p - 2 * a * c * r + a * a * q) / scale, noise[k] / 2)
    return ((a * b + c * c) * r - b * c * p - a * c * q) / scale / np.sqrt(first * second)


def edge_estimates(sections: list[dict[str, np.ndarray]]) -> Estimates:
    """Turn the sections' `local_scatter` into estimates for the pairs above the diagonal."""
    covariances = [
        ratio(section["scatter"].sum(axis=0), section["freedom"].sum()) for section in sections
    ]
    noises, sizes, molecules = (
        np.array([section[name] for section in sections]) for name in ("noise", "size", "molecules")
    )
    usable = molecules >= _FEWEST_MOLECULES
    usable[[np.count_nonzero(section["freedom"]) < _FEWEST_BLOCKS for section in sections]] = False
    noise = ratio(usable.sum(axis=0), np.sum(usable * ratio(1, noises), axis=0), 1)
    # Sections count alike in correlation, or one with a few very bright cells would decide.
    sds = np.sqrt([np.maximum(covariance.diagonal(), 0) + noise for covariance in covariances])
    typical, inverse = np.median(sds, axis=0), usable / sds
    pooled = np.einsum("sj,sjk,sk->jk", inverse, covariances, inverse)
    spectrum, vectors = np.linalg.eigh(pooled / np.maximum(usable.T.astype(float) @ usable, 1))
    pooled = (vectors * np.maximum(spectrum, 0)) @ vectors.T * np.outer(typical, typical)
    noise = np.maximum(noise, _LEAST_NOISE * pooled.diagonal())
    precision = np.linalg.inv(pooled + np.diag(noise))
    statistic = partial(_partial_correlations, precision=precision, noise=noise)

    def estimate(section: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        df = np.repeat(section["freedom"][:, None, None], len(noise), axis=2)
        return jackknife(statistic, np.hstack([section["scatter"], df]))

    values, variances = map(np.array, zip(*map(estimate, sections), strict=True))
    j, k = np.triu_indices(len(noise), 1)
    known = usable[:, j] & usable[:, k]
    inflation = np.maximum(1 + (np.where(usable, noises, 0) - noise) * precision.diagonal(), 0.1)
    counting = ratio(inflation[:, j] * inflation[:, k], sizes[:, None], np.inf)
    variances = pooled_variances(np.where(known, variances, np.nan), counting, sizes[:, None])
    return Estimates.where(known, np.clip(values, -1, 1), variances)
