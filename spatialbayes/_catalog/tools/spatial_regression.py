"""The regression on a distance, an axis or regions."""

from .. import terms
from ..record import Chapter, Flag, Methods, Step, Tool

_TABLES = "", "_replicates", "_curves", "_means", "_conditions"
_NO_TERM = "The step regression needs a term. Name it with --regress or --distance-to."

TOOL = Tool(
    name="spatial_regression",
    step=Step("regression", "Regressing genes on position"),
    position=135,
    keys=terms.KEYS,
    files=tuple(f"{key}{name}.csv" for key in terms.KEYS for name in _TABLES),
    flags=(
        Flag(
            "regress",
            "COLUMN",
            "the obs column to regress genes on: a number, or regions",
            str,
            argument="term",
            if_missing=_NO_TERM,
        ),
        Flag(
            "distance_to",
            "COLUMN=LABELS",
            "regress on the distance to these, as in region=tumour,necrosis",
            terms.target,
            argument="term",
            if_missing=_NO_TERM,
        ),
        Flag(
            "inside",
            "HOW",
            "the target's own distances: zero (default), signed from its edge, or omit",
            terms.one_of("zero", "signed", "omit"),
            argument="term",
        ),
        Flag(
            "shape",
            "SHAPE",
            "linear (default), or a smooth curve",
            terms.one_of("linear", "smooth"),
        ),
        Flag(
            "regress_reference",
            "LABEL",
            "the region that the others are compared with",
            str,
            argument="reference",
        ),
    ),
    flag_group="spatial regression",
    heeds=("cell_types", "condition", "reference", "replicate"),
    heeds_if_given=("gene_sets",),
    columns=terms.columns,
    spelling={
        "reference": "regress_reference",
        "condition_reference": "reference",
        "cell_type_key": "cell_types",
        "target": "distance_to",
    },
    settings=("n_knots", "spillover", "scores", "condition_reference"),
    calls=terms.calls,
    check=terms.check,
    chapter=Chapter("Spatial regression", "regression:regression", 15),
    methods=Methods(write="comparisons:regression"),
)
