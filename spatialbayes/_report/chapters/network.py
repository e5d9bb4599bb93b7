"""The chapter on links between genes, and on the cells' clusters."""

from ... import get, pl
from ..parts import Part
from ..words import counted, listed

_NAMED = 4
_COLUMNS = {
    "source": "Gene",
    "target": "Partner",
    "partial_correlation": "Partial correlation",
    "lower": "From",
    "upper": "To",
}


def network(part: Part) -> None:
    """Name the strongest links, as the candidates that they are."""
    table = part.tables[part.key] = part.result["table"]
    graph = part.graphs[part.key] = get.coexpression_network(part.adata, key=part.key)
    genes = len(graph)
    if table.empty:
        part.finding = (
            f"The network has no direct link: where its {genes} genes look alike, shared location "
            "or chance may explain it."
        )
        return
    pairs = (
        f"{row.source} {'with' if row.partial_correlation > 0 else 'against'} {row.target}"
        for row in table.head(_NAMED).itertuples()
    )
    part.finding = (
        f"The network has {counted(len(table), 'link')} among {genes} genes, which vary "
        f"together beyond what position explains. The strongest: {listed(pairs)}."
    )
    part.doubts.append(
        "Links are candidates: in real tissues a second section repeats four to seven in ten. "
        "Markers of one cell type, or two partners of one gene, can be linked with no direct tie."
    )
    part.excerpt = table.head(10)[list(_COLUMNS)].rename(columns=_COLUMNS)
    caption = (
        "Links that neither the other genes nor shared location explain. By default the network "
        "has the 50 most spatial genes, and at most one for every ten locations."
    )
    part.show(pl.coexpression_network, caption)


def covariance(part: Part) -> None:
    """Show the correlations that the network is read from."""
    part.show(
        pl.gene_correlations, "Correlations between genes, once spatial smoothness is allowed for."
    )
    part.show(pl.correlation_by_distance, "How the correlation between cells fades with distance.")


def clusters(part: Part) -> None:
    """Map the clusters of cells."""
    part.add_location_table(part.key)
    count = part.adata.obs[part.key].nunique()
    part.finding = f"The locations fall into {counted(count, 'cluster')}."
    part.show(
        pl.covariance_clusters, "Clusters of cells that vary together. They need not be regions."
    )
    part.show(pl.cluster_elbows, "The evidence for their number.")
