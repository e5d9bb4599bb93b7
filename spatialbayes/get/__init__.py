"""Results in the forms that people work with."""

from ._spatial_de import spatial_de

__all__ = ["spatial_de"]
