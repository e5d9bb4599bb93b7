"""Counts as they were measured, and not as a model has imputed, smoothed or corrected them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from anndata import AnnData

from ..._stats.normalization import noise_signs
from ..._stats.normalization.count_signs import agreement
from ...vecchia.geometry.interleaving import sample_patches
from ..inputs.backed import is_in_memory
from ..inputs.counts import COUNTS, OTHER, Reading, find_counts, identify
from ..inputs.locations import Locations
from ..inputs.obs import stored_entry
from ..inputs.stored import is_sorted_by_gene, read_slot, slot_names

#: The transforms that take the values as they are stored, and need no counts.
AS_STORED = ("regress", "none")
#: Smoothing leaves little of a gene's correlation with its counts, and rescaling leaves most.
_SMOOTHED_AGREEMENT, _RESCALED_AGREEMENT = 0.15, 0.6
_EQUALIZED = "counts that were corrected to one total, as SCTransform's are"


def is_our_layer(adata: AnnData, layer: str | None) -> bool:
    """Say whether a function of `pp` wrote the layer, which is then read as it is."""
    return stored_entry(adata, layer or "", "tool") in ("pp.stabilize", "pp.residuals")


def choose_reading(
    adata: AnnData, layer: str | None, transform: str, chosen: np.ndarray | None, named: list[str]
) -> Reading:
    """Find the counts, unless the values are wanted as they are."""
    if transform in AS_STORED or is_our_layer(adata, layer):
        return identify(adata, read_slot(adata, layer), chosen, named, as_stored=True)
    return find_counts(adata, layer, chosen, named)


def _neighbors(reading: Reading, locations: Locations | None) -> np.ndarray | None:
    """Return the values of some locations and of their nearest neighbours: (2, pairs, genes)."""
    values = reading.slot.values
    # Scattered rows of these would take a pass over the whole matrix.
    if locations is None or is_sorted_by_gene(values) or hasattr(values, "compute"):
        return None
    if (patches := sample_patches(locations.coords, locations.sections)) is None:
        return None
    chosen = np.linspace(0, len(patches.positions) - 1, len(reading.rows) // 2).astype(int)
    pairs = locations.rows[patches.positions[[chosen, patches.neighbors[chosen, 0]]]]
    rows, inverse = np.unique(pairs, return_inverse=True)
    return reading.read(rows)[:, reading.features.counted][inverse.reshape(pairs.shape)]


def _averaged_over(reading: Reading) -> int:
    """Return k if the values are whole numbers over one k, as means of k locations are."""
    if reading.normalization is None or reading.normalization.link.name != "linear":
        return 0
    stored = replace(reading, normalization=None).read(reading.rows[:50])
    counts = reading.sample[: len(stored)]
    divisors = counts[stored > 0] / stored[stored > 0]
    count = round(float(np.median(divisors))) if len(divisors) else 0
    return count if count > 1 and np.allclose(divisors, count, rtol=1e-3) else 0


def _fault(reading: Reading, locations: Locations | None) -> str:
    """Say what a matrix holds, if that is a model's output."""
    sample = reading.sample[:, reading.features.counted]
    if reading.kind == OTHER:
        is_model = noise_signs.is_low_rank(sample)
        return "values of low rank, as denoised or imputed ones are" * is_model
    if noise_signs.is_below_poisson(sample):
        return "values with less than Poisson noise, as denoised, imputed or smoothed ones have"
    if count := _averaged_over(reading):
        return f"whole numbers divided by {count}, as counts smoothed over {count} neighbours are"
    if (pairs := _neighbors(reading, locations)) is not None and noise_signs.share_noise(*pairs):
        return (
            "values that differ between neighbours by less than Poisson noise, as smoothed ones do"
        )
    return _EQUALIZED * noise_signs.is_equalized(sample)


def _other_counts(
    adata: AnnData, reading: Reading, chosen: np.ndarray | None, named: list[str], *, cheap: bool
) -> Iterator[Reading]:
    """Yield the other matrices with counts; if `cheap`, those that are stored so, in memory."""
    for layer in [None] * (adata.X is not None) + slot_names(adata):
        with suppress(TypeError, ValueError):  # a matrix that cannot be read is no candidate
            slot = read_slot(adata, layer)
            if slot.name != reading.slot.name and (is_in_memory(slot.values) or not cheap):
                other = identify(adata, slot, chosen, named, as_stored=cheap)
                if other.sample.any() and (other.kind == COUNTS if cheap else other.kind != OTHER):
                    yield other


def with_true_counts(
    adata: AnnData,
    reading: Reading,
    locations: Locations | None,
    chosen: np.ndarray | None,
    named: list[str],
    *,
    is_named: bool,
) -> Reading:
    """Swap a model's output for the counts behind it, unless it `is_named`, or else mark it."""
    fault, genes = _fault(reading, locations), reading.features.counted[: adata.n_vars]
    values, sources = reading.sample[:, : adata.n_vars][:, genes], []
    for other in _other_counts(adata, reading, chosen, named, cheap=not fault):
        counts = other.sample[:, : adata.n_vars][:, genes]
        if not counts.any() or (reading.kind == OTHER and not fault):
            continue
        if fault or noise_signs.is_rescaled(values, counts):
            least = _SMOOTHED_AGREEMENT if fault else _RESCALED_AGREEMENT
            if agreement(values, counts) >= least and not _fault(other, locations):
                sources.append(other)
    if not fault and not sources:
        return reading
    subject = f"{reading.slot.name} holds {fault or _EQUALIZED}."
    source = max(sources, key=lambda other: (other.kind == COUNTS, other.sample.size), default=None)
    if source is not None and not is_named:
        return replace(source, reason=subject, replaces_model_output=True)
    layer = "" if source is None else repr(source.slot.layer or "X")
    return replace(
        reading,
        fault=f"{subject} Those are a model's output and no measured counts, so p-values and "
        f"intervals do not hold. Name the raw counts with `layer={layer}`.",
    )
