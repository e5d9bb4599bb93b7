"""Whether genes without a count in a section are off, or were never measured there.

Biology fades out: where some genes have no count, more have a stray one or two. A panel ends
abruptly, and so does a knockout or a missing chromosome, but those take only a few genes.
"""

from typing import NamedTuple

import numpy as np

#: A gene is clearly absent if it should have been detected in this many locations.
CLEAR_ABSENCE = 50
#: Sections have one panel if they lack this share of the genes expected in so many locations.
_ALIKE, _LIKELY_ABSENCE = 0.9, 10
#: Below this expectation a zero is likely anyway, and misleads nobody.
_POSSIBLE_ABSENCE = 3
#: An end is abrupt if absent genes outnumber those with up to so many strays by this factor,
#: beyond two standard errors.
_STRAYS, _ABRUPT = 5, 2
#: An abrupt end of fewer genes than the first is chance. The Y chromosome accounts for the second.
_FEWEST_OFF, _MOST_OFF = 3, 12


class Absences(NamedTuple):
    """Masks of shape (sections, genes)."""

    unmeasured: np.ndarray
    #: The zeros that are taken as true, though a panel could explain them.
    off: np.ndarray


def _expected(detected: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the detections at each gene's median rate in the sections that have it."""
    has_counts = detected.any(axis=1)
    everywhere = (detected[has_counts] > 0).all(axis=0)
    exposures = detected[:, everywhere].sum(axis=1) if everywhere.any() else sizes * has_counts
    rates = np.ma.masked_equal(detected, 0) / np.maximum(exposures, 1)[:, None]
    return np.minimum(np.outer(exposures, np.ma.median(rates, axis=0).filled(0)), sizes[:, None])


def find_absences(
    detected: np.ndarray, sizes: np.ndarray, conditions: np.ndarray | None, clear: float
) -> Absences:
    """Judge the numbers of locations, of shape (sections, genes), in which genes are detected.

    `sizes` and `conditions` describe the sections, and `clear` is as `CLEAR_ABSENCE`.
    """
    expected, is_zero = _expected(detected, sizes), detected == 0
    unmeasured, off = np.zeros((2, *detected.shape), bool)
    for section in np.flatnonzero((is_zero & (expected >= _LIKELY_ABSENCE)).any(axis=1)):
        lacking = is_zero[section] & (expected[section] >= _LIKELY_ABSENCE)
        # Pooled, sections that only look alike gather stray counts.
        alike = is_zero[:, lacking].mean(axis=1) >= _ALIKE
        pooled, is_common = detected[alike].sum(axis=0), expected[alike].sum(axis=0) >= clear
        absent = is_common & (pooled == 0)
        faded = np.sum(is_common & (pooled > 0) & (pooled <= _STRAYS))
        if absent.sum() <= _ABRUPT * (faded + 2 * np.sqrt(faded)):
            continue
        if absent.sum() > _MOST_OFF:
            # A section in which much else fades out shows no abrupt end of its own.
            same_panel = is_zero[:, absent].all(axis=1) & detected.any(axis=1)
            rates = detected.sum(axis=0) / sizes[~same_panel].sum()
            is_likely = rates * sizes[same_panel].sum() >= _POSSIBLE_ABSENCE
            unmeasured[same_panel] |= is_zero[same_panel].all(axis=0) & (is_likely | absent)
        elif absent.sum() >= _FEWEST_OFF:
            off[section] = absent
    for condition in () if conditions is None else np.unique(conditions):
        side = conditions == condition
        absent = is_zero[side].all(axis=0) & (expected[side].sum(axis=0) >= clear)
        # Only a gene that all other sections have could pass for an effect of the condition.
        off[side] |= absent & ~is_zero[~side].any(axis=0)
    return Absences(unmeasured, off & ~unmeasured)
