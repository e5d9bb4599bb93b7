"""What patterns and modules share: the consensus of halves of the tissue, and its record."""

from typing import Any

import numpy as np
import pandas as pd

from .._runtime.messages import info
from .._stats.consensus import N_BLOCKS, Grouping, Halves, split_tissue
from ..vecchia.geometry.binning import Groups, equal_groups
from ..vecchia.geometry.knn import knn_weights

_NEIGHBORS = 8


def tissue_halves(values: np.ndarray, groups: Groups, n_jobs: int | None) -> Halves:
    """Split values, which have a row for each group of locations, along compact blocks."""
    blocks = equal_groups(groups.centers, groups.sections, N_BLOCKS).labels
    neighbors = knn_weights(groups.centers, groups.sections, _NEIGHBORS)
    return split_tissue(values, blocks, neighbors, n_jobs)


def replication_entries(halves: Halves, grouping: Grouping, labels: np.ndarray) -> dict[str, Any]:
    """Tell how well the groups replicate, and return that for storing."""
    info(
        f"halves of the tissue agree with an adjusted Rand index of {grouping.agreement:.2f}; "
        f"{np.sum(labels < 0)} genes have no clear group. They agreed best with "
        f"smoothing_passes={halves.passes}"
    )
    tried = {"n_groups": list(grouping.tried), "agreement": list(grouping.tried.values())}
    return {
        "n_genes": len(labels),
        "agreement": grouping.agreement,
        "smoothing_passes": halves.passes,
        "replication": pd.DataFrame(tried),
    }
