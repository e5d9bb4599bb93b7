"""Consensus clustering: the groups of genes that two halves of a tissue agree on."""

from .groups import Grouping, group_genes
from .halves import N_BLOCKS, Halves, split_tissue

__all__ = ["N_BLOCKS", "Grouping", "Halves", "group_genes", "split_tissue"]
