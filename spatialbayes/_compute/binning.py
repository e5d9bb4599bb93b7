"""Square bins, and sums by group that grow as a stream is read."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

#: Entries that are held before they are added to the sums.
PENDING_ENTRIES = 2**23


def bin_indices(coords: np.ndarray, size: float) -> np.ndarray:
    """Return k for what lies in [k * size, (k + 1) * size)."""
    # The margin keeps a point on an edge there: 0.6 / 0.2 is just below 3.
    indices = np.floor(coords / size + 1e-9)
    if np.abs(indices).max(initial=0) >= 2**52:
        raise ValueError(f"Bins of {size:g} are too small for these coordinates. Use larger ones.")
    return indices.astype(np.int64)


class Numbering:
    """Numbers values in the order in which they are first met."""

    def __init__(self) -> None:
        self.values = pd.Index([])

    def __call__(self, values: Any) -> np.ndarray:
        """Return the number of each value."""
        codes, distinct = pd.factorize(values)
        distinct = pd.Index(np.asarray(distinct))
        if not len(self.values):
            self.values = distinct
            return codes.astype(np.int64)
        numbers = self.values.get_indexer(distinct).astype(np.int64)
        if (new := numbers < 0).any():
            numbers[new] = len(self.values) + np.arange(new.sum())
            self.values = self.values.append(distinct[new])
        return numbers[codes]


class Grouping:
    """Numbers the combinations of several keys, of any type and range."""

    def __init__(self, n_keys: int) -> None:
        self._keys = [Numbering() for _ in range(n_keys)]
        self._pairs = [Numbering() for _ in range(n_keys - 1)]

    def __len__(self) -> int:
        return len((self._pairs or self._keys)[-1].values)

    def __call__(self, keys: Sequence[Any]) -> np.ndarray:
        """Return the number of each combination."""
        groups = self._keys[0](keys[0])
        for values, key, pair in zip(keys[1:], self._keys[1:], self._pairs, strict=True):
            groups = pair(groups << 32 | key(values))
        return groups

    def keys(self) -> list[np.ndarray]:
        """Return each key's value in each group."""
        groups, later_keys = np.arange(len(self)), []
        for key, pair in zip(self._keys[:0:-1], self._pairs[::-1], strict=True):
            groups, codes = np.divmod(pair.values.to_numpy()[groups], 2**32)
            later_keys.append(key.values.to_numpy()[codes])
        return [self._keys[0].values.to_numpy()[groups], *later_keys[::-1]]


class SparseSums:
    """A matrix of exact sums, whose memory follows its non-zeros and not what was added."""

    def __init__(self) -> None:
        self._sums = sparse.csr_array((0, 0), dtype=np.int32)
        self._pending: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._total = 0.0

    @property
    def nnz(self) -> int:
        """The non-zeros so far, without those that are pending."""
        return self._sums.nnz

    def add(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        """Add values that are not negative."""
        self._total += values.sum(dtype=np.float64)
        fits = self._total < 2**31 and np.array_equal(narrow := values.astype(np.int32), values)
        values = narrow if fits else values.astype(np.float64)
        self._pending.append((rows.astype(np.int32), columns.astype(np.int32), values))
        if sum(len(part[0]) for part in self._pending) > max(PENDING_ENTRIES, self.nnz // 8):
            self._fold((0, 0))

    def pop(self, shape: tuple[int, int]) -> sparse.csr_array:
        """Hand over the sums."""
        self._fold(shape)
        sums, self._sums = self._sums, sparse.csr_array((0, 0), dtype=np.int32)
        return sums

    def _fold(self, least: tuple[int, int]) -> None:
        parts, self._pending = self._pending or [(np.empty(0, np.int32),) * 3], []
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        del parts
        needed = rows.max(initial=-1) + 1, columns.max(initial=-1) + 1
        shape = tuple(np.max([least, needed, self._sums.shape], axis=0).tolist())
        self._sums.resize(shape)
        self._sums = self._sums + sparse.csr_array((values, (rows, columns)), shape)


def reordered(matrix: sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
    """Take some rows and permute the columns, with one copy."""
    matrix, place = matrix[rows], np.argsort(columns).astype(matrix.indices.dtype)
    for start in range(0, matrix.nnz, PENDING_ENTRIES):
        indices = matrix.indices[start : start + PENDING_ENTRIES]
        indices[:] = place[indices]
    matrix.has_sorted_indices = False
    matrix.sort_indices()
    return matrix


def narrowed(values: sparse.sparray) -> sparse.csr_matrix:
    """Return the matrix that scanpy expects: CSR, in single precision if that loses nothing."""
    matrix = sparse.csr_matrix(values)
    narrow = matrix.data.astype(np.float32)
    if np.array_equal(narrow, matrix.data):
        matrix.data = narrow
    return matrix
