"""The groups of genes that share a covariance."""

from ..phrases import CONSENSUS
from ..record import Chapter, Flag, Methods, Step, Tool

TOOL = Tool(
    name="gene_modules",
    step=Step("modules", "Grouping genes by covariance", by_default=True),
    position=120,
    flags=(Flag("n_modules"),),
    settings=("prior", "center", "max_locations"),
    chapter=Chapter("Modules", "gene_groups:modules", 80),
    methods=Methods(
        "{n_modules} gene module(s) of {response} came from {method}, each with the covariance of "
        "SR-GMM (Sottosanti et al. 2025).",
        ("Sottosanti2025",),
        {
            "method": {
                "stochastic_em": "stochastic EM",
                "consensus": CONSENSUS,
                "range": "a mixture of stationary kernels",
            }
        },
        lambda params: {
            "that model did not choose the groups, and only describes them": (
                params.get("method") in ("consensus", "range")
            ),
            "its regressions shrink towards a stationary covariance, and not zero": (
                params.get("prior") == "stationary"
            ),
            "the residuals are not binomial deviances": params.get("transform") == "pearson",
        },
    ),
)
