"""One gene of a regression in one panel: the fit, and what each replicate measured."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._tools.spatial_regression.results import curve_table, mean_table, replicate_table
from .replicates import FEW_SAMPLES, sample_colors
from .style import BLUE, plain

#: A mean of fewer locations is left out, unless most are that small.
_FEWEST_LOCATIONS = 5
_BAND: dict[str, Any] = {"color": "0.5", "alpha": 0.3, "lw": 0}
_CROSS: dict[str, Any] = {"ls": "", "marker": "x", "ms": 4, "color": "0.4"}
_AVERAGE: dict[str, Any] = {"ls": "--", "lw": 1.4}


def _relative_means(
    result: Mapping[str, Any], row: pd.DataFrame, curve: pd.DataFrame
) -> pd.DataFrame:
    """Return a row's binned means, as ratios to each sample's level or differences from it.

    A sample's level is fitted beside the curve, so one that spans only part of the term is not
    shifted off it.
    """
    means = mean_table(result, row).assign(**result["groups"][["sample", "bin"]].to_dict("list"))
    means = means[(means["cell_type"] == row["cell_type"].iloc[0]) & means["mean"].notna()]
    sizes, samples = means["n_locations"], means["sample"]
    fitted = np.interp(means["value"], curve["value"], curve["effect"])

    def total(values: Any) -> pd.Series:
        return (sizes * values).groupby(samples).transform("sum")

    if result["params"]["scale"] == "log2":
        level = total(means["mean"]) / total(2**fitted)
        return means.assign(mean=means["mean"] / level)[level > 0]
    return means.assign(mean=means["mean"] - total(means["mean"] - fitted) / total(1))


def _draw_means(ax: Axes, result: Mapping[str, Any], means: pd.DataFrame) -> None:
    colors, is_log = sample_colors(result)[0], result["params"]["scale"] == "log2"
    is_few = len(colors) <= FEW_SAMPLES

    def height(values: pd.Series) -> pd.Series:
        return np.log2(values.where(values > 0)) if is_log else values

    shown = means[means["n_locations"] >= min(_FEWEST_LOCATIONS, means["n_locations"].median())]
    shown = shown.assign(y=height(shown["mean"]))
    for sample, part in shown.groupby("sample") if is_few else ():
        ax.plot(part["value"], part["y"], color=colors[sample], lw=0.6, alpha=0.6)
    areas = (24 if is_few else 9) * (
        0.2 + np.sqrt(shown["n_locations"] / means["n_locations"].max())
    )
    style: dict[str, Any] = {"linewidths": 0, "alpha": 0.9 if is_few else 0.35}
    ax.scatter(shown["value"], shown["y"], areas, colors[shown["sample"]], gid="means", **style)
    # A mean of zero has no logarithm, and leaving it out would hide the strongest falls.
    if len(zeros := shown[shown["y"].isna()]):
        edge: dict[str, Any] = {
            "marker": "v",
            "transform": ax.get_xaxis_transform(),
            "gid": "zeros",
        }
        heights = np.full(len(zeros), 0.02)
        ax.scatter(zeros["value"], heights, 18, colors[zeros["sample"]], **edge, **style)
    if is_few:
        return
    is_grouped = "condition_reference" in result["params"]
    for _, part in means.groupby(means["condition"] if is_grouped else means["sample"] * 0):
        sums = part[["value", "mean"]].mul(part["n_locations"], axis=0).groupby(part["bin"]).sum()
        average = sums.div(part["n_locations"].groupby(part["bin"]).sum(), axis=0)
        color = colors[part["sample"].iloc[0]] if is_grouped else BLUE
        ax.plot(average["value"], height(average["mean"]), color=color, gid="average", **_AVERAGE)


def draw_trend(
    ax: Axes, result: Mapping[str, Any], row: pd.DataFrame, difference: pd.Series | None
) -> None:
    """Draw one row of the effects along a number, or the two sides of its `difference`."""
    curve = curve_table(result, row)
    _draw_means(ax, result, _relative_means(result, row, curve))
    ax.axhline(0, color="0.8", lw=0.6, zorder=0)
    if difference is None or not _has_sides(result):
        ax.fill_between(curve["value"], curve["lower"], curve["upper"], gid="band", **_BAND)
        ax.plot(curve["value"], curve["effect"], color="black", lw=1.6, gid="fit")
        return
    groups, named = result["groups"], sample_colors(result)[1]
    groups = groups[groups["cell_type"] == row["cell_type"].iloc[0]]
    offsets = curve["value"] - np.average(groups["value"], weights=groups["n_locations"])
    sides = {"in_reference": result["params"]["condition_reference"]}
    for column, name in (sides | {"in_condition": difference["condition"]}).items():
        ax.plot(curve["value"], difference[column] * offsets, c=named[str(name)], lw=2, gid=column)


def _has_sides(result: Mapping[str, Any]) -> bool:
    """Say whether each condition has a fit of its own to draw, as only straight lines do."""
    return "curves" not in result and "condition_reference" in result["params"]


def draw_measured_contrasts(ax: Axes, result: Mapping[str, Any], rows: pd.DataFrame) -> None:
    """Mark each label's plain difference from the reference, averaged over the samples."""
    means = mean_table(result, rows).assign(sample=result["groups"]["sample"].to_numpy())
    means = means[means["cell_type"] == rows["cell_type"].iloc[0]]
    means = means.assign(level=means["level"].astype(str)).set_index(["sample", "level"])
    values = means["mean"]
    if result["params"]["scale"] == "log2":  # half a molecule keeps a mean of zero in sight
        values = np.log2(np.maximum(values, 0.5 / means["n_locations"]))
    labels = [result["params"]["reference"], *rows["level"].cat.categories]
    wide = values.unstack().reindex(columns=labels)
    differences = wide.iloc[:, 1:].sub(wide.iloc[:, 0], axis=0).mean()
    ax.plot(differences.to_numpy(), np.arange(len(differences)) - 0.2, gid="measured", **_CROSS)


def draw_contrasts(
    ax: Axes, result: Mapping[str, Any], rows: pd.DataFrame, estimates: pd.DataFrame
) -> None:
    """Draw a gene's `estimates` for each label, among the replicates' effects in its `rows`."""
    levels, samples = rows["level"].cat.categories, result["samples"]
    ax.axvline(0, color="black", lw=0.6)
    if samples["replicate"].nunique() > 1:
        each, names = replicate_table(result, rows), pd.Index(samples["replicate"].unique())
        codes = names.get_indexer(each["replicate"])
        # The effect of a replicate that is in several conditions belongs to none.
        is_paired = samples["replicate"].duplicated(keep=False).to_numpy()[:, None]
        colors = np.where(is_paired, to_rgba_array("0.5"), sample_colors(result)[0])
        colors = colors[~samples["replicate"].duplicated()][codes]
        heights = each["level"].cat.codes + 0.12 + 0.3 * codes / len(names)
        size = 14 if len(names) <= FEW_SAMPLES else 7
        ax.scatter(each["effect"], heights, size, colors, linewidths=0, gid="replicates")
    heights = estimates["level"].cat.codes
    ax.hlines(heights, estimates["lower"], estimates["upper"], "black", lw=1.4, gid="band")
    ax.plot(estimates["effect"], heights, "D", color="black", ms=4, gid="fit")
    for height in np.setdiff1d(range(len(levels)), heights[estimates["effect"].notna()]):
        ax.text(0.5, height, "no estimate", size=7, c="0.5", transform=ax.get_yaxis_transform())
    ax.set_yticks(range(len(levels)), [plain(level, 20) for level in levels])
    ax.set_ylim(len(levels) - 0.4, -0.6)


def legend_handles(result: Mapping[str, Any], *, of_differences: bool) -> list[Artist]:
    """Explain the marks of either kind of panel."""
    params, n_samples, named = result["params"], len(result["samples"]), sample_colors(result)[1]
    level, is_labels = f"{100 * params['level']:g}%", "reference" in params
    handles: list[Artist] = []
    if is_labels:
        what = "difference between conditions" if of_differences else "effect"
        handles.append(
            Line2D([], [], c="black", marker="D", ms=4, label=f"{what}, {level} interval")
        )
    elif of_differences and _has_sides(result):
        handles.append(Line2D([], [], c="0.4", lw=2, label="mean slope in a condition"))
    else:
        handles.append(Line2D([], [], c="black", label="fit" + " of all" * of_differences))
        handles.append(Patch(label=f"{level} band", **_BAND))
    if is_labels and not of_differences:
        handles.append(Line2D([], [], label="measured", **_CROSS))
    if not is_labels and n_samples > FEW_SAMPLES:
        handles.append(Line2D([], [], c="0.4", label="measured, over all replicates", **_AVERAGE))
    if is_labels and n_samples == 1:
        return handles
    if is_labels and result["samples"]["replicate"].duplicated(keep=False).all():
        named = {}
    elif "condition_key" in params and "condition_reference" not in params:
        named = {f"{params['condition_key']} {value}": color for value, color in named.items()}
    what = "a replicate's effect" if is_labels else "measured" + " in a replicate" * (n_samples > 1)
    dots = {what: "0.4" if named or "condition_key" in params else BLUE} | {
        plain(name, 20): c for name, c in named.items()
    }
    return handles + [
        Line2D([], [], c=c, ls="", marker="o", ms=4, label=n) for n, c in dots.items()
    ]
