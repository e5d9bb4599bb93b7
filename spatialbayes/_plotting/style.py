"""The look that all plots share."""

from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.transforms import offset_copy

from .._runtime.checks import check_count
from .fonts import drawable
from .layout import GridLayout

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#B5B5B5"

#: About the inches that a panel's labels take, across and down.
_MARGIN = 0.7
#: More panels than this go on pages, of at most so many inches in height.
_MOST_PANELS, _PAGE_HEIGHT = 150, 30

AxesLike = Axes | Sequence[Axes] | np.ndarray


def plain(text: object, longest: int = 40) -> str:
    """Return a user's text, shortened, so that Matplotlib does not read it as mathematics."""
    if len(text := str(text)) > longest:
        kept = longest // 3  # long names often differ only in their ends
        text = f"{text[: longest - 1 - kept]}…{text[len(text) - kept :]}"
    return drawable(text).replace("$", r"\$")


def folded(text: object, width: int = 28) -> str:
    """Return a long name, as those of gene sets are, on two lines."""
    text = str(text)
    cut = max(text.rfind(mark, 0, width) for mark in " _") + 1
    if len(text) <= width or not cut:
        return plain(text)
    return f"{plain(text[:cut].rstrip())}\n{plain(text[cut:], width)}"


def chosen_numbers(argument: str, given: int | Sequence[int] | None, count: int) -> list[int]:
    """Return the factors, patterns or modules that were asked for; by default all."""
    chosen = list(range(count)) if given is None else [int(k) for k in np.ravel(given)]
    if not chosen or not all(0 <= k < count for k in chosen):
        raise ValueError(f"`{argument}` must be among 0 to {count - 1}, not {given!r}.")
    return chosen


def chart(ax: Axes | None, size: tuple[float, float] = (5.6, 4.4)) -> Axes:
    """Return the user's axes or new ones, without the upper and right frame."""
    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(False)
    return ax


def panels(
    ax: AxesLike | None, count: int, n_columns: int, size: tuple[float, float]
) -> np.ndarray:
    """Return `count` axes in a flat array: the user's, or a new grid with panels of `size`.

    A long grid goes on over several figures, its pages.
    """
    if ax is not None:
        given = np.ravel(np.array(ax, dtype=object))
        if len(given) < count:
            raise ValueError(f"This plot has {count} panels, but `ax` has {len(given)} axes.")
        return given[:count]
    check_count("n_columns", n_columns)
    n_columns = min(n_columns, count)
    per_page = n_columns * max(1, int(_PAGE_HEIGHT / size[1]))
    if count <= max(_MOST_PANELS, per_page):
        return _page(count, n_columns, size)
    starts = range(0, count, per_page)
    with plt.rc_context({"figure.max_open_warning": 0}):
        pages = [_page(min(per_page, count - start), n_columns, size) for start in starts]
    for number, page in enumerate(pages, 1):
        page[0].figure.suptitle(f"Page {number} of {len(pages)}", fontsize=9)
    return np.concatenate(pages)


def last_on_each_page(axes: np.ndarray) -> list[Axes]:
    """Return the panels beside which a legend or colour bar belongs."""
    return list({ax.figure: ax for ax in axes}.values())


def _page(count: int, n_columns: int, size: tuple[float, float]) -> np.ndarray:
    n_rows = -(-count // n_columns)
    figsize = (size[0] * n_columns, size[1] * n_rows)
    figure = plt.figure(figsize=figsize, layout=GridLayout())
    # Start near the final layout, since ticks and scale bars depend on a panel's size.
    x, y = _MARGIN / np.array(figsize) / 2
    gaps = _MARGIN / (np.array(size) - _MARGIN)
    grid = figure.add_gridspec(
        n_rows, n_columns, left=x, right=1 - x, bottom=y, top=1 - y, wspace=gaps[0], hspace=gaps[1]
    )
    return np.array([figure.add_subplot(grid[index]) for index in range(count)], dtype=object)


def set_title(ax: Axes, text: str, size: float = 9) -> None:
    """Put a title at a fixed height, since Matplotlib's search for one measures every tick."""
    ax.set_title(text, fontsize=size, y=1)


def finish(show: bool | None, ax: AxesLike | None) -> None:
    """Show the figure if asked to; by default as scanpy would, unless the user gave the axes."""
    if show is None:
        from scanpy import settings

        show = ax is None and settings.autoshow and plt.get_backend().lower() != "agg"
    if show:
        plt.show()


def label_points(
    ax: Axes, x: np.ndarray, y: np.ndarray, labels: Sequence[str], *, above: bool = False
) -> None:
    """Name points, each at the nearest spot that covers no other name or named point."""
    if not len(labels):
        return
    figure: Any = ax.figure.figure
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    ax.get_xlim()  # which settles the limits
    ax.apply_aspect()
    pixels, point = ax.transData.transform(np.column_stack([x, y])), ax.figure.dpi / 72
    taken = [np.array([at - 2 * point, at + 2 * point]) for at in pixels]
    if legend := ax.get_legend():
        taken.append(legend.get_window_extent().get_points())
    angles = np.pi * np.array([0, 1, 0.25, 0.75, -0.25, -0.75, 0.5, -0.5])
    if above:
        angles = np.pi * np.array([0.5, 0.35, 0.65, 0.2, 0.8])
    gaps, angles = (
        grid.ravel() for grid in np.meshgrid(np.arange(4, 80, 8), angles, indexing="ij")
    )
    ways = np.column_stack([np.cos(angles), np.sin(angles)])
    for at, position, label in zip(pixels, zip(x, y, strict=True), labels, strict=True):
        half = np.array([2.6 * len(plain(label)) + 1, 5])
        offsets = ways * (half + gaps[:, None])
        low, high, others = (
            at + (offsets - half) * point,
            at + (offsets + half) * point,
            np.array(taken),
        )
        overlaps = ((low[:, None] < others[:, 1]) & (high[:, None] > others[:, 0])).all(axis=2)
        is_outside = ((low <= ax.bbox.min) | (high >= ax.bbox.max)).any(axis=1)
        best = int(np.argmin(overlaps.sum(axis=1) + 2 * is_outside))
        taken.append(np.array([low[best], high[best]]))
        gap, offset = gaps[best], offsets[best]
        line = {"arrowstyle": "-", "color": "0.4", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 2}
        ax.annotate(
            plain(label),
            position,
            xytext=tuple(offset),
            textcoords="offset points",
            fontsize=8,
            ha="center",
            va="center",
            arrowprops=line if gap > 4 else None,
            path_effects=[withStroke(linewidth=2.5, foreground="white")],
        ).set_in_layout(False)


def interval_bars(
    ax: Axes,
    labels: Iterable[object],
    values: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    colors: Sequence[Any],
    unit: str,
) -> None:
    """Draw named horizontal bars with intervals, the first on top."""
    rows = np.arange(len(values))
    figure: Any = ax.figure
    chart(ax).tick_params(labelsize=8, left=False)
    ax.barh(rows, values, 0.75, color=colors)
    ax.hlines(rows, lower, upper, "black", linewidth=1.6, zorder=3)
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set_yticks(rows, [plain(label, 18) for label in labels])
    ax.set_ylim(len(values) - 0.4, -0.6)
    ax.spines["left"].set_visible(False)
    ax.locator_params("x", nbins=4)
    ax.set_xlabel(unit, fontsize=8)
    # Labels that place themselves measure every tick again.
    ax.xaxis.set_label_coords(0.5, 0, offset_copy(ax.transAxes, figure, y=-19, units="points"))
    ax.yaxis.set_label_coords(0, 0.5)


def legend_above(ax: Axes, handles: Sequence[Any] | None = None, n_columns: int = 3) -> None:
    """Put a legend above the axes, where it hides nothing."""
    ax.legend(
        handles=handles,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=n_columns,
        frameon=False,
        fontsize=8,
        handletextpad=0.3,
        columnspacing=1,
    )


def legend_below(
    axes: np.ndarray, handles: Sequence[Any], *, is_users: bool, width: float = 1.6
) -> None:
    """Put one legend under each page, with entries `width` inches wide, or in the user's axes."""
    for panel in last_on_each_page(axes):
        if is_users:
            panel.legend(handles=handles, frameon=False, fontsize=7)
            continue
        figure: Any = panel.figure
        figure.set_layout_engine("constrained")
        figure.axes[0].get_gridspec().update(wspace=0.02, hspace=0.02)
        n_across = min(len(handles), max(1, int(figure.get_figwidth() / width)))
        place = {"loc": "outside lower center", "ncols": n_across, "handlelength": 2}
        figure.legend(handles=handles, frameon=False, fontsize=8, **place)
