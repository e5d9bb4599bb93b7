"""The linear model over samples: conditions, pairs and covariates, and what they cannot show."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._data.study.cohort import Cohort, varies_within
from ..._data.study.guesses import tell
from ..._data.study.labels import label_column
from ..._runtime.messages import quote
from ..._stats.linalg import independent_columns
from ...models.compare_conditions import LinearDesign


class Comparison(NamedTuple):
    """A design, with the condition that each contrast sets against the reference."""

    design: LinearDesign
    conditions: list[str]
    #: None for a numeric condition.
    reference: str | None
    is_paired: bool
    guesses: dict[str, str]


def _covariate(adata: AnnData, cohort: Cohort, name: str) -> np.ndarray:
    """Encode a column for the samples, as the mean over their sections."""
    if varies_within(adata, name, cohort.rows):
        raise ValueError(
            f"The covariate {name!r} varies within sections, but here covariates describe samples, "
            "as batch and sex do. To compare within cell types or regions, use `groupby=`."
        )
    column = label_column(adata, name, "covariates")
    values = column.iloc[[rows[column.iloc[rows].notna().argmax()] for rows in cohort.rows]]
    if values.isna().any():
        whose = cohort.samples["replicate"].iloc[cohort.owners[values.isna()]].unique()
        raise ValueError(
            f"The covariate {name!r} is missing for {quote(whose)}, so their conditions cannot be "
            "adjusted for it. Fill it in, or remove those replicates or the covariate."
        )
    if values.dtype.kind in "iuf":
        encoded = ((values - values.mean()) / (values.std() or 1)).to_frame()
    else:
        encoded = pd.get_dummies(values.cat.remove_unused_categories(), dtype=float)
    return encoded.groupby(cohort.owners).mean().to_numpy(float)


def _conditions(cohort: Cohort) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return the tested columns, their sides and their names."""
    condition, name = cohort.samples["condition"], cohort.keys["condition_key"]
    if cohort.reference is None:
        values = condition.to_numpy(float)
        sides = np.array([[values > values.min(), values < values.max()]])
        return (values - values.mean())[:, None], sides, [f"{name}, for each unit"]
    others, labels = [c for c in condition.unique() if c != cohort.reference], condition.to_numpy()
    sides = np.array([[labels == other, labels == cohort.reference] for other in others])
    return sides[:, 0].T.astype(float), sides, list(map(str, others))


def _estimable(others: np.ndarray, tested: np.ndarray) -> bool:
    matrix = np.hstack([others, tested])
    return bool(independent_columns(matrix, [slice(None)])[others.shape[1] :].all())


def _pairs(cohort: Cohort, tested: np.ndarray) -> tuple[np.ndarray, str]:
    """Return a column for each replicate if conditions can be compared within those, and a note."""
    replicates = cohort.samples["replicate"]
    repeated, columns = replicates.duplicated(keep=False), np.empty((len(replicates), 0))
    if not repeated.any():
        return columns, ""
    paired = pd.get_dummies(pd.factorize(replicates)[0], dtype=float).to_numpy()
    enough = replicates[repeated].nunique() >= 2 and repeated.mean() >= 0.5
    if enough and _estimable(paired, tested):
        alone = f" {quote(replicates[~repeated])} have one condition only, and add nothing."
        return paired, "Conditions are compared within each replicate." + alone * (
            not repeated.all()
        )
    if cohort.reference is None:
        raise ValueError(
            f"Only {quote(replicates[repeated].unique())} were measured at several values of the "
            "condition: too few to compare within replicates, and not independent. Keep one value "
            "for each."
        )
    return columns, (
        f"{quote(replicates[repeated].unique())} have several conditions, but too few replicates "
        "do for a paired design. The pairing is ignored, which costs some power."
    )


def read_comparison(adata: AnnData, cohort: Cohort, covariates: Sequence[str]) -> Comparison:
    """Build the design, or say why the conditions cannot be compared."""
    if cohort.fault:
        raise ValueError(cohort.fault)
    tested, sides, conditions = _conditions(cohort)
    paired, note = _pairs(cohort, tested)
    others = paired
    for name in covariates:
        others = np.hstack([others, _covariate(adata, cohort, name)])
        if not _estimable(others, tested):
            raise ValueError(
                f"The condition is confounded with {name!r}: it follows from the covariates, so "
                "no difference can be credited to one and not the other. That takes samples of "
                f"several conditions with the same {name!r}. Without the covariate, results "
                "mix the two."
            )
    others = others[:, independent_columns(others, [slice(None)])]
    matrix = np.hstack([np.ones((len(tested), 1)), others, tested])
    if len(matrix) <= matrix.shape[1] or (sides.sum(axis=2) < 2).any():
        raise ValueError(
            f"{len(matrix)} samples are too few for a design with {matrix.shape[1]} terms: nothing "
            "is left to show how replicates vary. Add replicates, or use fewer `covariates`."
        )
    tell(guesses := {"pairs": note} if note else {})
    reference = None if cohort.reference is None else str(cohort.reference)
    return Comparison(
        LinearDesign(matrix, sides), conditions, reference, bool(paired.size), guesses
    )
