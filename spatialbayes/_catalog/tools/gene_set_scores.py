"""The scores of gene sets."""

from ..record import Chapter, Methods, Step, Tool
from .enrichment import TOOL as ENRICHMENT

_SETS = next(flag for flag in ENRICHMENT.flags if flag.name == "gene_sets")

TOOL = Tool(
    name="gene_set_scores",
    step=Step("scores", "Scoring gene sets"),
    position=125,
    files=("gene_set_scores.csv", "gene_set_scores_sets.csv"),
    flags=(
        _SETS._replace(if_missing="The step scores needs a GMT file. Name it with --gene-sets."),
    ),
    settings=("min_genes",),
    chapter=Chapter("Gene sets", "gene_sets:gene_sets", 95),
    methods=Methods(write="gene_groups:gene_sets"),
)
