"""Simulated tissues, with their truth attached."""

from spatialbayes.datasets._modules import simulate_gene_modules
from spatialbayes.datasets._real import (
    olfactory_bulb,
    starmap_cortex,
    starmap_four_mice,
    visium_breast,
    xenium_breast,
)

from ._factors import simulate_factors
from ._joint import simulate_joint_covariance
from ._tissue import simulate_tissue
from ._zero_inflated import simulate_zero_inflated

__all__ = [
    "olfactory_bulb",
    "simulate_factors",
    "simulate_gene_modules",
    "simulate_joint_covariance",
    "simulate_tissue",
    "simulate_zero_inflated",
    "starmap_cortex",
    "starmap_four_mice",
    "visium_breast",
    "xenium_breast",
]
