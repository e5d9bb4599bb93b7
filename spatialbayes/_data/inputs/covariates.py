"""Covariates, as a design matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._runtime.checks import as_names
from ..._runtime.messages import quote, warn
from ..._stats.linalg import independent_columns
from ..study.labels import is_number, merge_spellings
from .obs import obs_column

_MOST_COLUMNS = 200


@dataclass(frozen=True)
class Design:
    """Linearly independent covariates, without the intercept.

    Numeric ones are standardised: centred, and divided by `scales`. A categorical one has
    an indicator for each level but its first.
    """

    matrix: np.ndarray
    names: list[str]
    scales: np.ndarray


def read_design(
    adata: AnnData, covariates: str | Sequence[str] | None, rows: np.ndarray, sections: list[slice]
) -> Design:
    """Encode `obs` columns at `rows`, leaving out what the sections and earlier columns explain."""
    columns: list[tuple[str, np.ndarray, float]] = []
    redundant = []
    for name in as_names(covariates):
        values = obs_column(adata, name, "covariates").iloc[rows]
        if values.nunique() == 1:
            redundant.append(name)
        elif is_number(values):
            numbers = values.to_numpy(dtype=np.float64)
            center, scale = numbers.mean(), numbers.std()
            columns.append((name, (numbers - center) / scale, scale))
        else:
            labels = pd.Categorical(merge_spellings(values)).remove_unused_categories()
            if len(columns) + len(labels.categories) > _MOST_COLUMNS:
                raise ValueError(
                    f"The covariate {name!r} has {len(labels.categories)} levels, and a design "
                    f"may have {_MOST_COLUMNS} columns. Merge rare levels, or, if it is a "
                    "measurement, convert it with `pd.to_numeric`."
                )
            levels = list(enumerate(labels.categories))[1:]
            columns += [(f"{name}[{level}]", labels.codes == code, 1) for code, level in levels]
    matrix = np.array([column[1] for column in columns], dtype=np.float64)
    matrix = matrix.reshape(len(columns), len(rows)).T
    kept = independent_columns(matrix, sections)
    redundant += [column[0] for column, keep in zip(columns, kept, strict=True) if not keep]
    if redundant:
        warn(
            f"Left out the covariates {quote(redundant)}: they are constant within sections or "
            "collinear with the others, so the result is the same without them."
        )
    columns = [column for column, keep in zip(columns, kept, strict=True) if keep]
    scales = np.array([column[2] for column in columns], dtype=float)
    return Design(matrix[:, kept], [column[0] for column in columns], scales)
