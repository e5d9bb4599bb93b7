"""Space Ranger: Visium and Visium HD."""

import json
import re
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from ._matching import place
from ._rows import read_parquet
from ._tenx import first_file, read_features
from ._text import read_text

_POSITION_COLUMNS = ["in_tissue", "array_row", "array_col", "pixel_row", "pixel_col"]
_USUAL_BIN = 8


def _matrix_path(folder: Path) -> Path | None:
    kinds = ("filtered", "raw")
    return first_file(
        folder, *(f"*{k}_feature_bc_matrix{end}" for k in kinds for end in (".h5", ""))
    )


def find_space_ranger(path: Path, bin_size: int | None) -> Path | None:
    """Return the folder that holds the matrix, if `path` is it or above it."""
    for parent in (path, path / "binned_outputs", path / "outs" / "binned_outputs"):
        names = (re.fullmatch(r"square_(\d+)um", folder.name) for folder in parent.glob("square_*"))
        if bins := {int(name[1]): parent / name[0] for name in names if name}:
            wanted = bin_size or min(bins, key=lambda size: abs(size - _USUAL_BIN))
            if wanted not in bins:
                raise ValueError(
                    f"{parent} has bins of {sorted(bins)} µm. Choose `bin_size` among them."
                )
            return bins[wanted]
    if bin_size is not None and path.name != f"square_{bin_size:03}um":
        raise ValueError(f"`bin_size` is for Visium HD, but {path} has no binned_outputs folder.")
    return next((folder for folder in (path, path / "outs") if _matrix_path(folder)), None)


def sample_name(path: Path) -> str:
    """Name a section by its file, or by the nearest folder that Space Ranger did not name."""
    path = path.resolve()
    while re.fullmatch(r"outs|binned_outputs|square_\d+um", path.name):
        path = path.parent
    return re.sub(r"(?i)\.(h5ad|zarr|[ct]sv|txt|xlsx?|parquet)(\.gz)?$", "", path.name)


def read_space_ranger(folder: Path) -> AnnData:
    """Read the spots under the tissue, with their positions in full-resolution pixels."""
    from matplotlib.image import imread

    matrix, spatial = _matrix_path(folder), folder / "spatial"
    positions_path = first_file(spatial, "tissue_positions.*", "tissue_positions_list.*")
    if matrix is None or positions_path is None:
        raise FileNotFoundError(
            f"{folder} needs a feature_bc_matrix, and tissue_positions in a folder named spatial. "
            "Copy Space Ranger's whole output there."
        )
    adata, positions = read_features(matrix), _read_positions(positions_path)
    coords = positions[["pixel_col", "pixel_row"]].to_numpy(dtype=np.float64)
    adata = place(adata, positions[_POSITION_COLUMNS[:3]].astype(np.int64), coords, positions_path)
    images = {size: spatial / f"tissue_{size}_image.png" for size in ("hires", "lowres")}
    factors = spatial / "scalefactors_json.json"
    adata.uns["spatial"] = {
        sample_name(folder): {
            "images": {size: imread(path) for size, path in images.items() if path.exists()},
            "scalefactors": json.loads(read_text(factors)) if factors.exists() else {},
        }
    }
    return adata[adata.obs["in_tissue"] == 1].copy() if "raw_feature" in matrix.name else adata


def _read_positions(path: Path) -> pd.DataFrame:
    if path.suffix == ".parquet":
        table = read_parquet(path)
    else:
        table = pd.read_csv(StringIO(read_text(path)), header=None, dtype=str).dropna(how="all")
        table = table.iloc[int(str(table.iloc[0, 0]).lower() == "barcode") :]  # since version 2
    if table.shape[1] != len(_POSITION_COLUMNS) + 1:
        raise ValueError(
            f"{path} has {table.shape[1]} columns instead of six. Use Space Ranger's own file."
        )
    table = table.set_index(table.columns[0]).set_axis(_POSITION_COLUMNS, axis=1)
    return table.astype(np.float64)
