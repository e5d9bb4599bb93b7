"""The user's matrix, read one block of genes at a time and never changed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._runtime.blocks import empty_block
from .._runtime.jit import compiled
from .._runtime.messages import quote, warn
from .._runtime.tasks import run_tasks, spans

_VALUES_PER_TASK = 2**22


@dataclass(frozen=True)
class Matrix:
    """Values by gene, and what one pass over them found. Non-finite genes read as zeros."""

    values: sparse.csc_array | np.ndarray
    #: Where the values came from, for messages.
    slot: str
    finite: np.ndarray
    gene_totals: np.ndarray
    whole: bool
    negative: bool

    @property
    def is_counts(self) -> bool:
        """Whether all values are non-negative whole numbers."""
        return self.whole and not self.negative

    def require_counts(self, purpose: str) -> None:
        """Refuse values that are not counts."""
        if not self.is_counts:
            found = "negative values" if self.negative else "fractions"
            raise ValueError(
                f"{purpose} needs raw counts, but {self.slot} holds {found}. "
                "Name the layer that holds the counts with `layer=`."
            )
        if not self.gene_totals.any():
            raise ValueError(f"{self.slot} holds no counts at all. Name them with `layer=`.")

    def block(
        self, genes: np.ndarray, targets: np.ndarray, n_rows: int, dtype: type = np.float32
    ) -> np.ndarray:
        """Return a padded block of genes, with each row added to its target (-1 to skip it)."""
        block = empty_block(n_rows, len(genes), dtype)
        genes = np.where(self.finite[genes], genes, -1)
        if isinstance(self.values, np.ndarray):
            _gather_dense(self.values, genes, targets, block)
        else:
            values = self.values
            _gather_sparse(values.indptr, values.indices, values.data, genes, targets, block)
        return block

    def location_totals(self, genes: np.ndarray | None = None) -> np.ndarray:
        """Sum each row over the finite genes of a mask, by default all."""
        chosen = np.flatnonzero(self.finite if genes is None else self.finite & genes)
        totals = np.zeros(self.values.shape[0])
        if isinstance(self.values, np.ndarray):
            for rows in spans(len(totals), max(1, _VALUES_PER_TASK // self.values.shape[1])):
                totals[rows] = self.values[rows, chosen].sum(axis=1, dtype=np.float64)
        else:
            _add_columns(self.values.indptr, self.values.indices, self.values.data, chosen, totals)
        return totals


def row_targets(rows: np.ndarray, n_obs: int) -> np.ndarray:
    """Return the targets with which `Matrix.block` yields these rows, in this order."""
    targets = np.full(n_obs, -1, np.int32)
    targets[rows] = np.arange(len(rows))
    return targets


def stored_matrix(adata: AnnData, layer: str | None) -> tuple[Any, str]:
    """Return `X` or a layer as it is stored, and its name for messages."""
    slot = "`adata.X`" if layer is None else f"`adata.layers[{layer!r}]`"
    layers = [name for name in adata.layers if name is not None]
    values = adata.X if layer is None else adata.layers.get(layer)
    if values is None:
        raise KeyError(f"{slot} does not exist. Choose with `layer=` among: {quote(layers, 12)}.")
    if (adata.isbacked and layer is None) or not (
        sparse.issparse(values) or isinstance(values, np.ndarray)
    ):
        raise TypeError(
            f"{slot} is not a matrix in memory. Load it with `adata = adata.to_memory()`."
        )
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{slot} has type {values.dtype}. Convert it with `.astype('float32')`.")
    return values, slot


def read_matrix(adata: AnnData, layer: str | None, n_jobs: int | None) -> Matrix:
    """Validate `X` or a layer, and find out whether it holds counts."""
    stored, slot = stored_matrix(adata, layer)
    if stored.dtype == np.float16 or not stored.dtype.isnative:  # Numba reads neither
        stored = stored.astype(np.float32 if stored.dtype.itemsize == 2 else np.float64)
    if sparse.issparse(stored):
        values = sparse.csc_array(stored)
        size = max(1, _VALUES_PER_TASK * adata.n_vars // max(values.nnz, 1))
    else:
        values = np.asarray(stored)
        size = max(16, _VALUES_PER_TASK // adata.n_obs)

    def scan(genes: slice) -> np.ndarray:
        if isinstance(values, np.ndarray):
            flat = values[:, genes].ravel(order="F")
            return _scan(np.arange(genes.stop - genes.start + 1) * adata.n_obs, flat)
        return _scan(values.indptr[genes.start : genes.stop + 1].astype(np.int64), values.data)

    totals, lowest, fractional = np.hstack(
        run_tasks(scan, spans(adata.n_vars, size), n_jobs=n_jobs)
    )
    finite = np.isfinite(totals)
    if not finite.all():
        warn(
            f"{np.sum(~finite)} genes hold NaN or infinity and get no result "
            f"({quote(adata.var_names[~finite], 3)}). Fill those values to analyse them."
        )
    whole, negative = not fractional[finite].any(), bool((lowest[finite] < 0).any())
    return Matrix(values, slot, finite, np.where(finite, totals, 0), whole, negative)


def read_counts(adata: AnnData, layer: str | None, purpose: str, n_jobs: int | None) -> Matrix:
    """Like `read_matrix`, for functions that have no use for other values."""
    matrix = read_matrix(adata, layer, n_jobs)
    matrix.require_counts(purpose)
    return matrix


@compiled
def _scan(bounds: np.ndarray, data: np.ndarray) -> np.ndarray:
    found = np.empty((3, len(bounds) - 1))
    for gene in range(len(bounds) - 1):
        total, lowest, fractional = 0.0, 0.0, False
        for k in range(bounds[gene], bounds[gene + 1]):
            value = np.float64(data[np.uint64(k)])
            total += value
            lowest = min(lowest, value)
            fractional |= value != np.rint(value)
        found[0, gene], found[1, gene], found[2, gene] = total, lowest, fractional
    return found


@compiled
def _gather_sparse(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    genes: np.ndarray,
    targets: np.ndarray,
    block: np.ndarray,
) -> None:
    for column, gene in enumerate(genes):
        if gene >= 0:
            for k in range(np.uint64(indptr[gene]), np.uint64(indptr[gene + 1])):
                target = targets[np.uint64(indices[k])]
                if target >= 0:
                    block[np.uint64(target), column] += data[k]


@compiled
def _gather_dense(
    values: np.ndarray, genes: np.ndarray, targets: np.ndarray, block: np.ndarray
) -> None:
    for row, target in enumerate(targets):
        if target >= 0:
            for column, gene in enumerate(genes):
                if gene >= 0:
                    block[target, column] += values[row, gene]


@compiled
def _add_columns(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, genes: np.ndarray, totals: np.ndarray
) -> None:
    for gene in genes:
        for k in range(np.uint64(indptr[gene]), np.uint64(indptr[gene + 1])):
            totals[np.uint64(indices[k])] += data[k]
