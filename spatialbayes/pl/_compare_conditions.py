"""Differences between conditions, with every replicate in sight."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from .._data.inputs.genes import find_genes, find_names
from .._data.inputs.scores import score_table, scores_of
from .._plotting.replicates import draw_replicates
from .._plotting.style import (
    GREY,
    RED,
    AxesLike,
    chart,
    finish,
    label_points,
    panels,
    plain,
)
from .._runtime.checks import check_choice, check_count, check_probability
from .._runtime.docstrings import documented
from .._runtime.limits import check_limits
from .._tools.compare_conditions.results import StoredAnswer, read_answer
from .._tools.compare_conditions.tables import FEATURES
from .._tools.foreign_molecules import foreign_text, is_mostly_foreign

#: For each test: the unit of its effects, and that of its samples' values.
_UNITS = {
    "expression": ("log₂ fold change", "level, as a multiple of the mean"),
    "pattern": ("log₂ fold change, beyond other groups", "log₂ level against the other groups"),
    "spatial_variance": ("change in spatial variance", "spatial variance"),
    "abundance": ("log₂ fold change of the share", "share of the locations"),
    "edges": ("change in partial correlation", "partial correlation"),
}
_SCORE_UNITS = {
    "expression": ("difference in score", "mean score"),
    "pattern": ("difference in score, beyond other groups", "score against the other groups"),
}
_NAMED_POINTS = 6
_SHARE_TICKS = 0.0002, 0.001, 0.005, 0.02, 0.05, 0.1, 0.25, 0.5, 1


def _names(table: pd.DataFrame, test: str) -> list[str]:
    columns = ["gene", "leading_group"] if test == "pattern" else FEATURES[test]
    joint = " – " if test == "edges" else " in "
    names = table[columns].astype(str)
    for column in {"group", "leading_group"} & set(columns):
        names[column] = names[column].map(_group_name)
    return [joint.join(row) for row in names.itertuples(index=False)]


def _group_name(label: str) -> str:
    return f"group {label}" if label.isdigit() else label


def _signed_power(power: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda values: np.sign(values) * np.abs(values) ** power


def _volcano(ax: Axes, table: pd.DataFrame, test: str, fdr: float, unit: str) -> None:
    x = table["leading_effect" if test == "pattern" else "effect"].to_numpy()
    y = -np.log10(table["pval"].clip(1e-300).to_numpy())
    significant = table["qval"].to_numpy() < fdr
    size = 8 if len(x) > 100 else 24
    for shown, color in (~significant, GREY), (significant, RED):
        ax.scatter(x[shown], y[shown], size, color, linewidths=0, rasterized=len(x) > 2000)
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set(xlabel=unit, ylabel="−log₁₀ p")
    ax.margins(0.1)


@documented
def compare_conditions(
    adata: AnnData,
    test: str | None = None,
    *,
    key: str = "compare_conditions",
    condition: str | None = None,
    n_features: int = 12,
    fdr: float = 0.05,
    ax: AxesLike | None = None,
    show: bool | None = None,
) -> np.ndarray:
    """Draw one question's volcano, and beside it the replicates of its most significant rows.

    Parameters
    ----------
    adata
        After :func:`spatialbayes.tl.compare_conditions`.
    test
        ``"expression"`` (default), ``"pattern"``, ``"spatial_variance"``, ``"abundance"`` or
        ``"edges"``.
    {key}
    condition
        The one to set against the reference; by default that of the most significant row.
    n_features
        Rows on the right. Lines there join the samples of a paired replicate.
    fdr
        Points with a q-value below this are red.
    {ax:panels}
    {show}

    Returns
    -------
    The two panels' axes.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_cohort(3, n_locations=300, n_genes=60)
    >>> sb.tl.compare_conditions(adata, "condition", replicate_key="patient", groupby="region")
    >>> axes = sb.pl.compare_conditions(adata, "edges")
    """
    check_count("n_features", n_features)
    check_probability("fdr", fdr)
    answer = read_answer(adata, key, test)
    table, test = _tested(answer), answer.test
    condition = table["condition"].iloc[0] if condition is None else str(condition)
    check_choice("condition", condition, list(table["condition"].unique()))
    table = table[table["condition"] == condition]
    n_features = min(n_features, len(table))
    check_limits({"rows": n_features})
    row_height = 0.46 if "spillover" in table or answer.is_of_scores else 0.34  # for two lines
    left, right = axes = panels(ax, 2, 2, (5.2, max(4.2, row_height * n_features)))
    units = (_SCORE_UNITS if answer.is_of_scores else _UNITS)[test]
    _volcano(chart(left), table, test, fdr, units[0])
    reference, count = answer.result["params"].get("reference"), np.sum(table["qval"] < fdr)
    against = f"{plain(condition)}{f' against {plain(reference)}' * bool(reference)}"
    left.set_title(f"{against}: {count:,} of {len(table):,} at q < {fdr:g}", fontsize=9)

    top = table.head(n_features)
    values, names = answer.values.loc[top.index].to_numpy(), _names(top, test)
    if test == "expression" and not answer.is_of_scores:
        values = values / np.nanmean(values, axis=1, keepdims=True)
    if answer.is_of_scores:  # whose long names would crowd out the group
        parts = zip(top["gene"], names, strict=True)
        shown = [f"{plain(score)}\n{plain(name[len(score) + 1 :], 24)}" for score, name in parts]
    else:
        shown = [plain(name, 30) for name in names]
    labels = [f"{name}, {_verdict(top.iloc[k])}" for k, name in enumerate(shown)]
    draw_replicates(chart(right), labels, values, answer.result)
    right.set_xlabel(units[1])
    if test == "abundance":  # or rare types would all lie on zero
        right.set_xscale("function", functions=(_signed_power(0.5), _signed_power(2)))
        right.set_xlim(np.array([-0.001, 1.1]) * np.nanmax(values))
        ticks = [tick for tick in _SHARE_TICKS if tick <= right.get_xlim()[1]]
        right.set_xticks([0, *ticks[-5:]])
        right.xaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    named = min(np.sum((top["qval"] < fdr) & ~is_mostly_foreign(top)), _NAMED_POINTS)
    points = left.collections[1].get_offsets()[:named]
    label_points(left, points[:, 0], points[:, 1], names[:named])
    finish(show, ax)
    return axes


def _tested(answer: StoredAnswer) -> pd.DataFrame:
    if not answer.table["pval"].count():
        raise ValueError(
            f"The test {answer.test!r} has no result to draw. Its table's `status` says why."
        )
    table = answer.table.dropna(subset="pval")
    return table.iloc[np.argsort(is_mostly_foreign(table).to_numpy(), kind="stable")]


def _verdict(row: pd.Series) -> str:
    verdict = "not tested" if np.isnan(row["qval"]) else f"q = {row['qval']:.2g}"
    return f"{verdict}\n{plain(foreign_text(row), 50)}".strip()


def leading_gene(adata: AnnData, answer: StoredAnswer, gene: str | None) -> str:
    """Return the gene or score as the object spells it, or else the most significant."""
    if gene is None:
        return str(_tested(answer)["gene" if "gene" in answer.table else "source"].iloc[0])
    if (scores := scores_of(answer.result)) is not None:
        names = score_table(adata, scores).columns
        return str(names[find_names(names, [gene], "scores")[0]])
    return str(adata.var_names[find_genes(adata.var_names, gene)[0]])


@documented
def condition_profile(
    adata: AnnData,
    gene: str | None = None,
    *,
    key: str = "compare_conditions",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes:
    """Draw one gene's level in every group, with a point for each replicate.

    Parameters
    ----------
    adata
        After :func:`spatialbayes.tl.compare_conditions`.
    gene
        By default the one whose expression differs most significantly.
    {key}
    {ax}
    {show}

    Returns
    -------
    The axes. Each group's label has its least q-value.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_cohort(3, n_locations=300, n_genes=60)
    >>> sb.tl.compare_conditions(adata, "condition", replicate_key="patient", groupby="region")
    >>> ax = sb.pl.condition_profile(adata)
    """
    answer = read_answer(adata, key, "expression")
    gene = leading_gene(adata, answer, gene)
    rows = answer.table[answer.table["gene"] == gene].drop_duplicates("group").sort_values("group")
    if rows.empty:
        raise KeyError(f"{gene!r} was not compared. Run the tool again, with it among `genes=`.")
    labels = [
        f"{plain(_group_name(row['group']), 24)}, {_verdict(row)}" for _, row in rows.iterrows()
    ]
    panel = chart(ax, (5.2, max(2.8, 1 + 0.4 * len(rows))))
    draw_replicates(panel, labels, answer.values.loc[rows.index].to_numpy(), answer.result)
    unit = "own counts in a typical cell" if "spillover" in rows else "counts in a typical location"
    panel.set_xlabel(f"{plain(gene)}: {'mean score' if answer.is_of_scores else unit}")
    finish(show, ax)
    return panel
