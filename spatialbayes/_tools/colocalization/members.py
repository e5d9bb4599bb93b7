"""What is paired: cell types, genes or scores, as values at each location."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._data.decorator import Call
from ..._data.inputs.expression import OK, STATUSES, Expression
from ..._data.inputs.locations import Locations
from ..._data.inputs.scores import are_shares
from ..._data.study.guesses import Guesses
from ..._runtime.limits import LIMITS, check_limits
from ..._runtime.messages import NothingToModelError, quote
from ...models.colocalization import log_ratios
from ...models.colocalization.closure import FEWEST_MEMBERS
from ..gene_selection import choose_genes
from .pairs import MatchedPairs, match_pairs

#: Without pairs, those of so many of the most spatial genes are tested.
_FEWEST_GENES, _MOST_GENES = 10, 50


class Values(NamedTuple):
    """Arrays of shape (n_locations, n_members)."""

    values: np.ndarray
    #: The counts of a member's scarcest part, which say where there is enough of it.
    amounts: np.ndarray | None = None
    #: The foreign molecules that were taken off.
    foreign: np.ndarray | None = None


@dataclass(frozen=True)
class Members:
    """The pairs, and a way to read their members."""

    #: "cell types", "genes" or "scores".
    noun: str
    locations: Locations
    #: A row for each member: its `name`, its `status`, and perhaps its `group` and more.
    table: pd.DataFrame
    #: (n_pairs, 2) rows of that table.
    pairs: np.ndarray
    read: Callable[[np.ndarray], Values]
    #: Each location's size if the values are amounts, and columns whose effect is removed.
    sizes: np.ndarray | None
    covariates: np.ndarray
    #: Each location's cell type, if those are the members; the last are without a label.
    kinds: np.ndarray | None = None
    #: Whether they are proportions, all of whose pairs must be estimated together.
    is_closed: bool = False
    guesses: Guesses = field(default_factory=dict)


def chosen_pairs(
    pairs: pd.DataFrame | None, names: pd.Index, noun: str, n_locations: int
) -> MatchedPairs:
    """Match the pairs that were given, or else take all."""
    if pairs is not None:
        return match_pairs(pairs, names, noun)
    if len(names) < 2:
        raise NothingToModelError(f"A pair takes two {noun}, and there is only {quote(names)}.")
    if (count := len(names) * (len(names) - 1) // 2) > LIMITS["pairs"].most:
        check_limits({"pairs": count}, n_locations=n_locations)  # before they are listed
    every = np.column_stack(np.triu_indices(len(names), 1))
    return MatchedPairs(
        list(names), [(k,) for k in range(len(names))], every, len(every), False, {}
    )


def _plain_table(names: pd.Index) -> pd.DataFrame:
    return pd.DataFrame({"name": np.array(names, object), "status": "ok"})


def _among_all(matched: MatchedPairs) -> np.ndarray:
    return np.array([parts[0] for parts in matched.subunits])[matched.pairs]


def type_members(
    locations: Locations,
    kinds: np.ndarray,
    names: list[str],
    pairs: pd.DataFrame | None,
    covariates: np.ndarray,
) -> Members:
    """Take each type's indicator. Cells without a label are positions that any type could have."""
    matched = chosen_pairs(pairs, pd.Index(names), "cell types", len(locations))

    def read(members: np.ndarray) -> Values:
        indicators = np.equal.outer(kinds, members)
        return Values(indicators, indicators)

    table, sizes = _plain_table(pd.Index(names)), np.ones(len(kinds))
    return Members(
        "cell types",
        locations,
        table,
        _among_all(matched),
        read,
        sizes,
        covariates,
        kinds,
        guesses=matched.guesses,
    )


def _spreads(values: np.ndarray, locations: Locations) -> np.ndarray:
    """Return the standard deviations within sections. Shared ones keep sections comparable."""
    squares = sum(
        values[rows].var(axis=0) * (rows.stop - rows.start) for rows in locations.sections
    )
    return np.sqrt(squares / len(values)) + 1e-300


def score_members(expression: Expression, pairs: pd.DataFrame | None) -> Members:
    """Take scores in units of their spread, and proportions as log ratios."""
    names, locations = expression.matrix.names, expression.locations
    matched, (values, status) = (
        chosen_pairs(pairs, names, "scores", len(locations)),
        expression.read_raw(np.arange(len(names))),
    )
    values, guesses = values[:, : len(names)].astype(float), dict(matched.guesses)
    is_closed, amounts = are_shares(values), values > 0
    if is_closed and np.sum(status == OK) < FEWEST_MEMBERS:
        raise ValueError(
            f"The scores {quote(names)} are proportions, and with under {FEWEST_MEMBERS} of them "
            "any pair follows from their sum of one. Use more types, or amounts such as numbers "
            "of cells."
        )
    if is_closed:
        values[:, status == OK] = log_ratios(np.maximum(values[:, status == OK], 0))
        for rows in locations.sections:  # a skipped spot says nothing about any pair
            if (is_known := amounts[rows].any(axis=1)).any():
                values[rows][~is_known] = values[rows][is_known].mean(axis=0)
        guesses["closure"] = (
            "The scores have one sum, so they are taken as proportions: pairs are of their log "
            "ratios, less what that sum alone would give."
        )
    spreads = _spreads(values, locations)
    values /= np.sqrt(np.mean(spreads[status == OK] ** 2)) if is_closed else spreads
    return Members(
        "scores",
        locations,
        _plain_table(names).assign(status=np.array(STATUSES)[status]),
        _among_all(matched),
        lambda members: Values(values[:, members], amounts[:, members] if is_closed else None),
        None,
        expression.design.matrix,
        is_closed=is_closed,
        guesses=guesses,
    )


def gene_pairs(
    adata: AnnData, expression: Expression, pairs: pd.DataFrame | None, call: Call
) -> MatchedPairs:
    """Match the pairs that were given, or else take those of the most spatial genes."""
    if pairs is not None:
        return match_pairs(pairs, adata.var_names, "genes")
    genes = choose_genes(adata, expression, call, _FEWEST_GENES, _MOST_GENES)
    matched = chosen_pairs(None, adata.var_names[genes], "genes", len(expression.locations))
    if call.source.genes is None and call.source.mask_var is None:
        matched.guesses["genes"] = (
            f"The pairs are those of the {len(genes)} most spatial genes; `pairs=` names others."
        )
    return matched._replace(subunits=[(gene,) for gene in genes])


def as_complexes(
    block: np.ndarray, totals: np.ndarray, subunits: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Join columns with these `totals`: the mean of their relative levels, and the scarcest one."""
    scarcest = block[:, [parts[totals[parts].argmin()] for parts in subunits]]
    joined = scarcest.copy()
    for column, parts in enumerate(subunits):
        if len(parts) > 1:
            weights = totals[parts].min() / np.maximum(totals[parts], 1e-30) / len(parts)
            joined[:, column] = block[:, parts] @ weights
    return joined, scarcest


def subunit_columns(subunits: list[tuple[int, ...]]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the distinct genes of some members, and each member's positions among those."""
    genes = np.unique(np.concatenate(subunits))
    return genes, [np.searchsorted(genes, parts) for parts in subunits]


def gene_status(expression: Expression, subunits: list[tuple[int, ...]]) -> np.ndarray:
    """Say why a member cannot be read, if one of its subunits cannot."""
    matrix = expression.matrix
    reasons = {
        "control": matrix.features.control,
        "other_modality": ~matrix.features.same_modality,
        "not_measured": matrix.unmeasured & ~matrix.features.analysed,
        "not_finite": ~matrix.usable,
        "all_zero": matrix.gene_nonzeros == 0,
    }
    status = np.select(list(reasons.values()), list(reasons), "ok")
    return np.array(
        [min(status[list(parts)], key=lambda s: s == "ok") for parts in subunits], object
    )


def gene_members(
    expression: Expression, matched: MatchedPairs, sizes: np.ndarray | None
) -> Members:
    """Take counts as they are, and other values in units of their spread."""

    def read(members: np.ndarray) -> Values:
        genes, subunits = subunit_columns([matched.subunits[k] for k in members])
        block = expression.read_raw(genes)[0]
        if sizes is not None:
            return Values(*as_complexes(block, expression.matrix.gene_totals[genes], subunits))
        values = as_complexes(block, np.ones(len(genes)), subunits)[0]
        return Values(values / _spreads(values, expression.locations))

    table = _plain_table(pd.Index(matched.labels))
    table["status"] = gene_status(expression, matched.subunits)
    locations, covariates = expression.locations, expression.design.matrix
    return Members(
        "genes", locations, table, matched.pairs, read, sizes, covariates, guesses=matched.guesses
    )
