"""Cell types, genes and ligand–receptor pairs that lie together."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from ..record import WITHHELD, Chapter, Flag, Methods, Step, Tool, has_scores, load

#: The second holds pairs of genes by sending and receiving type, beside the types' own pairs.
_KEYS = "colocalization", "colocalization_senders"
_TABLES = "", "_curves", "_replicates", "_conditions"


def _type_names(adata: Any, column: str | None) -> list[str]:
    if column in adata.obs:
        return list(map(str, adata.obs[column].dropna().unique()))
    if column in adata.obsm:
        return list(load("_data.inputs.scores:score_table")(adata, column).columns)
    return []


def _names_types(adata: Any, options: Namespace, pairs: Any) -> bool:
    """Say whether --pairs is about the cell types: types may be called by their marker genes."""
    if pairs.attrs["ligand_receptor"]:
        return False
    names = {name.lower() for name in pairs.to_numpy().ravel()}
    types = {name.lower() for name in _type_names(adata, options.cell_types)}
    return bool(types) and len(names & types) >= len(names & set(map(str.lower, adata.var_names)))


def _check(adata: Any, options: Namespace, coming: list[str]) -> None:
    """Refuse pairs or types that the input lacks."""
    column = options.cell_types
    if column in coming or has_scores(options, "colocalization"):
        return
    if column and column not in adata.obsm:
        load("_data.inputs.obs:named_column")(adata, column, "cell_type_key")
    if not options.pairs:
        return
    pairs, names, noun = load("io.pairs:read_pairs")(options.pairs), adata.var_names, "genes"
    if _names_types(adata, options, pairs):
        names, noun = type(names)(_type_names(adata, column), dtype=object), "cell types"
    elif not adata.n_vars:
        raise ValueError(
            "The input has no genes, so --pairs must name two cell types in each row, and "
            "--cell-types their column."
        )
    load("_tools.colocalization.pairs:match_pairs")(pairs, names, noun)


def _calls(adata: Any, options: Namespace) -> list[dict[str, Any]]:
    """Pair the types if there are any, and the genes if --pairs names those or nothing else."""
    adata.uns.pop(_KEYS[1], None)  # of an earlier run, with other pairs
    column, are_labels = options.cell_types, options.cell_types in adata.obs
    study = {
        "condition_key": options.condition,
        "condition_reference": options.reference,
        "replicate_key": options.replicate,
    }
    no_genes = dict.fromkeys(("genes", "mask_var", "groupby"), WITHHELD)
    if has_scores(options, "colocalization"):
        return [study | no_genes]
    genes = study | dict.fromkeys(("genes", "mask_var") * bool(options.pairs), WITHHELD)
    if not column:
        return [genes]
    types = study | no_genes | dict.fromkeys(("layer", "size_factors"), WITHHELD)
    types["cell_type_key"] = column
    if not options.pairs or _names_types(
        adata, options, load("io.pairs:read_pairs")(options.pairs)
    ):
        return [types]
    # Proportions cannot say which cell sends.
    genes |= {"groupby": column if are_labels else None, "key_added": _KEYS[1]}
    return [types | {"pairs": None}, genes]


TOOL = Tool(
    name="colocalization",
    step=Step("colocalization", "Finding what lies together"),
    position=140,
    keys=_KEYS,
    files=tuple(f"{key}{name}.csv" for key in _KEYS for name in _TABLES),
    flags=(
        Flag(
            "pairs",
            "FILE",
            "a table of ligands and receptors, or of pairs of genes or of --cell-types",
            Path,
            check="io.pairs:read_pairs",
            adds_step=True,
        ),
    ),
    flag_group="co-localisation",
    heeds=("cell_types", "condition", "reference", "replicate"),
    columns=lambda options: [options.cell_types] if options.cell_types else [],
    spelling={
        "condition_reference": "reference",
        "cell_type_key": "cell_types",
        "groupby": "cell_types",
    },
    default_with="cell_types",
    settings=("radii", "spillover", "scores"),
    calls=_calls,
    check=_check,
    chapter=Chapter("Co-localisation", "colocalization:colocalization", 17),
    methods=Methods(write="comparisons:colocalization"),
)
