"""Which chapter tells of which result."""

from collections.abc import Callable, Mapping

from anndata import AnnData

from .._data.results.read import read_result
from . import domains, gene_groups, network, spatial_genes
from .cell_types import cell_types
from .conditions import conditions
from .parts import Part

#: Each tool's chapter and description, in the order of the page.
_TOOLS: dict[str, tuple[str, Callable[[Part], None]]] = {
    "tl.compare_conditions": ("Conditions", conditions),
    "tl.spatial_domains": ("Domains", domains.domains),
    "tl.domain_markers": ("Domains", domains.markers),
    "tl.spatial_de": ("Spatial genes", spatial_genes.spatial_de),
    "tl.boost_gp": ("Count model", spatial_genes.boost_gp),
    "tl.cell_type_spatial_de": ("Within cell types", cell_types),
    "tl.expression_patterns": ("Patterns", gene_groups.patterns),
    "tl.gene_modules": ("Modules", gene_groups.modules),
    "tl.enrichment": ("Enrichment", gene_groups.enrichment),
    "tl.coexpression_network": ("Network", network.network),
    "tl.joint_covariance": ("Network", network.covariance),
    "tl.covariance_clusters": ("Network", network.clusters),
    "tl.spatial_factors": ("Factors", domains.factors),
}


def result_keys(adata: AnnData) -> list[str]:
    """Return the keys of all results, in the order of the page."""
    tools = {
        key: entry.get("tool") for key, entry in adata.uns.items() if isinstance(entry, Mapping)
    }
    return [
        key
        for tool in _TOOLS
        for key in sorted(tools, key=lambda k: (f"tl.{k}" != tool, k))
        if tools[key] == tool
    ]


def describe(adata: AnnData, key: str) -> Part:
    """Gather what belongs to one result."""
    tool = adata.uns[key]["tool"]
    chapter, fill = _TOOLS[tool]
    part = Part(adata, key, read_result(adata, key, tool), chapter)
    fill(part)
    return part
