"""The study, as the tools read it."""

import pandas as pd
from anndata import AnnData

from .._data.inputs.obs import check_adata
from .._data.inputs.spatialdata import find_table, is_spatial_data
from .._data.study.source import Source
from .._data.study.table import read_design_table
from .._runtime.docstrings import documented
from .._runtime.messages import warn


@documented
def study_design(
    adata: AnnData,
    condition_key: str | None = None,
    *,
    replicate_key: str | None = None,
    library_key: str | None = None,
    reference: str | int | float | None = None,
    layer: str | None = None,
    spatial_key: str = "spatial",
    table_key: str | None = None,
) -> pd.DataFrame:
    """Show how the tools will read a study, and give the warnings that they would.

    Parameters
    ----------
    adata
        Before or after any tool. It is not changed, and needs no genes.
    condition_key
        The column of `obs` with the conditions, if any are to be compared.
    replicate_key
        The column that names the patient or animal; by default one that groups the sections.
    reference
        The baseline condition; by default one named like "control", or else the first.
    library_key
        The column that names each location's section; by default one such as `sample`.
    {layer}
    {spatial_key}
    {table_key}

    Returns
    -------
    A row for each section, or for each part of one that holds several replicates or conditions.

    `section`, `replicate`, `condition`
        Its labels. Without a column for them, the tissue is one section called "all", and each
        section is a replicate.
    `n_locations`, `median_counts`
        Its locations on the tissue, and their median total count; NaN if there are no counts.
    `n_genes`
        The genes that it measured, without negative controls.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_cohort(2, n_sections=2, n_locations=100, n_genes=30)
    >>> design = sb.get.study_design(adata, "condition", replicate_key="patient")
    >>> len(design), design["replicate"].nunique()
    (8, 4)
    """
    adata = find_table(adata, table_key) if is_spatial_data(adata) else adata
    source = Source(layer, spatial_key, library_key, condition_key=condition_key)
    explicit = frozenset(["library_key"] * bool(library_key))
    source = source._replace(replicate_key=replicate_key, reference=reference, explicit=explicit)
    design = read_design_table(check_adata(adata, needs_genes=False), source)
    if design.cohort is not None and design.cohort.fault:
        warn(design.cohort.fault)
    return design.table
