"""The joint covariance of genes and cells."""

from ..phrases import CHAINS
from ..record import Chapter, Methods, Step, Tool

TOOL = Tool(
    name="joint_covariance",
    step=Step("network", "Finding the network", by_default=True),
    position=80,
    settings=("min_fraction", "center"),
    chapter=Chapter("Network", "network:covariance", 110),
    methods=Methods(
        "The joint covariance of genes and cells (Chakrabarti et al. 2024), on {response}, was "
        "{method}.",
        ("Chakrabarti2024",),
        {
            "method": {
                "mcmc": f"sampled in {CHAINS}",
                "fast": "averaged over two short chains, until it had settled",
            }
        },
        lambda params: {
            "counts were not log-normalised": params.get("transform") == "pearson",
            "genes were centred": bool(params.get("center")),
            "genes were filtered to one spatial dependence if theirs differed": bool(
                params.get("equalize")
            ),
            "the prior of their covariance was fitted to the data": bool(params.get("shrink")),
        },
    ),
)
