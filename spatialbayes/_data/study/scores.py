"""Scores in place of genes: which of them, at which locations, and the total counts behind them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._runtime.checks import as_names
from ..._runtime.jobs import Execution
from ..._runtime.messages import quote
from ..inputs.counts import OTHER, Reading, find_counts
from ..inputs.depth_terms import depth_proxy, total_columns
from ..inputs.features import Features
from ..inputs.genes import find_names
from ..inputs.locations import Locations
from ..inputs.matrix import read_matrix
from ..inputs.scores import are_shares, is_our_table, resolve_scores, score_slot, score_table
from ..inputs.size_factors import FEWEST_GENES, METHODS, Depth, given_depth
from ..inputs.stored import Slot, has_genes
from ..inputs.totals import columns_and_totals
from .guesses import Guesses
from .source import Source

#: Locations that lack only some of the scores are left out for all, up to this share of them.
_MOST_INCOMPLETE = 0.1
#: A column of total counts is of more genes than the matrix if it is so many times larger.
_WIDER_TOTAL = 1.1
_SAMPLE_ROWS = 400


@dataclass(frozen=True)
class Scores:
    """The table that a call analyses."""

    #: An entry of `obsm`, or columns of `obs`.
    key: str | list[str]
    #: The scores that `genes=` chose, for every row of `obs`.
    table: pd.DataFrame
    #: The rows to analyse. A score that is still missing at one of them gets no result.
    known: np.ndarray
    #: Whether they are known not to follow the total counts.
    is_depth_free: bool
    #: Whether all scores of the table add up to one, or to another constant.
    are_shares: bool
    guesses: Guesses

    @property
    def reading(self) -> Reading:
        """The table as a matrix of values with no counts behind them, zero at other rows."""
        values = np.where(self.known[:, None], self.table.to_numpy(), 0)
        slot = Slot(
            np.ascontiguousarray(values),
            None,
            score_slot(self.key),
            pd.DataFrame(index=self.table.columns),
        )
        every, rows = np.ones(values.shape[1], bool), np.flatnonzero(self.known)
        rows = rows[:: max(1, len(rows) // _SAMPLE_ROWS)]
        features = Features(every, every, ~every, every, "scores", "", ~every)
        return Reading(slot, features, OTHER, rows, np.nan_to_num(values[rows]))


def read_scores(adata: AnnData, source: Source, locations: Locations) -> Scores:
    """Read the chosen scores, and settle what to do where some are missing."""
    assert source.scores is not None
    if source.mask_var is not None:
        raise ValueError("`mask_var` chooses genes. Choose among the scores with `genes=`.")
    key = resolve_scores(adata, source.scores)
    table, slot = score_table(adata, key), score_slot(key)
    is_closed = table.shape[1] > 1 and are_shares(table.to_numpy()[locations.rows])
    if source.genes is not None:
        if not (wanted := list(map(str, as_names(source.genes)))):
            raise ValueError("`genes` leaves no score. Choose at least one.")
        table = table.iloc[:, np.unique(find_names(table.columns, wanted, "scores"))]
    missing = table.isna().to_numpy()[locations.rows]
    if missing.all():
        raise ValueError(f"{slot} holds no number on the tissue, so there is nothing to analyse.")
    # A score that is missing in much of the tissue must not cost the others their locations.
    blank = missing.all(axis=1)
    patchy = missing[~blank].mean(axis=0) > _MOST_INCOMPLETE
    lacking = blank | missing[:, ~patchy].any(axis=1)
    if lacking[~blank].mean() > _MOST_INCOMPLETE:
        patchy, lacking = missing[~blank].any(axis=0), blank
    alone = "Name one alone in `genes=` to analyse it wherever it has a value."
    if patchy.all():
        raise ValueError(f"The scores of {slot} are missing at different locations. {alone}")
    guesses = {}
    if lacking.any():
        topic = "missing_scores" if (lacking & ~blank).any() else "unscored"
        guesses[topic] = f"{lacking.sum():,} locations lack scores in {slot}, and are left out."
    if patchy.any():
        guesses["missing_scores"] = (
            f"{guesses.get('missing_scores', '')} The scores {quote(table.columns[patchy])} are "
            f"missing where others are not, and get no result. {alone}"
        ).strip()
    known = np.zeros(adata.n_obs, bool)
    known[locations.rows[~lacking]] = True
    # Ours follow the total counts too, unless they were divided by those.
    is_depth_free = is_our_table(adata, key, table) and (
        adata.uns[key]["params"]["size_factors"] not in ("none", "robust")
    )
    # The mix of types sets the total count, so adjusting for that would erase the mix.
    is_depth_free |= is_closed and "size_factors" not in source.explicit
    return Scores(key, table, known, is_depth_free, is_closed, guesses)


def _total_counts(
    adata: AnnData, layer: str | None, locations: Locations, execution: Execution
) -> Depth | None:
    """Return the totals of the counts, or else whatever tells of them."""
    columns = total_columns(adata, locations)
    if has_genes(adata) or layer is not None:
        reading = find_counts(adata, layer)
        if reading.features.counted.sum() >= FEWEST_GENES:
            if reading.kind != OTHER:
                totals = columns_and_totals(reading, np.empty(0, int))[1]
                # Genes may have been dropped since the scores were computed.
                least = _WIDER_TOTAL * totals[locations.rows].sum() if layer is None else np.inf
                wider = (c for c in columns if c.values.sum() > least and not (c.values % 1).any())
                return next(wider, Depth(totals, "total"))
            matrix = read_matrix(adata, reading, execution)
            return depth_proxy(adata, matrix, locations, execution.n_jobs)
    return next(iter(columns), None)


def score_depth(
    adata: AnnData,
    source: Source,
    params: Mapping[str, Any],
    locations: Locations,
    execution: Execution,
) -> Depth | None:
    """Return the total counts behind scores, unless they are unknown or the user wants none."""
    transform, choice = params.get("transform", "auto"), params.get("size_factors", "total")
    if transform not in ("auto", "regress", "none"):
        raise ValueError(
            f"Scores are no counts, so `transform` must be 'auto', 'regress' or 'none', not "
            f"{transform!r}."
        )
    given = "size_factors" in source.explicit or choice not in METHODS
    if "none" in (transform, choice):
        unused = [f"size_factors={choice!r}"] * (given and choice != "none")
        unused += ["transform='regress'"] * (transform == "regress")
        unused += [f"layer={source.layer!r}"] * (source.layer is not None)
        if unused:
            raise ValueError(
                f"With 'none' the scores are taken as they are, so `{unused[0]}` would have no "
                "effect. Leave out one of the two."
            )
        return None
    if choice not in METHODS:
        return Depth(given_depth(adata, choice), choice)
    if given and choice == "robust":
        raise ValueError(
            "Scores follow the plain total counts, if any. Leave out `size_factors='robust'`, or "
            "name a column of `obs`."
        )
    depth = _total_counts(adata, source.layer, locations, execution)
    if depth is None and (given or transform == "regress"):
        raise ValueError(
            "Nothing tells of each location's total count. Name its column of `obs` with "
            "`size_factors=`, or take the scores as they are with `size_factors='none'`."
        )
    return depth if depth is not None and depth.values[locations.rows].any() else None
