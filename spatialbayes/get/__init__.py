"""Results in the forms that people work with."""

from ._draws import diagnostics, draws
from ._factors import domain_markers, factor_loadings, spatial_expression
from ._spatial_de import spatial_de

__all__ = [
    "diagnostics",
    "domain_markers",
    "draws",
    "factor_loadings",
    "spatial_de",
    "spatial_expression",
]
