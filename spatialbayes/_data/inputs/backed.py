"""Matrices by gene, whether they lie in memory or have been streamed from storage."""

import os
from bisect import insort
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from threading import Event, Lock
from typing import Any, NamedTuple

import numpy as np
from anndata.abc import CSCDataset, CSRDataset
from scipy import sparse

from ..._runtime.memory import scratch_error, scratch_folder
from ..._runtime.scratch import ScratchFile
from ..._runtime.threads import progress_bar, run_tasks, thread_count

#: Entries read from storage at a time, zeros included, and non-zero ones transposed at a time.
BAND_ENTRIES, PIECE_ENTRIES = 2**24, 2**23
#: Reading past this many unwanted entries is quicker than a second read.
_GAP_ENTRIES = 2**12
#: Each thread that sorts a stored matrix holds a piece twice, and one disk feeds only so many.
_SORTING_THREADS = 4


class Part(NamedTuple):
    """Compressed columns with some of the genes' entries, and each gene's column in them or -1."""

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray
    columns: np.ndarray


@dataclass(frozen=True)
class InMemory:
    """The columns of a whole matrix or, for a remote task, of just its `genes`."""

    values: sparse.csc_array
    genes: np.ndarray | None = None

    @property
    def n_entries(self) -> int:
        """The number of stored values."""
        return self.values.nnz

    def parts(self, genes: np.ndarray) -> Iterator[Part]:
        """Yield the entries of some genes; -1 stands for a gene without any."""
        if self.genes is not None:
            genes = np.where(genes < 0, -1, np.searchsorted(self.genes, genes))
        yield Part(self.values.indptr, self.values.indices, self.values.data, genes)


class _Piece(NamedTuple):
    first_row: int
    first_gene: int
    indptr: np.ndarray
    #: Where its rows start in the file; its values follow them.
    offset: int


class OnDisk:
    """A scratch file of pieces, each sorted by gene, so that a block is a few short reads."""

    def __init__(self, dtype: np.dtype, *, named: bool) -> None:
        self.file, self.dtype = ScratchFile(named=named), dtype
        self.path = self.file.path
        self.pieces: list[_Piece] = []

    @property
    def n_entries(self) -> int:
        """The number of stored values."""
        return sum(int(piece.indptr[-1]) for piece in self.pieces)

    def append(self, piece: sparse.csc_array, first_row: int, first_gene: int) -> None:
        """Write a rectangle of the matrix. Threads may do so in any order."""
        rows = (piece.indices + first_row).astype(np.int32, copy=False)
        with self.file.opened() as file:
            placed = _Piece(first_row, first_gene, piece.indptr, file.seek(0, os.SEEK_END))
            insort(self.pieces, placed, key=lambda other: other[:2])
            file.write(rows.data)
            file.write(piece.data.astype(self.dtype, copy=False).data)
            file.flush()

    def _read(self, offset: int, dtype: Any, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        out, at = np.empty(int(np.sum(stops - starts)), dtype), 0
        with self.file.opened() as file:
            for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
                file.seek(offset + start * out.itemsize)
                wanted = out[at : at + stop - start].view(np.uint8)
                if file.readinto(wanted) != len(wanted):
                    raise OSError(
                        f"The scratch copy of the matrix in {scratch_folder()} has been cut short. "
                        "Run again, with SPATIALBAYES_SCRATCH naming a folder that nothing cleans."
                    )
                at += stop - start
        return out

    def parts(self, genes: np.ndarray) -> Iterator[Part]:
        """Yield the entries of some genes; -1 stands for a gene without any."""
        for _, first, indptr, offset in self.pieces:
            inside = (genes >= first) & (genes < first + len(indptr) - 1)
            columns = np.unique(genes[inside]) - first
            if len(columns):
                breaks = np.flatnonzero(
                    indptr[columns[1:]] - indptr[columns[:-1] + 1] > _GAP_ENTRIES
                )
                starts, stops = columns[np.r_[0, breaks + 1]], columns[np.r_[breaks, -1]] + 1
                columns = np.concatenate(list(map(np.arange, starts, stops)))
                runs = indptr[starts], indptr[stops]
                yield Part(
                    np.r_[0, np.cumsum(indptr[columns + 1] - indptr[columns])].astype(np.int32),
                    self._read(offset, np.int32, *runs),
                    self._read(offset + 4 * int(indptr[-1]), self.dtype, *runs),
                    np.where(inside, np.searchsorted(columns, genes - first), -1),
                )


class StoredSparse:
    """A compressed matrix in HDF5 or Zarr, indexed along its compressed axis only.

    anndata 0.11.0 slices such a matrix through private methods that SciPy 1.15 has changed.
    """

    def __init__(self, dataset: CSRDataset | CSCDataset) -> None:
        self.group, self.to_memory = dataset.group, dataset.to_memory
        self.format, self.shape, self.dtype = dataset.format, dataset.shape, dataset.dtype

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, Any, Any]:
        return self.group["indptr"][:].astype(np.int64), self.group["indices"], self.group["data"]

    def __getitem__(self, index: Any) -> sparse.csr_array | sparse.csc_array:
        """Read ``[rows]`` of CSR, as a slice or as row numbers, or ``[:, start:stop]`` of CSC."""
        if self.format == "csc":
            assert index[0] == slice(None)
            return self._band(index[1], *self.shape[::-1]).T
        if isinstance(index, slice):
            return self._band(index, *self.shape)
        runs = np.split(index, np.flatnonzero(np.diff(index) != 1) + 1)
        return sparse.vstack([self[run[0] : run[-1] + 1] for run in runs], "csr")

    def cuts(self, size: int) -> list[int]:
        """Cut the compressed axis into bands of at least `size` entries, and a rest."""
        indptr, cuts = self._arrays[0], [0]
        while cuts[-1] < len(indptr) - 1:
            cuts.append(min(int(np.searchsorted(indptr, indptr[cuts[-1]] + size)), len(indptr) - 1))
        return cuts

    def _band(self, span: slice, length: int, width: int) -> sparse.csr_array:
        (start, stop, step), (indptr, indices, data) = span.indices(length), self._arrays
        assert step == 1
        entries = slice(int(indptr[start]), int(indptr[stop]))
        values = data[entries].astype(readable_type(self.dtype), copy=False)
        # SciPy keeps the wider of the two index types, and 64 bits would double the memory.
        kind = sparse.get_index_dtype(maxval=max(len(values), length, width))
        offsets = (indptr[start : stop + 1] - entries.start).astype(kind)
        return sparse.csr_array(
            (values, indices[entries].astype(kind, copy=False), offsets), (stop - start, width)
        )


def sliceable(stored: Any) -> Any:
    """Return a matrix whose bands can be read with every supported version of anndata."""
    return StoredSparse(stored) if isinstance(stored, CSRDataset | CSCDataset) else stored


def is_in_memory(stored: Any) -> bool:
    """Tell arrays from HDF5, Zarr and Dask matrices."""
    return sparse.issparse(stored) or isinstance(stored, np.ndarray)


def readable_type(dtype: np.dtype) -> np.dtype:
    """Return the nearest type that Numba and SciPy both read."""
    return np.dtype(np.float32) if dtype == np.float16 else dtype.newbyteorder("=")


def _cuts(stored: Any) -> tuple[int, list[int]]:
    """Return an axis and cuts along it, such that each stored chunk is read once."""
    shape, chunks = stored.shape, getattr(stored, "chunks", None)
    if isinstance(stored, StoredSparse):
        return int(stored.format == "csc"), stored.cuts(PIECE_ENTRIES)
    if hasattr(stored, "format") or chunks is None:
        axis = int(getattr(stored, "format", "") == "csc")
        edges = np.arange(1, shape[axis] + 1)
    else:
        ends = [
            np.cumsum(sizes) if np.ndim(sizes) else np.r_[sizes:length:sizes, length]
            for sizes, length in zip(chunks, shape, strict=True)
        ]
        axis = int(len(ends[1]) > len(ends[0]))
        edges = ends[axis].astype(np.int64)
    bands = (edges - 1) // max(1, BAND_ENTRIES // shape[1 - axis])
    return axis, [0, *edges[np.r_[np.diff(bands) > 0, True]].tolist()]


def rectangles(stored: Any) -> Iterator[tuple[sparse.csc_array, int, int]]:
    """Read a matrix once, and yield pieces with their first row and first gene."""
    return ((sparse.csc_array(piece), row, gene) for piece, row, gene in _stored_pieces(stored))


def _stored_pieces(stored: Any) -> Iterator[tuple[Any, int, int]]:
    stored = sliceable(stored)
    (axis, cuts), dtype = _cuts(stored), readable_type(stored.dtype)
    form, join = ((sparse.csr_array, sparse.vstack), (sparse.csc_array, sparse.hstack))[axis]
    held, first = [], 0
    with progress_bar(len(cuts) - 1, "Reading the matrix") as bar:
        for start, stop in pairwise(cuts):
            band = stored[:, start:stop] if axis else stored[start:stop]
            band = band.compute() if hasattr(band, "compute") else band
            held.append(form(band.astype(dtype, copy=False)))
            bar.update()
            if stop == cuts[-1] or sum(part.nnz for part in held) >= PIECE_ENTRIES:
                yield join(held) if len(held) > 1 else held[0], first * (1 - axis), first * axis
                held, first = [], stop


def streamed(stored: Any, *, named: bool, n_jobs: int | None = None) -> InMemory | OnDisk:
    """Sort a stored matrix by gene, on the scratch disk unless it is small."""
    pieces, reading = _stored_pieces(stored), Lock()
    waiting = [next(pieces)]
    if waiting[0][0].shape == tuple(stored.shape):
        return InMemory(sparse.csc_array(waiting[0][0]))
    failed = Event()

    def sort_pieces(_: int) -> None:
        """Take turns at reading, and sort while others read."""
        while not failed.is_set():
            with reading:
                piece = waiting.pop() if waiting else next(pieces, None)
            if piece is None:
                return
            with _writing_scratch():
                store.append(sparse.csc_array(piece[0]), *piece[1:])

    with _writing_scratch():
        store = OnDisk(waiting[0][0].dtype, named=named)
    threads = range(min(thread_count(n_jobs), _SORTING_THREADS))
    run_tasks(sort_pieces, threads, n_jobs=n_jobs, on_failure=failed.set)
    return store


@contextmanager
def _writing_scratch() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise scratch_error(error, "A copy of the matrix, sorted by gene,") from error
