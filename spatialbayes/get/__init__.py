"""Results in the forms that people work with."""

from ._boost_gp import boost_gp, denoised_expression
from ._draws import diagnostics, draws
from ._factors import domain_markers, factor_loadings, spatial_expression
from ._gene_groups import enrichment, expression_patterns, gene_modules
from ._joint import cell_correlations, coexpression_network, gene_correlations
from ._spatial_de import spatial_de

__all__ = [
    "boost_gp",
    "cell_correlations",
    "coexpression_network",
    "denoised_expression",
    "diagnostics",
    "domain_markers",
    "draws",
    "enrichment",
    "expression_patterns",
    "factor_loadings",
    "gene_correlations",
    "gene_modules",
    "spatial_de",
    "spatial_expression",
]
