"""A plot for every result. Each takes `ax` and `show`, and returns its axes."""

from ._boost_gp import boost_gp as boost_gp
from ._boost_gp import boost_gp_agreement as boost_gp_agreement
from ._boost_gp import denoised_expression as denoised_expression
from ._boost_gp import zero_inflation as zero_inflation
from ._cell_type_spatial_de import cell_type_gene as cell_type_gene
from ._cell_type_spatial_de import cell_type_spatial_de as cell_type_spatial_de
from ._coexpression_network import coexpression_network as coexpression_network
from ._coexpression_network import gene_correlations as gene_correlations
from ._colocalization import colocalization as colocalization
from ._colocalization import colocalization_dotplot as colocalization_dotplot
from ._colocalization_pairs import colocalization_curves as colocalization_curves
from ._colocalization_pairs import colocalization_map as colocalization_map
from ._compare_conditions import compare_conditions as compare_conditions
from ._compare_conditions import condition_profile as condition_profile
from ._condition_maps import condition_maps as condition_maps
from ._distance_to import distance_to as distance_to
from ._domain_composition import domain_composition as domain_composition
from ._domain_markers import domain_markers as domain_markers
from ._domain_markers import marker_dotplot as marker_dotplot
from ._enrichment import enrichment as enrichment
from ._expression_patterns import expression_patterns as expression_patterns
from ._gene_modules import gene_modules as gene_modules
from ._gene_set_scores import gene_set_scores as gene_set_scores
from ._joint_covariance import cell_correlations as cell_correlations
from ._joint_covariance import cluster_elbows as cluster_elbows
from ._joint_covariance import correlation_by_distance as correlation_by_distance
from ._joint_covariance import covariance_clusters as covariance_clusters
from ._spatial_de import spatial_de as spatial_de
from ._spatial_de import spatial_de_qq as spatial_de_qq
from ._spatial_domains import spatial_domains as spatial_domains
from ._spatial_factors import factor_loadings as factor_loadings
from ._spatial_factors import spatial_factors as spatial_factors
from ._spatial_genes import spatial_genes as spatial_genes
from ._spatial_regression import regression_heatmap as regression_heatmap
from ._spatial_regression import spatial_regression as spatial_regression
from ._traces import traces as traces

__all__ = [name for name in dir() if not name.startswith("_")]
