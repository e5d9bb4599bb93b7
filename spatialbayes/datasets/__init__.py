"""Simulated tissues, with their truth attached."""

from ._factors import simulate_factors
from ._joint import simulate_joint_covariance
from ._tissue import simulate_tissue
from ._zero_inflated import simulate_zero_inflated

__all__ = [
    "simulate_factors",
    "simulate_joint_covariance",
    "simulate_tissue",
    "simulate_zero_inflated",
]
