"""A plot for every result. Each takes `ax` and `show`, and returns its axes."""

from ._domains import domain_markers, spatial_domains
from ._factors import factor_loadings, spatial_factors
from ._spatial_de import spatial_de, spatial_de_qq
from ._spatial_genes import spatial_genes
from ._traces import traces

__all__ = [
    "domain_markers",
    "factor_loadings",
    "spatial_de",
    "spatial_de_qq",
    "spatial_domains",
    "spatial_factors",
    "spatial_genes",
    "traces",
]
