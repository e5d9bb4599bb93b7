"""Every replicate as a point, coloured by its condition."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, to_rgba_array
from matplotlib.lines import Line2D

from .._data.results.labels import palette
from .style import legend_above, plain

_WIDTH = 0.72


def draw_replicates(
    ax: Axes, labels: Sequence[str], values: np.ndarray, result: Mapping[str, Any]
) -> None:
    """Draw a row for each label, from `values` with a column for each sample of a comparison."""
    samples, reference = result["samples"], result["params"].get("reference")
    condition, rows = samples["condition"], np.arange(len(labels))[:, None]
    if reference is None:
        shares = Normalize()(condition.to_numpy(float)).data
        colors, offsets = colormaps["viridis"](0.9 * shares), _WIDTH * (shares - 0.5)
        named = {
            f"{condition[k]:g}": colors[k] for k in np.argsort(shares)[[0, len(shares) // 2, -1]]
        }
    else:
        levels = sorted(condition.astype(str).unique(), key=lambda level: level != reference)
        codes = np.array([levels.index(level) for level in condition.astype(str)])
        rgba = to_rgba_array(list(palette(len(levels))))
        colors, named = rgba[codes], dict(zip(levels, rgba, strict=True))
        # Spread a little, or equal values would hide each other.
        ranks = condition.groupby(codes).cumcount().to_numpy()
        within = 0.5 * ((ranks + 0.5) / np.bincount(codes)[codes] - 0.5)
        offsets = _WIDTH / len(levels) * (codes + 0.5 + within) - _WIDTH / 2
    if result["params"]["paired"]:
        for members in samples.groupby("replicate", observed=True).indices.values():
            ax.plot(
                values[:, members].T, (rows + offsets[members]).T, color="0.75", lw=0.6, zorder=2
            )
    ax.scatter(
        values, rows + offsets, 16, np.tile(colors, (len(labels), 1)), linewidths=0, zorder=3
    )
    for row in range(1, len(labels), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=0)
    ax.set_yticks(rows[:, 0], labels)
    ax.set_ylim(max(len(labels), 1) - 0.5, -0.5)
    ax.tick_params(labelsize=8, left=False)
    ax.spines["left"].set_visible(False)
    handles = [Line2D([], [], c=c, ls="", marker="o", label=plain(n, 20)) for n, c in named.items()]
    legend_above(ax, handles, 4)
