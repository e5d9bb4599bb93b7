"""Spatial genes within a cell type, on the score test of `spatial_de`. No paper is followed."""

from .residuals import Tissue, cell_residuals
from .spillover import Spillover, fit_spillover, no_spillover, refit_sizes
from .spots import SpotModel, build_spot_model, refine_proportions
