"""Results in the forms that people work with."""

from ._boost_gp import boost_gp, denoised_expression
from ._cell_type_spatial_de import cell_type_spatial_de
from ._coexpression_network import coexpression_network
from ._compare_conditions import compare_conditions
from ._draws import diagnostics, draws
from ._enrichment import enrichment
from ._expression_patterns import expression_patterns
from ._gene_modules import gene_modules
from ._joint_covariance import cell_correlations, gene_correlations
from ._spatial_de import spatial_de
from ._spatial_domains import domain_markers, spatial_domains
from ._spatial_factors import factor_loadings, spatial_expression
from ._study_design import study_design

__all__ = [
    "boost_gp",
    "cell_correlations",
    "cell_type_spatial_de",
    "coexpression_network",
    "compare_conditions",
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
    "spatial_domains",
    "spatial_expression",
    "study_design",
]
