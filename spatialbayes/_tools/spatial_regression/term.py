"""The column that genes are regressed on: a number, a curve of one, or labels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._data.inputs.obs import named_column, stored_entry
from ..._data.study.cohort import baseline_level
from ..._data.study.guesses import Guesses, joined
from ..._data.study.labels import (
    codes_guess,
    could_be_codes,
    is_number,
    label_column,
    spelling_guess,
)
from ..._data.study.provenance import learnt_from
from ..._runtime.messages import quote
from ...models.spatial_regression import curve_basis, denser_at_edge, spread_points

#: Measured means are kept for so many stretches of a number.
_BINS = 12
MOST_LEVELS = 100


@dataclass(frozen=True)
class Term:
    """Arrays have a row for each of `obs`."""

    name: str
    #: The numbers, or the labels' codes, of which the reference has 0. NaN where there is none.
    values: np.ndarray
    #: The reference and then the other labels; None for a number.
    labels: list[str] | None
    #: Those of a curve; None for a straight line.
    knots: np.ndarray | None
    is_distance: bool = False

    @property
    def levels(self) -> list[str]:
        """What each contrast is called."""
        return [self.name] if self.labels is None else self.labels[1:]

    @cached_property
    def has_regions(self) -> bool:
        """Whether it holds labels, or just two numbers that stand for them."""
        return self.labels is not None or pd.Series(self.values).nunique() == 2

    @property
    def n_coefficients(self) -> int:
        """The columns of one contrast."""
        return 1 if self.knots is None else len(self.knots)

    def has(self, level: int, values: np.ndarray) -> np.ndarray:
        """Mark those of some values that a contrast is fitted to."""
        return np.isfinite(values) if self.labels is None else np.isin(values, [0, level + 1])

    def columns(self, values: np.ndarray) -> np.ndarray:
        """Return the design of a contrast's values."""
        if self.knots is not None:
            return curve_basis(values, self.knots)
        return (values if self.labels is None else values > 0)[:, None].astype(float)

    def bins(self) -> np.ndarray:
        """Return each row's label, or its stretch of the number, or -1."""
        known, codes = np.isfinite(self.values), np.full(len(self.values), -1)
        values = self.values[known]
        if self.labels is None:
            edges = _points(values, _BINS + 1, is_distance=self.is_distance)[1:-1]
            values = np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
        codes[known] = values
        return codes


def _points(values: np.ndarray, count: int, *, is_distance: bool) -> np.ndarray:
    points = spread_points(values, count)
    return denser_at_edge(points, values) if is_distance else points


def _numbers(
    column: pd.Series, reference: object, n_knots: int | None, *, is_distance: bool
) -> tuple[Term, Guesses]:
    name, values = str(column.name), column.to_numpy(float, na_value=np.nan)
    if reference is not None:
        raise ValueError(
            f"{name!r} is numeric, so effects are slopes and have no `reference`. To compare "
            f"stretches of it, cut it into labels: `pd.cut(adata.obs[{name!r}], 3)`."
        )
    if n_knots is not None and column.nunique() < 4:
        raise ValueError(
            f"{name!r} has only {column.nunique()} values, which is too few for a curve. Leave out "
            "`shape=`, or make them labels."
        )
    known = values[np.isfinite(values)]
    knots = None if n_knots is None else _points(known, n_knots, is_distance=is_distance)
    slopes = "effects are slopes, unless `reference=` names the baseline among groups"
    return Term(name, values, None, knots, is_distance), codes_guess(column, slopes)


def _labels(column: pd.Series, reference: object, n_knots: int | None) -> tuple[Term, Guesses]:
    name = str(column.name)
    labels = (column.astype("Int64") if is_number(column) else column).astype("category")
    levels = pd.Series(labels.cat.remove_unused_categories().cat.categories)
    is_text_of_numbers = pd.to_numeric(levels.astype(str), "coerce").notna().mean() > 0.9
    cure = " If it holds numbers, convert it with `pd.to_numeric`." * bool(is_text_of_numbers)
    if n_knots is not None:
        raise ValueError(f"{name!r} holds labels, which have no curve. Leave out `shape=`.{cure}")
    if len(levels) > MOST_LEVELS:
        raise ValueError(
            f"{name!r} has {len(levels):,} labels, and a term may have {MOST_LEVELS}. Merge them, "
            f"or keep those to compare.{cure}"
        )
    if reference is None and set(map(str, levels)) == {"False", "True"}:
        reference = "False"
    baseline, guesses = baseline_level(levels, reference, "reference", f"a label of {name!r}")
    ordered = [baseline, *(level for level in levels if level != baseline)]
    codes = labels.cat.set_categories(ordered).cat.codes.to_numpy()
    term = Term(name, np.where(codes < 0, np.nan, codes), list(map(str, ordered)), None)
    return term, joined(guesses, spelling_guess(column))


def read_term(
    adata: AnnData, name: str, rows: np.ndarray, reference: object, n_knots: int | None
) -> tuple[Term, Guesses]:
    """Read it at the `rows` that are analysed. With `n_knots`, a number gets a curve."""
    spelling = spelling_guess(named_column(adata, name, "term"))
    column = label_column(adata, name, "term").where(np.isin(np.arange(adata.n_obs), rows))
    if column.nunique() < 2:
        state = f"is {quote(column.dropna().unique())} wherever it is given" * bool(column.count())
        cure = " To compare those locations with the rest, give the rest a label too."
        raise ValueError(
            f"`adata.obs[{name!r}]` {state or 'is missing everywhere on the tissue'}, so nothing "
            "can be concluded about what changes with it. Name a column that varies within a "
            f"section.{cure * bool(0 < column.count() < len(rows))}"
        )
    if not is_number(column) or (reference is not None and could_be_codes(column)):
        term, guesses = _labels(column, reference, n_knots)
    else:
        is_distance = stored_entry(adata, name, "tool") == "pp.distance_to"
        term, guesses = _numbers(column, reference, n_knots, is_distance=is_distance)
    if origin := learnt_from(adata, name):
        guesses["circular"] = (
            f"{name!r} comes from {origin}, and so from the counts that are tested. Genes differ "
            "along it by construction, so the p-values are too small; read the effects as a "
            "description. For a test, take the term from histology, or from genes that you then "
            "leave out."
        )
    return term, joined(guesses, spelling)
