"""From stored factors and a grouping to the markers' slots."""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._data.decorator import Params
from .._data.inputs.fingerprint import extended
from .._data.inputs.obs import obs_column, on_tissue, stored_entry
from .._data.results.read import read_result
from .._data.results.write import Slots, record
from .._data.study.guesses import tell
from .._data.study.labels import group_guesses
from .._runtime.limits import check_limits, check_values
from .._runtime.threads import run_tasks
from .._stats.intervals import interval
from .spatial_factors.results import read_factors

#: The spread within a domain is taken over at most about this many of its locations.
_SPREAD_LOCATIONS = 2000


def run(adata: AnnData, params: Params, key: str, n_jobs: int | None) -> Slots:
    """Average the posterior of factors times loadings over each domain."""
    groupby, level = params["groupby"], params["level"]
    if groupby not in adata.obs:
        raise KeyError(
            f"`groupby` names {groupby!r}, which is not in `adata.obs`. "
            "Run `sb.tl.spatial_domains` first, or name another column."
        )
    tissue = np.flatnonzero(on_tissue(adata))
    column = obs_column(adata, groupby, "groupby").iloc[tissue]
    labels = pd.Categorical(column).remove_unused_categories()
    tell(guesses := group_guesses(column, "groupby", merged=False))
    origin = stored_entry(adata, groupby, "params", {}).get("factors_key", "spatial_factors")
    factors_key = params["factors_key"] or origin
    stored = read_factors(adata, factors_key, to_build_on=True)
    if stored_entry(adata, groupby, "tool") == "tl.spatial_domains":
        read_result(adata, groupby, "tl.spatial_domains")
    check_limits({"groups": len(labels.categories)})
    check_values(len(labels.categories) * len(stored.genes), bytes_each=150)

    def describe(code: int) -> pd.DataFrame:
        rows = tissue[labels.codes == code]
        centers = stored.factors[:, rows].mean(axis=1, keepdims=True, dtype=np.float64)
        effect, lower, upper = interval((centers @ stored.loadings)[:, 0], level)
        sample = stored.factors[:, rows[:: max(1, len(rows) // _SPREAD_LOCATIONS)]]
        fitted = np.tensordot(sample, stored.loadings, ((0, 2), (0, 1))) / len(sample)
        spread = np.quantile(fitted, [0.5 - level / 2, 0.5 + level / 2], axis=0)
        columns = {"effect": effect, "lower": lower, "upper": upper}
        columns |= {"spread_lower": spread[0], "spread_upper": spread[1]}
        table = pd.DataFrame(
            {"domain": code, "gene": np.array(stored.genes, dtype=object), **columns}
        )
        table = table.sort_values("effect", ascending=False, kind="stable")
        table.insert(2, "rank", np.arange(1, len(table) + 1))
        return table

    table = pd.concat(
        run_tasks(describe, range(len(labels.categories)), n_jobs=n_jobs), ignore_index=True
    )
    table["domain"] = pd.Categorical.from_codes(table["domain"], labels.categories.astype(str))
    result = record(
        adata,
        "tl.domain_markers",
        params | {"factors_key": factors_key, "guesses": guesses or None},
        inputs=extended(adata, stored.result.get("inputs"), groupby),
        built_on=factors_key,
        table=table,
        domain_sizes=np.bincount(labels.codes),
    )
    return {"uns": {key: result}}
