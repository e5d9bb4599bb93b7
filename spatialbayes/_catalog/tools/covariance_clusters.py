"""The clusters of cells that vary together."""

from ..record import Chapter, Methods, Step, Tool

TOOL = Tool(
    name="covariance_clusters",
    step=Step("clusters", "Clustering cells"),
    position=100,
    needs=("joint_covariance",),
    settings=("n_clusters", "n_eigenvectors"),
    reserved=("covariance_key",),
    chapter=Chapter("Network", "network:clusters", 120),
    methods=Methods(
        "Locations were clustered by k-means on {method}.",
        ("Chakrabarti2024",),
        paper="Chakrabarti et al. (2024)",
        wording={
            "method": {
                "spectral": "a spectral embedding of their correlation",
                "profiles": "their expression, summed with that of correlated locations",
            }
        },
        departures=lambda params: {
            "the clustering is not spectral": params.get("method") == "profiles"
        },
    ),
)
