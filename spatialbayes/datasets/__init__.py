"""Simulated tissues, with their truth attached."""

from ._boost_gp import simulate_zero_inflated
from ._cohort import simulate_cohort
from ._gene_modules import simulate_gene_modules
from ._joint_covariance import simulate_joint_covariance
from ._layered_tissue import simulate_layered_tissue
from ._real import olfactory_bulb, starmap_cortex, starmap_four_mice, visium_breast, xenium_breast
from ._spatial_factors import simulate_factors
from ._tissue import simulate_tissue

__all__ = [
    "olfactory_bulb",
    "simulate_cohort",
    "simulate_factors",
    "simulate_gene_modules",
    "simulate_joint_covariance",
    "simulate_layered_tissue",
    "simulate_tissue",
    "simulate_zero_inflated",
    "starmap_cortex",
    "starmap_four_mice",
    "visium_breast",
    "xenium_breast",
]
