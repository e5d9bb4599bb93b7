"""Counts a few rows at a time, for tools that work section by section."""

from dataclasses import dataclass, field
from threading import Lock
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .backed import BAND_ENTRIES, rectangles
from .counts import Reading
from .features import Features
from .stored import is_sorted_by_gene


@dataclass(frozen=True)
class RowCounts:
    """The user's counts, which stay where they are. Nothing is copied until rows are asked for."""

    reading: Reading
    values: Any
    _lock: Any = field(default_factory=Lock)

    @property
    def features(self) -> Features:
        """What the call makes of each column of `rows`."""
        return self.reading.features

    @property
    def names(self) -> pd.Index:
        """The genes of `var`, and then any that only `.raw` has."""
        return self.reading.slot.var.index

    def rows(self, rows: np.ndarray) -> sparse.csr_array:
        """Read rows, which must be in ascending order."""
        if isinstance(self.values, np.ndarray):
            parts = [self.values[band] for band in self._bands(rows)]
        elif sparse.issparse(self.values):
            parts = [self.values[rows]]
        elif is_sorted_by_gene(self.values):
            with self._lock:
                parts = [sparse.hstack([piece[rows] for piece, _, _ in rectangles(self.values)])]
        else:
            parts = [self._stored(band) for band in self._bands(rows)]
        counts = sparse.vstack([sparse.csr_array(part.astype(np.float32)) for part in parts], "csr")
        counts.sum_duplicates()
        columns = self.reading.slot.columns
        return counts if columns is None else counts[:, columns]

    def _bands(self, rows: np.ndarray) -> list[np.ndarray]:
        bands = (rows - rows[0]) // max(1, BAND_ENTRIES // len(self.names))
        return np.split(rows, np.flatnonzero(np.diff(bands)) + 1)

    def _stored(self, rows: np.ndarray) -> sparse.csr_array:
        with self._lock:
            band = self.values[int(rows[0]) : int(rows[-1]) + 1]
            band = band.compute() if hasattr(band, "compute") else band
        return sparse.csr_array(band.astype(np.float32))[rows - rows[0]]


def row_counts(reading: Reading) -> RowCounts:
    """Make a matrix readable by rows."""
    values = reading.values
    if sparse.issparse(values) and values.format not in ("csr", "csc"):
        values = values.tocsr()
    return RowCounts(reading, values)
