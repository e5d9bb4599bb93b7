"""Counts and coordinates from tables."""

import re
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._runtime.messages import quote, warn
from ._grid import Grid, plain_name, read_grid
from ._matching import check_names, counts_object, place, positions_in
from ._numbers import looks_numeric
from ._rows import Dialect, is_table

GenesIn = Literal["rows", "columns"]

_AXIS_NAMES = (
    "{}", "{}_centroid", "center_{}", "centre_{}", "centroid_{}", "aligned_{}", "{}_coord",
    "coord_{}", "{}_coordinate", "{}_position", "position_{}", "pos_{}", "{}_pos", "{}_location",
    "global_{}", "center{}_global_px", "sdim{}", "{}_um", "pixel_{}", "spatial_{}",
)  # fmt: skip
_AXES = (
    *([name.format(axis) for axis in "xyz"] for name in _AXIS_NAMES),
    ["pxl_col_in_fullres", "pxl_row_in_fullres"],
    ["imagecol", "imagerow"],
    ["array_col", "array_row"],
    ["col", "row"],
)
_ID_NAMES = ("barcode", "cell_id", "spot_id", "cell", "spot", "id", "name")
_SYMBOL_NAMES = ("gene_symbol", "symbol", "gene_name", "gene")
_POSITION = re.compile(
    r"[xX]?(-?\d+(?:[.,]\d+)?)[xX](-?\d+(?:[.,]\d+)?)(?:[xX](-?\d+(?:[.,]\d+)?))?"
)
_COORDINATE_FILE = re.compile(
    r"(?i)coord|position|location|(?<![a-z])(locs?|xy|spatial|meta(data)?)(?![a-z])"
)


def find_tables(folder: Path) -> tuple[Path, Path | None] | None:
    """Return a folder's one table of counts and its coordinates, if that is all it has."""
    tables = [
        path for path in sorted(folder.iterdir()) if is_table(path) and path.name[0] not in ".~"
    ]
    places = [path for path in tables if _COORDINATE_FILE.search(path.name)]
    if len(tables) == 1:
        return tables[0], None
    return (
        (next(p for p in tables if p not in places), places[0])
        if len(places) == len(tables) - 1 == 1
        else None
    )


def axis_columns(grid: Grid) -> list[int]:
    """Return the columns whose names say that they are coordinates."""
    for names in _AXES:
        found = [grid.find(name) for name in names]
        if None not in found[:2]:
            columns = [index for index in found if index is not None]
            repeated = [plain_name(name) for name in grid.header].count(plain_name(names[0])) > 1
            if repeated:
                raise ValueError(f"{grid.path} has two columns named {names[0]!r}. Remove one.")
            return columns
    return []


def _in_names(names: pd.Index) -> np.ndarray | None:
    """Return the positions that names such as 16.92x9.015 state, if most do; NaN for the rest."""
    found = [_POSITION.fullmatch(name) for name in names]
    if sum(map(bool, found)) <= len(names) / 2:
        return None
    rows = [
        [(part or "nan").replace(",", ".") for part in m.groups()] if m else ["nan"] * 3
        for m in found
    ]
    coords = np.array(rows, np.float64)
    return coords[:, ~np.isnan(coords).all(axis=0)]


def _coordinates(path: Path, dialect: Dialect) -> tuple[Grid, list[int]]:
    grid = read_grid(path, dialect)
    if grid.header[0] and all(map(looks_numeric, grid.header[1:3])):
        raise ValueError(f"{path} has no header. Add one that names the columns: name, x, y.")
    numeric = [int(k) for k in np.flatnonzero(~grid.text_columns()) if k > 0]
    axes = axis_columns(grid) or (numeric if len(numeric) <= 2 else [])
    if not axes:
        raise ValueError(
            f"The columns of {path} are {quote(grid.header, 8)}. Call the coordinates x and y."
        )
    if len(axes) == len(grid.header) or not (
        axis_columns(grid)
        or grid.header[0] == ""
        or grid.text_columns()[0]
        or grid.find(*_ID_NAMES) == 0
    ):
        raise ValueError(
            f"{path} names no locations, and rows are never matched by position. Add a first "
            "column with the names that the counts use."
        )
    return grid, axes


def _best_match(places: Grid, axes: list[int], names: pd.Index) -> tuple[int, int]:
    """Return how many names a column of the coordinates has at most, and that column."""
    words, named = places.text_columns(), places.find(*_ID_NAMES)
    columns = [k for k in range(len(words)) if k not in axes and (k in (0, named) or words[k])]
    shared = [
        np.sum(positions_in(pd.Index(places.column(k)), names.unique()) >= 0) for k in columns
    ]
    return int(max(shared)), columns[int(np.argmax(shared))]


def _genes_in(grid: Grid, across: float, down: float, places: Grid | None) -> GenesIn:
    """Decide from the shares of the header and of the first column that name locations."""
    if max(across, down) > 4 * min(across, down):
        return "rows" if across > down else "columns"
    if across > 0:
        raise ValueError(
            f"Both the rows and the columns of {grid.path} could be locations. Say where the genes "
            "are, with `genes_in='rows'` or `genes_in='columns'`."
        )
    found = f"Its rows are {quote(grid.column(0), 2)} and its columns {quote(grid.header[1:], 2)}."
    if places is None:
        raise ValueError(
            f"{grid.path} holds no positions. {found} Name a table of them with `coordinates=`, "
            "add columns x and y, or name the locations like 16.92x9.015."
        )
    raise ValueError(
        f"{grid.path} shares no location names with {places.path}, which has "
        f"{quote(places.column(0), 2)}. {found} Rows are matched by name, so use the same in both."
    )


def _counts(grid: Grid, label: int, notes: set[int], genes_in: GenesIn) -> AnnData:
    """Read the columns that are neither the `label` nor `notes`."""
    columns = [k for k in range(len(grid.header)) if k != label and k not in notes]
    across, down = (
        pd.Index([grid.header[k] for k in columns], dtype=object),
        pd.Index(grid.column(label)),
    )
    if not columns:
        raise ValueError(f"{grid.path} has no column of counts. Name the table that holds them.")
    values, annotations = (
        grid.numbers(columns),
        grid.frame(sorted(k for k in notes if grid.header[k])),
    )
    values, locations, genes = (
        (values.T, across, down) if genes_in == "rows" else (values, down, across)
    )
    check_names(locations, grid.path)
    if (genes == "").any() or (all(map(looks_numeric, genes)) and not genes.is_unique):
        raise ValueError(f"{grid.path} has genes without a name. Add the names, or the header.")
    if not genes.is_unique:
        warn(f"Repeated gene names get a suffix: {quote(genes[genes.duplicated()].unique())}.")
    annotations = annotations.set_axis(down).rename(columns=lambda name: name.replace("/", "_"))
    adata = counts_object(
        values, locations, annotations if genes_in == "rows" else pd.DataFrame(index=genes)
    )
    if genes_in == "columns":
        adata.obs[list(annotations)] = annotations.set_axis(adata.obs_names)
    sums = adata.var_names.str.fullmatch(r"(?i)(grand )?(total|sum)([ _]?counts?)?")
    if sums.any():
        warn(f"Left out {quote(adata.var_names[sums])}, which is a sum and not a gene.")
    return adata[:, ~sums].copy() if sums.any() else adata


def read_tables(
    path: Path, coordinates: Path | None, genes_in: GenesIn | None, dialect: Dialect
) -> AnnData:
    """Read counts, with positions from a second table, their own columns, or the names."""
    grid, places, axes = read_grid(path, dialect), None, list[int]()
    if coordinates is not None:
        places, axes = _coordinates(coordinates, dialect._replace(sheet=None))
    words, own_axes = grid.text_columns(), axis_columns(grid) if genes_in != "rows" else []
    named = grid.find(*_ID_NAMES, *_SYMBOL_NAMES)
    known = named is not None and (words[named] or named < max(own_axes, default=0))
    label = named if known and named is not None else int(words.argmax()) * bool(grid.header[0])
    # What stands before coordinates near the start is no count, nor is a column without a name.
    leading = max(
        [k for k in own_axes if k < min(10, len(words) / 2)], default=-bool(grid.header[0])
    )
    notes = {*np.flatnonzero(words).tolist(), *own_axes, *range(leading + 1)} - {label}
    across = pd.Index(
        [name for k, name in enumerate(grid.header) if k not in {label, *notes}], dtype=object
    )
    if own_axes and places is None:
        if label in own_axes:
            raise ValueError(f"{path} names no locations. Add a first column with their names.")
        adata = _counts(grid, label, notes, "columns")
        return place(adata, adata.obs[[]], grid.numbers(own_axes, gaps=True).toarray(), path)

    def share(names: pd.Index) -> float:
        if places is None:
            return float(_in_names(names) is not None)
        return _best_match(places, axes, names)[0] / max(len(names), 1) if len(names) else 0.0

    genes_in = genes_in or _genes_in(
        grid, share(across), share(pd.Index(grid.column(label))), places
    )
    adata = _counts(grid, label, notes, genes_in)
    if places is None:
        if (coords := _in_names(adata.obs_names)) is None:
            _genes_in(grid, 0, 0, None)
        return place(adata, adata.obs[[]], np.asarray(coords), path)
    column = _best_match(places, axes, adata.obs_names)[1]
    others = [k for k in range(len(places.header)) if k != column and k not in axes]
    table = places.frame(others).set_axis(pd.Index(places.column(column)))
    return place(adata, table, places.numbers(axes, gaps=True).toarray(), places.path)
