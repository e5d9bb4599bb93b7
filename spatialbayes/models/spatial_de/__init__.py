"""A score test, and the likelihood fit of SpatialDE (Svensson, Teichmann and Stegle 2018)."""

from .fit import GeneResults, Section, SpatialDE, build_model
from .score import log_pvalues, noise_profiles
from .sparse_fit import SparseSpatialDE, sparse_model
