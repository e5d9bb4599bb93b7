"""The count model of spatial genes."""

from ..record import Chapter, Methods, Step, Tool

TOOL = Tool(
    name="boost_gp",
    step=Step("boost_gp", "Fitting the count model"),
    position=30,
    settings=("min_fraction",),
    chapter=Chapter("Count model", "spatial_genes:boost_gp", 50),
    methods=Methods(
        "Counts were modelled with the zero-inflated negative-binomial process of BOOST-GP "
        "(Li et al. 2021), fitted by {method}.",
        ("Li2021",),
        {"method": {"laplace": "Laplace's approximation", "mcmc": "MCMC"}},
        lambda params: {
            "the posterior was approximated and not sampled": params.get("method") == "laplace",
            "size factors are robust totals": params.get("size_factors") == "robust",
            "the null model may lack a random effect": params.get("null") == "both",
            "length scales have a log-uniform prior": str(params.get("length_scales")) == "auto",
            "the prior of extra zeros was fitted": str(params.get("zero_prior")) == "auto",
            "genes were selected by Bayesian FDR": params.get("selection") == "fdr",
        },
    ),
)
