"""Simulated tissues, with their truth attached."""

from ._tissue import simulate_tissue

__all__ = ["simulate_tissue"]
