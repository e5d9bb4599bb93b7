"""A plot for every result. Each takes `ax` and `show`, and returns its axes."""

from ._spatial_de import spatial_de, spatial_de_qq
from ._spatial_genes import spatial_genes

__all__ = ["spatial_de", "spatial_de_qq", "spatial_genes"]
