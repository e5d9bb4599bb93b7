"""The answers as they are stored, and as they are read back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._runtime.limits import check_values
from ..._stats.pvalues import adjust_pvalues
from .inference import Answer, Curves
from .members import Members

#: The columns that may say what a row is about.
KEYS = ["source", "target", "sender", "receiver"]


def _categoricals(ends: list[pd.DataFrame], column: str) -> list[pd.Categorical]:
    """Give both ends the same categories, without which pandas refuses to compare them."""
    names = pd.Index(pd.concat([end[column] for end in ends]).unique(), dtype=object)
    return [pd.Categorical(end[column], names) for end in ends]


def pair_rows(members: Members, overlaps: np.ndarray) -> pd.DataFrame:
    """Name each pair, and say why it cannot be tested, if so. `overlaps` marks a shared gene."""
    ends = [members.table.iloc[end].reset_index(drop=True) for end in members.pairs.T]
    rows = pd.DataFrame(dict(zip(KEYS, _categoricals(ends, "name"), strict=False)))
    if "group" in members.table:
        rows["sender"], rows["receiver"] = _categoricals(ends, "group")
        rows["pct_sender"], rows["pct_receiver"] = (end["pct"] for end in ends)
        overlaps = overlaps & (ends[0]["group"] == ends[1]["group"])
    if "spillover" in members.table:
        rows["spillover"] = np.maximum(*(end["spillover"] for end in ends))
    status = ends[0]["status"].where(ends[0]["status"] != "ok", ends[1]["status"])
    return rows.assign(status=status.mask((status == "ok") & overlaps, "same_member"))


def answer_table(
    rows: pd.DataFrame, answer: Answer, each: Curves, radii: np.ndarray, lacking: str
) -> pd.DataFrame:
    """Fill in the rows that were estimated. Those that no replicate has are `lacking`."""
    best, index = answer.best, rows.index[rows["status"] == "ok"]
    effects, lower, upper = (part[:, answer.radii, np.arange(len(index))] for part in each[:3])
    if len(effects) == 1:  # its own interval is the row's, which allows for the choice of radius
        lower, upper = best.lower[None], best.upper[None]
    signs, n_compared = np.sign(best.effect), answer.n_compared[answer.radii, np.arange(len(index))]
    status = np.select(
        [np.isfinite(best.log_pvalues), n_compared > 0], ["ok", "too_few_replicates"], lacking
    )
    columns = {
        "effect": best.effect,
        "lower": best.lower,
        "upper": best.upper,
        "pval": np.exp(best.log_pvalues),
        "qval": adjust_pvalues(np.exp(best.log_pvalues)),
        "status": status.astype(object),
        "log10_pval": best.log_pvalues / np.log(10),
        "radius": np.where(np.isfinite(best.effect), radii[answer.radii], np.nan),
        "n_replicates": np.sum((signs * lower > 0) & (signs * upper > 0), axis=0),
        "n_same_sign": np.sum(signs * effects > 0, axis=0),
        "n_compared": n_compared,
    }
    table = pd.DataFrame(columns, index).reindex(rows.index)
    table["status"] = pd.Categorical(
        table["status"].astype(object).where(rows["status"] == "ok", rows["status"])
    )
    counts = table.columns[-3:]
    table[counts] = table[counts].fillna(0).astype(int)
    named, described = rows.filter(KEYS), rows.drop(columns=[*KEYS, "status"], errors="ignore")
    return pd.concat([named, table, described], axis=1)


def curve_table(
    result: Mapping[str, Any], rows: pd.DataFrame, *, by_replicate: bool
) -> pd.DataFrame:
    """Return the curves of some rows of the pairs: the population's, or each replicate's."""
    rows, radii = rows[rows["effect"].notna()], result["radii"]
    curves = result["replicate_curves"] if by_replicate else result["curves"][:, None]
    check_values(len(rows) * curves[0, ..., :1].size, bytes_each=80)
    chosen = curves[..., np.searchsorted(result["estimated"], rows.index)].transpose(0, 3, 1, 2)
    row, replicate, radius = np.indices(chosen.shape[1:]).reshape(3, -1)
    table = rows.filter(KEYS).iloc[row].reset_index(drop=True)
    if by_replicate:
        samples = result["samples"].groupby("replicate", sort=False).agg(", ".join).reset_index()
        table = pd.concat([table, samples.iloc[replicate].reset_index(drop=True)], axis=1)
    effect, lower, upper, logs = chosen.reshape(4, -1).astype(float)
    table = table.assign(
        radius=radii[radius], effect=effect, lower=lower, upper=upper, pval=np.exp(logs)
    )
    return table[np.isfinite(effect)].reset_index(drop=True)
