"""From Bayes factors to probabilities, under the beta-binomial prior on the spatial indicators."""

from typing import Any, Literal

import numpy as np
from scipy import special

from ..._runtime.threads import spans

_N_CELLS = 400
Selection = Literal["fdr", "median", "median_and_qval"]


def inclusion_probabilities(
    log_bayes_factors: np.ndarray, prior: tuple[float, float]
) -> tuple[np.ndarray, float]:
    """Return each gene's probability of being spatial, and the mean share of spatial genes.

    Given that share (ω), genes are independent, so it is integrated out numerically.
    The log Bayes factors and the probabilities are (n_genes,).
    """
    edges = special.expit(np.linspace(-20, 12, _N_CELLS + 1))
    edges[[0, -1]] = 0, 1
    log_odds = special.logit((edges[1:] + edges[:-1]) / 2)
    log_posterior = np.log(np.diff(special.betainc(*prior, edges)) + 1e-300)
    # Capping a Bayes factor changes every cell's likelihood by the same factor.
    capped = np.minimum(log_bayes_factors, 60)
    parts = [capped[span, None] for span in spans(len(capped), 1024)]
    for part in parts:
        log_posterior += (np.logaddexp(0, part + log_odds) - np.logaddexp(0, log_odds)).sum(axis=0)
    posterior = special.softmax(log_posterior)
    by_part = [special.expit(part + log_odds) @ posterior for part in parts]
    probabilities = np.minimum(np.concatenate([np.empty(0), *by_part]), 1)
    return probabilities, float(special.expit(log_odds) @ posterior)


def select(
    rule: Selection,
    fdr: float,
    log_bf: np.ndarray,
    ppi: np.ndarray,
    bayes_fdr: np.ndarray,
    qval: np.ndarray,
) -> np.ndarray:
    """Mark the genes of the median probability model that also pass the rule's further test."""
    # Where nearly all genes are spatial, the rate alone would let in any gene at all.
    also: dict[str, Any] = {
        "fdr": (bayes_fdr <= fdr) & (log_bf > 0),
        "median": True,
        "median_and_qval": qval < fdr,
    }
    return (ppi > 0.5) & also[rule]
