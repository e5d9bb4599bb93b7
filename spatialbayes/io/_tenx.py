"""10x Genomics' feature matrices, as HDF5 or in Matrix Market format."""

import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import io, sparse

from .._data.matrix import CONTROL_COLUMN
from .._runtime.messages import quote
from ._matching import counts_object


def first_file(folder: Path, *patterns: str) -> Path | None:
    """Return what the first fruitful pattern matches, hidden files aside."""
    found = (path for pattern in patterns for path in sorted(folder.glob(pattern)))
    return next((path for path in found if not path.name.startswith(".")), None)


def read_features(path: Path) -> AnnData:
    """Read gene expression and its controls, making repeated gene symbols unique."""
    try:
        values, barcodes, var = _read_hdf5(path) if path.is_file() else _read_market(path)
    except FileNotFoundError:
        raise
    except (OSError, KeyError, ValueError, EOFError) as error:
        raise ValueError(
            f"{path} is not a readable 10x matrix ({error}). Copy it again."
        ) from error
    kinds = var.get("feature_types", pd.Series("Gene Expression", var.index)).astype(str)
    var[CONTROL_COLUMN] = kinds.str.contains("Control|Codeword").to_numpy()
    kept = (kinds == "Gene Expression").to_numpy() | var[CONTROL_COLUMN].to_numpy()
    return counts_object(values if kept.all() else values[:, kept], barcodes, var[kept])


def _read_hdf5(path: Path) -> tuple[sparse.csr_array, pd.Index, pd.DataFrame]:
    with h5py.File(path) as file:
        if "matrix" in file and file["matrix/shape"].dtype.kind == "f":
            return _read_rewritten(file["matrix"])
    from scanpy import read_10x_h5

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")
        adata = read_10x_h5(path, gex_only=False)
    return adata.X, adata.obs_names, adata.var


def _read_rewritten(group: h5py.Group) -> tuple[sparse.csr_array, pd.Index, pd.DataFrame]:
    # R stores whole numbers as floats, which scanpy's reader refuses.
    indices, indptr, shape = (
        group[name][:].astype(np.int64) for name in ("indices", "indptr", "shape")
    )
    ids, names, kinds = (
        group["features"][name].asstr()[:] for name in ("id", "name", "feature_type")
    )
    return (
        sparse.csr_array((group["data"][:], indices, indptr), tuple(shape[::-1])),
        pd.Index(group["barcodes"].asstr()[:]),
        pd.DataFrame({"gene_ids": ids, "feature_types": kinds}, index=names),
    )


def _read_market(folder: Path) -> tuple[sparse.csr_array, pd.Index, pd.DataFrame]:
    # scanpy's reader insists on gzip, and people often unpack these files.
    names = ("matrix.mtx", "barcodes.tsv", "features.tsv")
    matrix, barcodes, features = paths = [first_file(folder, name, name + ".gz") for name in names]
    if None in paths:
        raise FileNotFoundError(f"{folder} must hold {quote(names)}. Copy it again.")
    options = {"sep": "\t", "header": None, "dtype": str, "keep_default_na": False}
    table = pd.read_csv(features, **options).iloc[:, :3]
    table.columns = ["gene_ids", "name", "feature_types"][: table.shape[1]]
    values = sparse.csr_array(io.mmread(matrix, spmatrix=False).T)
    return values, pd.Index(pd.read_csv(barcodes, **options)[0]), table.set_index("name")
