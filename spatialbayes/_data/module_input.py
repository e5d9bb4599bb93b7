"""The gene modules' input."""

from typing import Any

import numpy as np

from .._runtime.memory import check_memory
from ..models import srgmm
from ..vecchia._binning import Groups, equal_groups
from .expression import Expression
from .graph import ranked_graph
from .pooled import pooled_values

_FEWEST_GROUPS = 30


def module_input(
    expression: Expression, genes: np.ndarray, settings: dict[str, Any], n_jobs: int | None
) -> tuple[srgmm.Genes, Groups]:
    """Pool the locations if they are many, and lay out the genes for the model."""
    locations, center = expression.locations, settings["center"]
    size = min(len(locations), settings["max_locations"])
    entries = (settings["n_neighbors"] + 1) ** 2 / 2
    check_memory(
        size * (24 * len(genes) + 100 * entries)
        + len(genes) * (24 * len(genes) + 13_000 * settings["n_neighbors"]),
        f"Grouping {len(genes):,} genes at {size:,} locations",
        "Lower `max_locations` or `n_neighbors`, or choose fewer `genes`.",
    )
    groups = equal_groups(
        locations.coords, locations.sections, settings["max_locations"], _FEWEST_GROUPS
    )
    values = pooled_values(expression, genes, groups.averaging, center=center, n_jobs=n_jobs)
    if settings["scale"]:
        values /= np.maximum(values.std(axis=0), 1e-300)
    graph, ranks = ranked_graph(groups.centers, groups.sections, settings["n_neighbors"], n_jobs)
    model = srgmm.Settings(
        settings["prior"] == "stationary", not center, settings["prior_variance"]
    )
    data = srgmm.prepare_genes(values, groups.centers, graph, ranks, groups.sections, model, n_jobs)
    return data, groups
