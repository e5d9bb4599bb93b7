"""The comparison of conditions."""

from argparse import Namespace
from typing import Any

from ..record import Chapter, Flag, Methods, Step, Tool, has_scores, load

_TABLES = "expression", "pattern", "spatial_variance", "abundance", "edges", "samples"


def _groupby(adata: Any, options: Namespace) -> str | None:
    """Return the groups. Without genes to find domains from, they are the cell types or niches."""
    is_of_scores = has_scores(options, "compare_conditions")
    if options.groupby or is_of_scores or load("_data.inputs.stored:has_genes")(adata):
        return options.groupby
    return options.cell_types or "spatial_domains"


def _check(adata: Any, options: Namespace, coming: list[str]) -> None:
    """Refuse groups that neither the input nor an earlier step has."""
    groupby = _groupby(adata, options)
    if groupby is None or groupby in (*coming, *adata.obs) or _are_proportions(adata, options):
        return
    if not (options.groupby or options.cell_types):
        raise ValueError("The input has no genes. Name the labels to compare with --cell-types.")
    load("_data.inputs.obs:named_column")(adata, groupby, "groupby")


def _are_proportions(adata: Any, options: Namespace) -> bool:
    groupby = _groupby(adata, options)
    return not options.groupby and groupby in adata.obsm and groupby not in adata.obs


def _calls(adata: Any, options: Namespace) -> list[dict[str, Any]]:
    if _are_proportions(adata, options):
        return []  # --condition is then for their co-localisation alone
    groupby = _groupby(adata, options)
    return [{"groupby": groupby, "n_domains": None if groupby else options.n_domains}]


TOOL = Tool(
    name="compare_conditions",
    step=Step("conditions", "Comparing conditions"),
    position=130,
    files=tuple(f"compare_conditions_{name}.csv" for name in _TABLES),
    flags=(
        Flag(
            "condition",
            "COLUMN",
            "the column that says treated or control, in obs or the sample sheet",
            str,
            argument="condition_key",
            if_missing="To compare conditions, name their column with --condition.",
        ),
        Flag(
            "replicate",
            "COLUMN",
            "the column of patients or animals (default: one that groups the sections, else each "
            "section counts as one)",
            str,
            argument="replicate_key",
        ),
        Flag(
            "reference",
            "CONDITION",
            "the baseline (default: one such as control, else the first)",
            str,
        ),
        Flag(
            "groupby",
            "COLUMN",
            "the cell types or regions to compare within (default: shared domains)",
            str,
        ),
    ),
    flag_group="comparing conditions",
    heeds=("n_domains",),
    heeds_if_given=("transfer_domains", "niches", "cell_types"),
    columns=lambda options: [options.groupby] if options.groupby else [],
    spelling={"cell_type_key": "groupby"},
    settings=("tests", "spillover", "scores"),
    calls=_calls,
    check=_check,
    check_cohort="_tools.compare_conditions.design:read_comparison",
    chapter=Chapter("Conditions", "conditions:conditions", 10),
    methods=Methods(write="comparisons:conditions"),
)
