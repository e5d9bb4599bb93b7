"""The command's term of a regression: a column of `obs`, or a distance that it measures."""

from argparse import ArgumentTypeError, Namespace
from collections.abc import Callable
from typing import Any

from .record import WITHHELD, has_scores, load

#: The column that holds the distance. An input may well have a ``distance`` of its own.
DISTANCE = "target_distance"
#: The results for the genes, and beside them for the cell types' shares and the gene sets.
KEYS = "spatial_regression", "spatial_regression_shares", "spatial_regression_gene_sets"


def one_of(*choices: str) -> Callable[[str], str]:
    """Return a parser of a flag that takes one of some words."""

    def parse(text: str) -> str:
        if text not in choices:
            raise ArgumentTypeError(f"expected one of {', '.join(choices)}, not {text!r}")
        return text

    return parse


def target(text: str) -> tuple[str, str]:
    """Parse a column and its labels. Only the data can tell whether a comma is part of a label."""
    column, _, labels = (part.strip() for part in text.partition("="))
    if not column or not labels.strip(", "):
        raise ArgumentTypeError(f"expected a column and labels, as in region=tumour, not {text!r}")
    return column, labels


def columns(options: Namespace) -> list[str]:
    """Name the columns that the step reads: first that of the term, then that of cell types."""
    names = [options.regress or (options.distance_to or [None])[0], options.cell_types]
    return [load("io.storable:storable_name")(name) for name in filter(None, names)]


def _present_name(adata: Any, options: Namespace, label: str) -> str:
    """Follow a domain's number to its name, so that a command can be repeated with the names."""
    column = columns(options)[0]
    if column != "spatial_domains" or label in set(map(str, adata.obs[column].unique())):
        return label
    return (options.rename_domains or {}).get(label, label)


def _labels(adata: Any, options: Namespace) -> list[str]:
    text = options.distance_to[1]
    is_one = text in set(map(str, adata.obs[columns(options)[0]].unique()))
    labels = [text] if is_one else filter(None, map(str.strip, text.split(",")))
    return [_present_name(adata, options, label) for label in labels]


def _check_flags(options: Namespace) -> None:
    if options.regress and options.distance_to:
        raise ValueError("A regression has one term. Drop --regress or --distance-to.")
    if options.inside and not options.distance_to:
        raise ValueError("--inside is about the target of --distance-to. Name one, or drop it.")
    if options.regress_reference and options.distance_to:
        raise ValueError("A distance has no baseline label. Drop --regress-reference.")
    if options.regress in filter(
        None, (options.condition, options.cell_types, *(options.covariates or ()))
    ):
        raise ValueError(
            f"--regress names {options.regress!r}, which is also the condition, the cell types or "
            "a covariate, so no effect could be credited to it. Drop it there."
        )


def _has_genes(adata: Any) -> bool:
    return bool(load("_data.inputs.stored:has_genes")(adata))


def _shares(adata: Any, options: Namespace) -> str | None:
    """Return --cell-types if they can serve as scores. Numbers would pass for a measurement."""
    if (name := options.cell_types) in adata.obs:
        return str(name) if load("_data.inputs.scores:names_labels")(adata, [name]) else None
    return str(name) if name in adata.obsm else None


def check(adata: Any, options: Namespace, coming: list[str]) -> None:
    """Refuse a term that cannot be fitted. A column that is still `coming` is judged later."""
    _check_flags(options)
    has_response = (
        _has_genes(adata) or has_scores(options, "spatial_regression") or _shares(adata, options)
    )
    if not (has_response or options.cell_types in coming):
        raise ValueError(
            "The input has no genes. Name the types to regress with --cell-types: proportions, or "
            "up to 100 labels that are not stored as numbers."
        )
    if (column := columns(options)[0]) in coming:
        return
    load("_data.inputs.obs:named_column")(adata, column, "term" if options.regress else "target")
    if options.distance_to:
        load("_tools.distance_to.targets:read_region")(adata, _labels(adata, options), column)
    else:
        rows = load("_data.inputs.obs:on_tissue")(adata).nonzero()[0]
        n_knots = 5 if options.shape == "smooth" else None
        read_term = load("_tools.spatial_regression.term:read_term")
        read_term(adata, column, rows, options.regress_reference, n_knots)


def _measure(adata: Any, options: Namespace) -> None:
    labels, column = _labels(adata, options), columns(options)[0]
    place = {
        "spatial_key": options.spatial_key,
        "library_key": options.library_key or options.replicate,
    }
    load("pp:distance_to")(
        adata,
        labels,
        groupby=column,
        signed=options.inside == "signed",
        omit_target=options.inside == "omit",
        key_added=DISTANCE,
        n_jobs=options.threads,
        **{name: value for name, value in place.items() if value},
    )


def calls(adata: Any, options: Namespace) -> list[dict[str, Any]]:
    """Measure the distance if that is the term, and regress genes, shares and gene sets on it."""
    if options.distance_to:
        _measure(adata, options)
    for key in KEYS[1:]:  # of an earlier run, with other options
        adata.uns.pop(key, None)
    reference, types = options.regress_reference, options.cell_types
    study = {
        "term": options.regress or DISTANCE,
        "reference": reference and _present_name(adata, options, reference),
        "condition_key": options.condition,
        "condition_reference": options.reference,
        "replicate_key": options.replicate,
    }
    # Proportions cannot say which cell has a molecule, so their genes are those of whole spots.
    genes = study | {"cell_type_key": types if types in adata.obs else None}
    if has_scores(options, "spatial_regression"):
        return [genes]
    # A few scores take no time, and the step's checkpoint is that of the genes.
    study |= dict.fromkeys(("genes", "mask_var", "layer", "size_factors", "checkpoint"), WITHHELD)
    if not _has_genes(adata):
        return [study | {"scores": types}]
    has_sets = options.gene_sets and "gene_set_scores" in adata.obsm
    scores = zip(KEYS[1:], (_shares(adata, options), has_sets and "gene_set_scores"), strict=True)
    return [genes, *(study | {"scores": name, "key_added": key} for key, name in scores if name)]
