"""The groups of genes that are high in the same places."""

from ..phrases import CONSENSUS
from ..record import Chapter, Flag, Methods, Step, Tool

TOOL = Tool(
    name="expression_patterns",
    step=Step("patterns", "Grouping genes by pattern", by_default=True),
    position=110,
    genes_from="spatial_de",
    flags=(Flag("n_patterns"),),
    settings=("amplitudes",),
    chapter=Chapter("Patterns", "gene_groups:patterns", 70),
    methods=Methods(
        "Genes were grouped by {method}, around {n_patterns} Gaussian-process pattern(s) like "
        "those of SpatialDE (Svensson et al. 2018).",
        ("Svensson2018",),
        {"method": {"variational": "variational EM", "consensus": CONSENSUS}},
        lambda params: {
            "the model did not choose the groups, and only fitted their patterns": (
                params.get("method") == "consensus"
            ),
            "each gene has an amplitude": bool(params.get("amplitudes")),
            "the kernel is Matérn": params.get("kernel") == "matern",
        },
    ),
)
