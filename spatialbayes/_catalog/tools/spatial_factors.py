"""The factor model."""

from ..phrases import CHAINS
from ..record import Chapter, Flag, Methods, Params, Step, Tool


def _departures(params: Params) -> dict[str, bool]:
    # Format 1 stores no method. It had chains alone, and a flat prior.
    is_default = params.get("preset") == "default" and "method" in params
    return {
        "the posterior was approximated and not sampled": params.get("method") == "variational",
        "the prior of the loadings is not flat, but taken from an early step of EM on the same "
        "data": is_default and params["project"] and "loading_prior" not in params,
        "non-spatial factors were added": params["n_nonspatial"] > 0,
    }


TOOL = Tool(
    name="spatial_factors",
    step=Step("factors", "Fitting factors", by_default=True),
    position=50,
    files=("factor_loadings.csv",),
    flags=(Flag("n_factors"),),
    settings=("n_nonspatial", "section_means"),
    chapter=Chapter("Factors", "domains:factors", 130),
    methods=Methods(
        "{n_factors} spatial and {n_nonspatial} non-spatial factors of {response} were fitted "
        "with the model of ProjMC² (Zhang 2025), {method}.",
        ("Zhang2025",),
        {"method": {"mcmc": f"in {CHAINS}", "variational": "by variational EM"}},
        _departures,
    ),
)
