"""Turn a gene's deterministic posterior into the sampler's proposals.

The likelihood's Gaussian expansion is rotated into a basis in which its curvature and the prior are
both diagonal. It then gives a conditional posterior of the field for any σ², at linear cost.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ...._compute.simd import LANES
from ..laplace.posterior import Component, Laplace
from ..likelihood import Fit, expand, workspace
from ..model import Counts
from .basis import Basis

#: Powers and weights of a mixture of the approximate posterior; the flat ones guard the tails.
_TEMPERED = ((0.8, 0.8), (0.25, 0.19), (0.0, 0.01))


class Proposal(NamedTuple):
    """One gene's proposals; for several genes, each array has a first axis more."""

    #: (models, cells of log σ²): probabilities that sum to one on each side.
    cells: np.ndarray
    #: (n_models, n_lanes): the centre and the width of log φ.
    log_size: np.ndarray
    log_size_sd: np.ndarray
    #: Every tile's Vᵀ after the rotation, and the diagonal of VᵀWV.
    vectors: np.ndarray
    curvature: np.ndarray
    #: VᵀWX, and each model's XᵀWX.
    cross: np.ndarray
    gram: np.ndarray
    #: The expansion's linear terms in each lane: (lanes, rank) and (models, lanes, columns).
    field_slope: np.ndarray
    coefficient_slope: np.ndarray
    #: (n_models, 2): at any φ, the expansion is divided by the first plus the second over φ.
    dilution: np.ndarray
    #: The counts that all this was built for, padded to whole vectors.
    counts: np.ndarray


def _tempered(cells: np.ndarray) -> np.ndarray:
    return np.sum([weight * special.softmax(power * cells) for power, weight in _TEMPERED], axis=0)


def _expansion(
    laplace: Laplace, counts: Counts, component: Component, work: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each location's typical curvature, its linear terms, and the `dilution`."""
    labels, (coefficients, field, spread, log_size) = component.level.labels, component.fit
    fit = Fit(coefficients, field[labels], spread[labels], log_size)
    terms = expand(counts, laplace.sites, laplace.white.labels, fit, True, work)
    weights, dispersions = terms.weights @ component.weights, np.exp(-log_size)
    # The noise of a log count is 1/W = 1/mean + 1/φ.
    typical = min(weights @ weights / weights.sum(), 0.95 / (dispersions @ component.weights))
    dilution = np.array([1 - typical * dispersions @ component.weights, typical])
    slopes = terms.pooled[:, -1] * (dilution[0] + dilution[1] * dispersions)
    log_means = fit.field + laplace.sites.design @ coefficients
    return weights, slopes + weights[:, None] * log_means, dilution


def build_proposal(laplace: Laplace, basis: Basis, counts: Counts, plain: Fit) -> Proposal:
    """Prepare one gene."""
    work = workspace(laplace.sites)
    nulls = list(laplace.nulls(counts, plain, work))
    spatial = list(laplace.scales(counts, plain, work))[::-1]
    components, design, layout = nulls + spatial, laplace.sites.design, basis.layout
    n, p = design.shape
    vectors, rotated, grams, slopes, dilutions = [], [], [], [], []
    for model, component in enumerate(components):
        weights, linear, dilution = _expansion(laplace, counts, component, work)
        dilutions.append(dilution)
        weighted = design * weights[:, None]
        grams.append(design.T @ weighted)
        slopes.append(linear.T @ design)
        pooling = sparse.csr_array((np.ones(n), (layout.labels[model], np.arange(n))))
        pooled = pooling @ np.column_stack([weights, weighted, linear])
        if model < len(nulls):
            rotated.append(pooled[: np.diff(layout.rank_bounds)[model]])
        for tile in range(*layout.tile_bounds[model : model + 2]):
            root, first = basis.roots[tile], layout.tiles[tile, 0]
            tile_sums = pooled[first : first + len(root)]
            curvature, rotation = np.linalg.eigh(root.T @ (root * tile_sums[:, :1]))
            turned = rotation.T @ root.T
            vectors.append(turned.astype(np.float32).ravel())
            rotated.append(np.column_stack([np.maximum(curvature, 0), turned @ tile_sums[:, 1:]]))
    terms = np.concatenate(rotated)
    return Proposal(
        np.vstack([_tempered(np.array([c.cells for c in side])) for side in (nulls, spatial)]),
        np.array([component.fit.log_size for component in components]),
        np.array([component.lanes.log_size_sd for component in components]),
        np.concatenate(vectors),
        terms[:, 0],
        terms[:, 1 : p + 1],
        np.array(grams),
        terms[:, p + 1 :].T,
        np.array(slopes),
        np.array(dilutions),
        np.pad(counts.values, (0, -n % LANES)),
    )
