"""The model: what all genes share, the priors, and one gene's counts.

A count is zero with its location's probability π, and otherwise negative binomial with size φ and
log mean ``offset + design·β + field``. A spatial gene's field has covariance σ²K, with a
squared-exponential K. Any other gene has no random effect (``null="flat"``), or an independent one
with covariance σ²I (``"white"``). Neither null is enough alone. Against the independent effect, a
gene with little noise is better fitted by a nearly constant field; against none, one with heavy
tails by a field of very short range.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._compute.jit import inlined

#: The prior of φ is cut to this range.
LOG_SIZE_RANGE = float(np.log(1e-3)), float(np.log(1e4))
#: Counts up to this enter the likelihood's gamma functions term by term.
SMALL_COUNT = 8


class Priors(NamedTuple):
    """The priors of one gene."""

    #: Inverse gamma for σ².
    variance_shape: float
    variance_scale: float
    #: Gamma for φ.
    size_shape: float
    size_rate: float
    #: The nulls on offer, which are equally likely and come first among the models.
    null_without_effect: bool
    null_independent: bool
    #: The prior of log σ² is cut to this range.
    log_variance_range: tuple[float, float]


def gene_priors(variance: tuple[float, float], size: tuple[float, float], null: str) -> Priors:
    """Complete the priors, for the null "flat", "white" or "both"."""
    shape, scale = variance
    bounds = float(np.log(scale / (10 * shape + 5))), float(np.log(20 * max(scale, 1)))
    return Priors(shape, scale, *size, null != "white", null != "flat", bounds)


@inlined
def coefficient_variance(priors: Priors, variance: float) -> float:
    """Return each coefficient's prior variance: the paper's 10·σ² if every gene has a σ²."""
    return 100.0 if priors.null_without_effect else 10 * variance


@inlined
def count_nulls(priors: Priors) -> int:
    """Return the number of models that are not spatial."""
    return 2 if priors.null_without_effect and priors.null_independent else 1


class Counts(NamedTuple):
    """One gene's counts, (n_locations,), and their tallies."""

    values: np.ndarray
    #: How many counts exceed 0, 1, … `SMALL_COUNT` − 1.
    exceeding: np.ndarray
    #: The distinct counts above `SMALL_COUNT`, and how often each occurs.
    large: np.ndarray
    repeats: np.ndarray


def tally(values: np.ndarray) -> Counts:
    """Prepare one gene. A fraction is tallied in part as each of the whole counts around it."""
    values = np.array(values, np.float64)
    present = values[values > 0]
    whole, weights = np.floor(present), np.ones(len(present))
    if (parts := present - whole).any():
        whole, weights = np.r_[whole, whole + 1], np.r_[1 - parts, parts]
    small = np.bincount(np.minimum(whole, SMALL_COUNT).astype(np.intp), weights, SMALL_COUNT + 1)
    large, codes = np.unique(whole[whole > SMALL_COUNT], return_inverse=True)
    repeats = np.bincount(codes, weights[whole > SMALL_COUNT]).astype(np.float64)
    return Counts(values, np.cumsum(small[:0:-1], dtype=np.float64)[::-1].copy(), large, repeats)


class Sites(NamedTuple):
    """What the likelihood needs of each location; all but the design are (n_locations,)."""

    offset: np.ndarray
    #: (n_locations, n_columns). It starts with an indicator of each section.
    design: np.ndarray
    n_sections: int
    zero_inflation: np.ndarray


@dataclass(frozen=True)
class Tissue:
    """Locations, by section and along a space-filling curve, and the length scales on offer."""

    coords: np.ndarray
    sections: list[slice]
    #: Ascending, with the log prior probability of each.
    length_scales: np.ndarray
    log_scale_prior: np.ndarray
