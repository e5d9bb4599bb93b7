"""Genes that follow only depth, and whether a test calls too many of them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

#: A value is swapped with that of one of this many locations of nearly the same depth.
N_PARTNERS = 7
#: The share of p-values below 0.05 that still passes, and how seldom chance may fail the check.
_TOLERATED, FALSE_ALARMS = 0.055, 1e-3


class NullRate(NamedTuple):
    """How many null genes had p < 0.05."""

    hits: int
    tested: int

    @classmethod
    def of(cls, log10_pvalues: Any) -> "NullRate":
        """Count them."""
        return cls(int(np.sum(np.asarray(log10_pvalues) < np.log10(0.05))), len(log10_pvalues))

    def __str__(self) -> str:
        return f"{self.hits:,} of {self.tested:,} ({self.hits / max(self.tested, 1):.1%})"

    def is_inflated(self, false_alarms: float = FALSE_ALARMS) -> bool:
        """Say whether that is more than chance allows."""
        return self.hits > stats.binom.isf(false_alarms, self.tested, _TOLERATED)


def depth_only_counts(depth: np.ndarray, total: float, rng: np.random.Generator) -> np.ndarray:
    """Draw counts in proportion to depth, with the expected sum `total`."""
    if total > len(depth):
        return rng.poisson(depth * (total / depth.sum()))
    # Placing the molecules one by one is quicker where they are few.
    return np.bincount(depth_only_molecules(np.cumsum(depth), total, rng), minlength=len(depth))


def depth_only_molecules(edges: np.ndarray, total: float, rng: np.random.Generator) -> np.ndarray:
    """Draw the location of each molecule, given the cumulative depths."""
    return np.searchsorted(edges, np.sort(rng.random(rng.poisson(total))) * edges[-1])


def partners_by_depth(depth: np.ndarray, sections: list[slice], seed: int) -> list[np.ndarray]:
    """Return permutations that pair locations of one section and of nearly the same depth."""
    rng, permutations = np.random.default_rng(seed), np.empty((N_PARTNERS, len(depth)), np.int64)
    for section in sections:
        ranks = np.arange(section.stop - section.start)
        order = section.start + np.lexsort((rng.random(len(ranks)), depth[section]))
        for k, partners in enumerate(permutations, 1):
            partners[order] = order[np.where(ranks ^ k < len(ranks), ranks ^ k, ranks)]
    return list(permutations)
