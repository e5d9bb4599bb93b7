"""Tools: fit a model to an AnnData and write back its results."""

from ._spatial_de import spatial_de

__all__ = ["spatial_de"]
