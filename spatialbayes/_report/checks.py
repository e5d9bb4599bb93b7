"""Calibration and convergence, in plain words."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats

from .. import get
from .parts import Part


class Check(NamedTuple):
    """A verdict, and its reason."""

    passed: bool
    text: str


def checks(part: Part) -> Iterator[Check]:
    """Judge one result."""
    result = part.result
    if len(shuffled := np.asarray(result.get("shuffled_log10_pval", ()))):
        hits = int(np.sum(shuffled < np.log10(0.05)))
        # Genes are correlated, so chance alone strays further than a binomial count would.
        honest = hits <= 1.5 * stats.binom.ppf(0.99, len(shuffled), 0.05)
        verdict = (
            "are calibrated" if honest else "are too small here, so trust only the strongest genes"
        )
        yield Check(
            honest,
            f"The p-values {verdict}: with the positions shuffled, {hits:,} of {len(shuffled):,} "
            f"genes ({hits / len(shuffled):.1%}) had p < 0.05, where 5% should by chance.",
        )
    if result.get("total_counts", {}).get("pval", 1) < 0.01:
        yield Check(
            True,
            "The total count itself varies over the tissue. That has been allowed for, so a "
            "spatial gene is one whose share of the counts varies.",
        )
    if "converged" in result:
        # As in the verdict, θ does not count: no finding depends on it.
        table = get.diagnostics(part.adata, key=part.key).drop("log_theta", errors="ignore")
        verdict = (
            "has converged: its runs agree on at least 95% of the estimates that were traced"
            if result["converged"]
            else "has not fully converged. Its broad picture is usable, but its intervals and "
            "its weakest findings may change with another seed"
        )
        yield Check(
            bool(result["converged"]),
            f"The sampler behind “{part.chapter}” {verdict}. R-hat, which should be near 1, is "
            f"typically {table['rhat_median'].median():.2f} and at worst "
            f"{table['rhat_max'].max():.2f}; a typical estimate rests on "
            f"{table['ess_median'].median():,.0f} independent draws.",
        )
