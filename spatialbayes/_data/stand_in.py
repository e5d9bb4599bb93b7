"""Objects that share an AnnData's data, and that a tool may write to."""

import numpy as np
import pandas as pd
from anndata import AnnData

from .inputs.obs import on_tissue
from .inputs.on_disk import share_raw

MAPPINGS = ("uns", "obsm", "varm", "obsp", "varp", "layers")
#: The column of a stand-in that names the parts of the tissue that have one sample and section.
PARTS = "section of a sample"


def stand_in(adata: AnnData) -> AnnData:
    """Copy the annotations, and share all else."""
    shared = {name: {k: v for k, v in getattr(adata, name).items() if k} for name in MAPPINGS}
    work = AnnData(adata.X, obs=adata.obs.copy(), var=adata.var.copy(), **shared)
    if adata.raw is not None:
        share_raw(work, adata.raw.X, adata.raw.var)
    return work


def part_codes(parts: list[np.ndarray], n_obs: int) -> np.ndarray:
    """Return each row's position among some sets of rows, or -1."""
    codes = np.full(n_obs, -1)
    for code, rows in enumerate(parts):
        codes[rows] = code
    return codes


def with_parts(adata: AnnData, parts: list[np.ndarray]) -> AnnData:
    """Return a stand-in whose sections are these sets of rows, and whose other rows are off."""
    work, codes = stand_in(adata), part_codes(parts, adata.n_obs)
    work.obs[PARTS] = pd.Categorical.from_codes(codes, pd.RangeIndex(len(parts)))
    if (codes[on_tissue(adata)] < 0).any():
        work.obs["in_tissue"] = (codes >= 0).astype(np.int8)
    return work
