"""The user's matrix, read one block of genes at a time and never changed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._runtime.blocks import empty_block
from .._runtime.jit import compiled
from .._runtime.jobs import execution
from .._runtime.memory import available_bytes
from .._runtime.messages import quote, warn
from .._runtime.tasks import run_tasks, spans
from .storage import InMemory, OnDisk, readable_type, streamed

_VALUES_PER_TASK = 2**22
#: The column of `var` that marks negative controls, which count neither as genes nor as depth.
CONTROL_COLUMN = "control_probe"


@dataclass(frozen=True)
class Matrix:
    """Values by gene, and what one pass over them found. Unusable genes read as zeros."""

    values: np.ndarray | InMemory | OnDisk
    n_obs: int
    #: Where the values came from, for messages.
    slot: str
    #: The genes that are finite and no control probes, and the control probes.
    usable: np.ndarray
    control: np.ndarray
    gene_totals: np.ndarray
    gene_nonzeros: np.ndarray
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
        genes = np.where(self.usable[genes], genes, -1)
        if isinstance(self.values, np.ndarray):
            _gather_dense(self.values, genes, targets, block)
        else:
            for part in self.values.parts(genes):
                _gather_sparse(*part, targets, block)
        return block

    def location_totals(self, genes: np.ndarray | None = None) -> np.ndarray:
        """Sum each row over the usable genes of a mask, by default all."""
        chosen = np.flatnonzero(self.usable if genes is None else self.usable & genes)
        totals = np.zeros(self.n_obs)
        if isinstance(self.values, np.ndarray):
            for rows in spans(len(totals), max(1, _VALUES_PER_TASK // self.values.shape[1])):
                totals[rows] = self.values[rows, chosen].sum(axis=1, dtype=np.float64)
        else:
            for part in self.values.parts(chosen):
                _add_columns(*part, totals)
        return totals

    def portion(self, genes: np.ndarray) -> InMemory:
        """Copy some genes' columns."""
        genes = np.unique(genes)
        if isinstance(self.values, np.ndarray):
            return InMemory(sparse.csc_array(self.values[:, genes]), genes)
        entries = [(np.empty(0, np.float32), np.empty(0, np.int32), np.empty(0, np.int32))]
        for indptr, indices, data, columns in self.values.parts(genes):
            own = np.flatnonzero(columns >= 0).astype(np.int32)
            found = sparse.csc_array((data, indices, indptr), (self.n_obs, len(indptr) - 1))
            chosen = found[:, columns[own]].tocoo()
            entries.append((chosen.data, chosen.row, own[chosen.col]))
        data, *cells = map(np.concatenate, zip(*entries, strict=True))
        return InMemory(sparse.csc_array((data, tuple(cells)), (self.n_obs, len(genes))), genes)

    def digests(self) -> np.ndarray:
        """Return a number for each gene that depends on its entries, and not on their format."""
        weights = np.random.default_rng(0).integers(2**63, size=self.n_obs, dtype=np.uint64) * 2 + 1
        found = np.zeros(len(self.usable), np.uint64)
        for span in spans(len(found), max(16, 16 * _VALUES_PER_TASK // self.n_obs)):
            entries = self.portion(np.arange(span.start, span.stop)).values.tocoo()
            bits = (entries.data.astype(np.float64) + 0.0).view(np.uint64)
            np.add.at(found[span], entries.col, (bits ^ bits >> 40) * weights[entries.row])
        return found >> 12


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
        cures = [f"choose with `layer=` among {quote(layers, 12)}"] * bool(layers)
        cures += ["leave out `layer=` to use X"] * (adata.X is not None)
        cure = ", or ".join(cures) or "put the counts in X"
        raise KeyError(f"{slot} does not exist: {cure}.")
    if not all(hasattr(values, name) for name in ("dtype", "shape", "__getitem__")):
        raise TypeError(f"{slot} is a {type(values).__name__}. Make it a NumPy or SciPy matrix.")
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{slot} has type {values.dtype}. Convert it with `.astype('float32')`.")
    return values, slot


def control_probes(adata: AnnData) -> np.ndarray:
    """Return the features that are marked as controls."""
    marks = adata.var.get(CONTROL_COLUMN)
    if marks is None or not pd.api.types.is_bool_dtype(marks):
        return np.zeros(adata.n_vars, bool)
    return marks.to_numpy(dtype=bool, na_value=False)


def _by_gene(stored: Any) -> np.ndarray | InMemory | OnDisk:
    dtype = readable_type(stored.dtype)
    if isinstance(stored, np.ndarray):
        return np.asarray(stored, dtype)
    if sparse.issparse(stored):
        copied = 0 if stored.format == "csc" else stored.nnz * (dtype.itemsize + 8)
        if stored.format != "csr" or copied < available_bytes() / 2:
            return InMemory(sparse.csc_array(stored.astype(dtype, copy=False)))
    return streamed(stored, named=execution().client is not None)


def read_matrix(adata: AnnData, layer: str | None, n_jobs: int | None) -> Matrix:
    """Validate `X` or a layer, and find out whether it holds counts."""
    stored, slot = stored_matrix(adata, layer)
    values, n = _by_gene(stored), adata.n_obs
    held = values.values.nnz if isinstance(values, InMemory) else n * adata.n_vars

    def scan(span: slice) -> np.ndarray:
        genes, found = np.arange(span.start, span.stop), np.zeros((4, span.stop - span.start))
        if isinstance(values, np.ndarray):
            columns = np.arange(len(genes) + 1)
            _scan(columns * n, values[:, span].ravel(order="F"), columns[:-1], found)
        else:
            for part in values.parts(genes):
                _scan(part.indptr.astype(np.int64), part.data, part.columns, found)
        return found

    size = max(16, _VALUES_PER_TASK * adata.n_vars // max(held, 1))
    totals, lowest, fractional, nonzeros = np.hstack(
        run_tasks(scan, spans(adata.n_vars, size), n_jobs=n_jobs)
    )
    finite, control = np.isfinite(totals), control_probes(adata)
    if not finite.all():
        warn(
            f"{np.sum(~finite)} genes hold NaN or infinity and get no result "
            f"({quote(adata.var_names[~finite], 3)}). Fill those values to analyse them."
        )
    usable = finite & ~control
    whole, negative = not fractional[usable].any(), bool((lowest[usable] < 0).any())
    totals = np.where(usable, totals, 0)
    return Matrix(values, n, slot, usable, control, totals, nonzeros, whole, negative)


def read_counts(adata: AnnData, layer: str | None, purpose: str, n_jobs: int | None) -> Matrix:
    """Like `read_matrix`, for functions that have no use for other values."""
    matrix = read_matrix(adata, layer, n_jobs)
    matrix.require_counts(purpose)
    return matrix


@compiled
def _scan(bounds: np.ndarray, data: np.ndarray, columns: np.ndarray, found: np.ndarray) -> None:
    for gene, column in enumerate(columns):
        if column >= 0:
            total, lowest, fractional = found[0, gene], found[1, gene], found[2, gene] > 0
            nonzeros = 0
            for k in range(bounds[column], bounds[column + 1]):
                value = np.float64(data[np.uint64(k)])
                total += value
                lowest = min(lowest, value)
                fractional |= value != np.rint(value)
                nonzeros += value != 0
            found[0, gene], found[1, gene], found[2, gene] = total, lowest, fractional
            found[3, gene] += nonzeros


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
    for gene in genes[genes >= 0]:
        for k in range(np.uint64(indptr[gene]), np.uint64(indptr[gene + 1])):
            totals[np.uint64(indices[k])] += data[k]
