"""The platforms that image single cells: Xenium, MERSCOPE and CosMx."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from .._runtime.messages import quote
from ._grid import Grid, read_grid
from ._matching import check_names, counts_object, place
from ._positions import axis_columns
from ._rows import Dialect, read_parquet
from ._tenx import first_file, read_features


def _required(grid: Grid, *names: str) -> int:
    if (found := grid.find(*names)) is None:
        raise ValueError(
            f"{grid.path} has no column {quote(names)}. Use the instrument's own file."
        )
    return found


def _place_cells(adata: AnnData, grid: Grid, names: np.ndarray, axes: list[int]) -> AnnData:
    others = [k for k in range(1, len(grid.header)) if k not in axes]
    coords = grid.numbers(axes, gaps=True).toarray()
    return place(adata, grid.frame(others).set_axis(pd.Index(names)), coords, grid.path)


def _cells(grid: Grid, names: np.ndarray, labels: list[int], kept: np.ndarray | slice) -> AnnData:
    words = grid.text_columns()
    genes = [k for k, name in enumerate(grid.header) if name and k not in labels and not words[k]]
    check_names(pd.Index(names[kept]), grid.path)
    var = pd.DataFrame(index=[grid.header[k] for k in genes])
    return counts_object(grid.numbers(genes).tocsr()[kept], pd.Index(names[kept]), var)


def _xenium(counts: Path, cells: Path, dialect: Dialect) -> AnnData:
    adata, axes = read_features(counts), ["x_centroid", "y_centroid"]
    if cells.suffix == ".parquet":
        table = read_parquet(cells)
        if not {"cell_id", *axes} <= set(table):
            raise ValueError(
                f"{cells} lacks cell_id or the centroids. Use the instrument's own file."
            )
        names = [
            name.decode() if isinstance(name, bytes) else str(name) for name in table.pop("cell_id")
        ]
        return place(
            adata, table.drop(columns=axes).set_axis(names), table[axes].to_numpy(float), cells
        )
    grid = read_grid(cells, dialect)
    ids = grid.column(_required(grid, "cell_id"))
    return _place_cells(adata, grid, ids, [_required(grid, axis) for axis in axes])


def _merscope(counts: Path, cells: Path, dialect: Dialect) -> AnnData:
    grid, places = read_grid(counts, dialect), read_grid(cells, dialect)
    adata = _cells(grid, grid.column(0), [0], slice(None))
    axes = axis_columns(places) or [_required(places, "center_x"), _required(places, "center_y")]
    return _place_cells(adata, places, places.column(places.find("EntityID") or 0), axes)


def _cosmx(counts: Path, cells: Path, dialect: Dialect) -> AnnData:
    def identify(grid: Grid) -> tuple[np.ndarray, list[int]]:
        # Cells are numbered within their field of view. Newer files add a cell_id of text.
        number = (
            grid.header.index("cell_ID") if "cell_ID" in grid.header else _required(grid, "cell_ID")
        )
        view = _required(grid, "fov")
        return grid.column(number) + "_" + grid.column(view), [number, view]

    grid, places = read_grid(counts, dialect), read_grid(cells, dialect)
    names, labels = identify(grid)
    # The cell numbered 0 holds the transcripts that lie outside all cells.
    adata = _cells(grid, names, labels, grid.column(labels[0]) != "0")
    axes = [_required(places, f"Center{axis}_global_px") for axis in "XY"]
    adata = _place_cells(adata, places, identify(places)[0], axes)
    adata.obs["fov"] = pd.Categorical([name.split("_")[-1] for name in adata.obs_names])
    return adata


#: Each platform's reader, and the patterns of its counts and of its cells.
_PLATFORMS: list[tuple[Callable[[Path, Path, Dialect], AnnData], list[str], list[str]]] = [
    (
        _xenium,
        ["*cell_feature_matrix.h5", "*cell_feature_matrix"],
        ["*cells.parquet", "*cells.csv*"],
    ),
    (_merscope, ["*cell_by_gene*.csv*"], ["*cell_metadata*.csv*"]),
    (_cosmx, ["*exprMat_file*.csv*"], ["*metadata_file*.csv*"]),
]


def read_imaging(folder: Path, dialect: Dialect) -> AnnData | None:
    """Read the folder, if it is from one of these platforms."""
    for reader, count_patterns, cell_patterns in _PLATFORMS:
        if counts := first_file(folder, *count_patterns):
            if len(several := [p for p in folder.glob(count_patterns[0]) if p.name[0] != "."]) > 1:
                raise ValueError(
                    f"{folder} holds several samples ({quote(path.name for path in several)}). "
                    "Give each a folder of its own, and pass the list of folders."
                )
            if (cells := first_file(folder, *cell_patterns)) is None:
                raise FileNotFoundError(
                    f"{folder} has {counts.name}, but no {cell_patterns[-1].strip('*')} with the "
                    "cells' positions. Copy it there."
                )
            return reader(counts, cells, dialect)
    return None
