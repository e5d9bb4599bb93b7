"""10x Genomics' feature matrices, as HDF5 or in Matrix Market format."""

import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._data.inputs.features import RNA, modalities
from ..._runtime.messages import info, quote
from ..matching import check_names, counts_object
from ..text import readable, unpacked_name
from .market import is_market, market_files, read_market


def is_matrix(path: Path) -> bool:
    """Recognise an HDF5 file, a Matrix Market file, or a folder with the plain matrix.mtx."""
    if path.is_dir():
        return any(path.glob("matrix.mtx*"))
    return is_market(path) or unpacked_name(path).endswith(".h5")


def _read(path: Path) -> tuple[sparse.csr_array, pd.Index, pd.DataFrame]:
    if path.is_dir():
        return read_market(next(p for p in market_files(path) if p.name.startswith("matrix.mtx")))
    if is_market(path):
        return read_market(path)
    with readable(path, "10x matrix", OSError, KeyError, ValueError, EOFError) as plain:
        return _read_hdf5(plain)


def read_features(path: Path, *, all_features: bool = False) -> AnnData:
    """Read gene expression and its controls, making repeated gene symbols unique."""
    values, barcodes, var = _read(path)
    check_names(barcodes, path)
    kinds = modalities(var[var.columns.intersection(["feature_types"])].reset_index(drop=True))
    if (kept := kinds == RNA).any() and not kept.all() and not all_features:
        info(f"left out the features of {quote(set(kinds[~kept]))}; `all_features=True` keeps them")
        values, var = values[:, kept], var[kept]
    return counts_object(values, barcodes, var)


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
