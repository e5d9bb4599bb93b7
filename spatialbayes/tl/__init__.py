"""Tools: fit a model to an AnnData and write back its results."""

from ._domain_markers import domain_markers
from ._spatial_de import spatial_de
from ._spatial_domains import spatial_domains
from ._spatial_factors import spatial_factors

__all__ = ["domain_markers", "spatial_de", "spatial_domains", "spatial_factors"]
