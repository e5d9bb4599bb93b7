"""Estimates with their variances, and their way from sections to samples."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

#: A variance is borrowed among about this many features of like precision.
_FEATURES_PER_BIN = 200
#: Their variances between sections are cut at this quantile before they are averaged.
_WINSORIZED = 0.9


class Estimates(NamedTuple):
    """Arrays of shape (sections or samples, features). An infinite variance marks a gap."""

    values: np.ndarray
    variances: np.ndarray

    @classmethod
    def where(cls, known: np.ndarray, values: np.ndarray, variances: np.ndarray) -> "Estimates":
        """Keep the entries that are `known` and finite."""
        known = known & np.isfinite(values) & np.isfinite(variances) & (variances > 0)
        return cls(np.where(known, values, 0), np.where(known, variances, np.inf))

    @property
    def known(self) -> np.ndarray:
        """The entries that have an estimate."""
        return np.isfinite(self.variances)

    @property
    def typical_variances(self) -> np.ndarray:
        """Each feature's harmonic mean variance."""
        return ratio(self.known.sum(axis=0), (1 / self.variances).sum(axis=0), np.inf)


def ratio(above: np.ndarray | float, below: np.ndarray | float, fill: float = 0) -> np.ndarray:
    """Divide, with `fill` wherever the divisor is not positive."""
    out = np.full(np.broadcast(above, below).shape, fill, np.float64)
    return np.divide(above, below, out, where=np.greater(below, 0))


def precision_bins(variances: np.ndarray) -> list[np.ndarray]:
    """Group the features of like precision, among which a variance can be borrowed."""
    order = np.argsort(variances, kind="stable")[: np.isfinite(variances).sum()]
    return np.array_split(order, max(1, len(order) // _FEATURES_PER_BIN)) if len(order) else []


def jackknife(
    statistic: Callable[[np.ndarray], np.ndarray], sums: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a statistic of sums over blocks, less its first-order bias, and its variance.

    The blocks lie along the first axis. They are compact, so spatial correlation is allowed for.
    """
    total, count = sums.sum(axis=0), len(sums)
    whole, without = statistic(total), np.array([statistic(total - block) for block in sums])
    return whole + (count - 1) * (whole - without.mean(axis=0)), (count - 1) * without.var(axis=0)


def pooled_variances(variances: np.ndarray, counting: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Model noisy variances as counting noise, plus a feature's constant over the section's size.

    A section's own variance goes with its estimate, and would bias a weighted mean.
    """
    known = np.isfinite(variances) & np.isfinite(counting)
    excess = (np.where(known, variances, 0) - np.where(known, counting, 0)) * sizes
    weights = np.where(known, ratio(1, 1 + np.where(known, counting, 0) * sizes), 0)
    constant = np.maximum(ratio(np.sum(weights * excess, axis=0), weights.sum(axis=0)), 0)
    return counting + ratio(constant, sizes, np.inf)


def combine_sections(sections: Estimates, samples: np.ndarray) -> Estimates:
    """Average each sample's sections, allowing for the variance between those."""
    members = np.equal.outer(np.arange(samples.max() + 1), samples).astype(float)

    def averaged(variances: np.ndarray) -> Estimates:
        precisions = members @ (1 / variances)
        means = ratio(members @ (sections.values / variances), precisions)
        return Estimates(means, ratio(1, precisions, np.inf))

    # DerSimonian and Laird's moments, summed over features of like precision.
    first, weights = averaged(sections.variances), 1 / sections.variances
    squares = np.sum(weights * (sections.values - first.values[samples]) ** 2, axis=0)
    excess = squares - sections.known.sum(axis=0) + first.known.sum(axis=0)
    slopes = weights.sum(axis=0) - ratio(members @ weights**2, members @ weights).sum(axis=0)
    between = np.zeros(len(excess))
    for alike in precision_bins(sections.typical_variances) if len(members) < len(samples) else ():
        moments = ratio(
            excess[alike],
            slopes[alike] * (slopes[alike] > 1e-9 * weights[:, alike].sum(0)),
        )
        between[alike] = max(0.0, np.mean(np.minimum(moments, np.quantile(moments, _WINSORIZED))))
    return averaged(sections.variances + between)
