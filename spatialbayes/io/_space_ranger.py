"""Space Ranger 1 and 2."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import io, sparse

from .._runtime.messages import quote

_POSITION_COLUMNS = ["in_tissue", "array_row", "array_col", "pixel_row", "pixel_col"]


def _first(folder: Path, *patterns: str) -> Path | None:
    return next((path for pattern in patterns for path in sorted(folder.glob(pattern))), None)


def _matrix_path(folder: Path) -> Path | None:
    kinds = ("filtered", "raw")
    return _first(folder, *(f"*{k}_feature_bc_matrix{end}" for k in kinds for end in (".h5", "")))


def find_space_ranger(path: Path) -> Path | None:
    """Return the folder that holds the matrix, if `path` is it or its parent."""
    return next((folder for folder in (path, path / "outs") if _matrix_path(folder)), None)


def read_space_ranger(folder: Path) -> AnnData:
    """Read the spots under the tissue, with their positions in full-resolution pixels."""
    from matplotlib.image import imread

    matrix, spatial = _matrix_path(folder), folder / "spatial"
    positions_path = _first(spatial, "tissue_positions.csv*", "tissue_positions_list.csv*")
    if matrix is None or positions_path is None:
        raise FileNotFoundError(
            f"{spatial} has no tissue_positions.csv or tissue_positions_list.csv. "
            "Copy Space Ranger's whole spatial folder there."
        )
    adata, positions = _read_features(matrix), _read_positions(positions_path)
    if len(unplaced := adata.obs_names.difference(positions.index)):
        raise ValueError(
            f"{positions_path} lacks {len(unplaced)} of the matrix's barcodes "
            f"({quote(unplaced, 3)}). Use the spatial folder of the same Space Ranger run."
        )
    positions = positions.loc[adata.obs_names]
    adata.obs[_POSITION_COLUMNS[:3]] = positions[_POSITION_COLUMNS[:3]].astype(np.int64)
    adata.obsm["spatial"] = positions[["pixel_col", "pixel_row"]].to_numpy(dtype=np.float64)
    images = {size: spatial / f"tissue_{size}_image.png" for size in ("hires", "lowres")}
    factors = spatial / "scalefactors_json.json"
    resolved = folder.resolve()
    adata.uns["spatial"] = {
        (resolved.parent if resolved.name == "outs" else resolved).name: {
            "images": {size: imread(path) for size, path in images.items() if path.exists()},
            "scalefactors": json.loads(factors.read_bytes()) if factors.exists() else {},
        }
    }
    return adata[adata.obs["in_tissue"] == 1].copy() if "raw_" in matrix.name else adata


def _read_positions(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path, header=None, index_col=0, dtype=str)
    if table.shape[1] != len(_POSITION_COLUMNS):
        raise ValueError(
            f"{path} has {table.shape[1] + 1} columns instead of six. Use Space Ranger's own file."
        )
    table.columns = _POSITION_COLUMNS
    has_header = str(table.index[0]).lower() == "barcode"  # since Space Ranger 2
    return table.iloc[int(has_header) :].astype(np.float64)


def _read_features(path: Path) -> AnnData:
    """Read gene expression from a 10x matrix, making repeated gene symbols unique."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")
        if path.is_file():
            from scanpy import read_10x_h5

            adata = read_10x_h5(path)
        else:
            adata = _read_market(path)
    adata.var_names_make_unique()
    return adata


def _read_market(folder: Path) -> AnnData:
    # scanpy's reader insists on gzip, and people often unpack these files.
    names = ("matrix.mtx", "barcodes.tsv", "features.tsv")
    matrix, barcodes, features = paths = [_first(folder, name, name + ".gz") for name in names]
    if None in paths:
        raise FileNotFoundError(f"{folder} must hold {quote(names)}. Copy it again.")
    options = {"sep": "\t", "header": None, "dtype": str, "keep_default_na": False}
    table = pd.read_csv(features, names=["gene_ids", "name", "feature_types"], **options)
    adata = AnnData(
        sparse.csr_matrix(io.mmread(matrix, spmatrix=False).T, dtype=np.float32),
        obs=pd.DataFrame(index=pd.read_csv(barcodes, **options)[0].to_numpy()),
        var=table.set_index("name").rename_axis(None),
    )
    return adata[:, adata.var["feature_types"] == "Gene Expression"].copy()
