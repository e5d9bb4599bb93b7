"""Regression with Gaussian-process errors. No single paper is followed.

Generalised least squares on the Haar contrasts of one section, under each gene's own spectrum from
`vecchia.dependence`. For counts a contrast is a ratio of rates, so effects are log fold changes.
"""

from .composition import common_shifts
from .counts import Counts
from .curves import (
    central_range,
    curve_basis,
    curve_features,
    curve_polynomials,
    denser_at_edge,
    spread_points,
)
from .fit import GeneFits, fit_genes
from .group_means import GroupLayout, GroupSums, group_layout
from .inference import integrate_variance
from .layout import Layout, section_layout
from .values import Values
