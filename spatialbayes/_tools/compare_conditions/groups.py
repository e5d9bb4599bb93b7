"""The domains or cell types within which conditions are compared."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._data.decorator import Params
from ..._data.stand_in import PARTS, with_parts
from ..._data.study.cohort import Cohort
from ..._runtime.messages import SpatialBayesWarning, info, warn
from ...models import compare_conditions as model
from .sections import Sections, Summary

_MOST_GROUPS, _MOST_GENES, _MARKERS = 500, 600, 6
#: The tool that finds the usual domains.
DomainFinder = Callable[..., object]


def given_groups(column: pd.Series, cohort: Cohort) -> pd.Categorical:
    """Return the user's labels, which are missing outside the cohort."""
    groupby, used = column.name, np.zeros(len(column), bool)
    used[np.concatenate(cohort.rows)] = True
    count = column[used].nunique()
    if not 0 < count <= _MOST_GROUPS:
        raise ValueError(
            f"`groupby` names {groupby!r}, which has {count:,} values. Name a column of domains or "
            f"cell types, of which there may be {_MOST_GROUPS}."
        )
    if lacking := column[used].isna().sum():
        warn(
            f"{lacking:,} locations have no {groupby!r}, and count in no group: shares are of the "
            "labelled locations. Give them a label to compare them too."
        )
    return pd.Categorical(column.where(used)).remove_unused_categories()


def _within_sections(
    sections: Sections, sums: list[Summary], replicates: np.ndarray, params: Params
) -> np.ndarray:
    sizes = np.array([len(rows) for rows in sections.cohort.rows])
    means = (
        np.array([section["sums"] for section in sums]) / sizes[:, None] * sections.settings.counted
    )
    genes = np.sort(np.argsort(-np.median(means, axis=0), kind="stable")[:_MOST_GENES])
    depths = [section["mean_depth"] for section in sums]
    view = genes, float(np.quantile(depths, 0.1, method="lower")), params["rng"]
    directions = model.shared_directions(sections.autocovariances(view), replicates)
    scores = np.vstack(sections.scores(view, directions))
    weights = np.linalg.norm(directions, axis=0)
    owners = np.repeat(replicates, sizes)
    return model.cluster_scores(scores, weights, owners, params["n_domains"], params["rng"])


def find_groups(
    adata: AnnData, sections: Sections, sums: list[Summary], params: Params, finder: DomainFinder
) -> tuple[pd.Categorical, str]:
    """Return domains that the replicates share, and how they were found.

    The conditions' labels have no part in them, so they cannot favour a difference.
    """
    cohort = sections.cohort
    work, rows = with_parts(adata, cohort.rows), np.concatenate(cohort.rows)
    replicates = pd.factorize(cohort.samples["replicate"])[0][cohort.owners]
    # By sample, or a domain of one condition would pass for shared in a paired design.
    samples = np.repeat(cohort.owners, list(map(len, cohort.rows)))
    work.uns.pop("spatial_factors", None)  # an earlier fit may be of other sections
    options = {"layer": params["layer"], "spatial_key": cohort.geometry.spatial_key}
    options |= {"library_key": PARTS, "rng": params["rng"]}
    how = "as `tl.spatial_domains` finds them"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SpatialBayesWarning)  # they name that tool's arguments
        try:
            finder(work, params["n_domains"], **options)
        except MemoryError as error:
            raise MemoryError(f"{error} Or name the domains in `groupby=`.") from error
        codes = work.obs["spatial_domains"].cat.codes.to_numpy(np.int64)
    if codes[rows].min() < 0 or not model.are_shared(codes[rows], samples):
        codes[rows] = _within_sections(sections, sums, replicates, params)
        how = (
            "found against each section's own mean, since the usual domains could not be shared "
            "among these samples. That understates differences in their shares"
        )
    names = pd.Index([str(number) for number in range(codes.max() + 1)], dtype=object)
    note = f"Conditions are compared in {len(names)} domains, {how}; `groupby=` names others."
    info(note)
    return pd.Categorical.from_codes(codes, names), note


def describe_groups(totals: model.Totals, groups: list[str], genes: pd.Index) -> pd.DataFrame:
    """Name the genes that are highest in each group, against the rest of the same sections."""
    shares = model.ratio(totals.depths, totals.depths.sum(axis=1, keepdims=True))
    expected, counts = shares.T @ totals.counts.sum(axis=1), totals.counts.sum(axis=0)
    # The pseudocount keeps rare genes from the top.
    scores = (counts - expected) / (expected + np.median(expected, axis=1, keepdims=True) + 10)
    leading = np.argsort(-scores, axis=1, kind="stable")[:, :_MARKERS]
    markers = [
        ", ".join(genes[top[row[top] > 0]]) for row, top in zip(scores, leading, strict=True)
    ]
    columns = {"group": np.array(groups, object), "markers": np.array(markers, object)}
    return pd.DataFrame(columns | {"n_locations": totals.sizes.sum(axis=0).astype(int)})
