"""A table below its header, whose columns are read on demand as names or as numbers."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa  # type: ignore[import-untyped]
from pyarrow import compute
from scipy import sparse

from .numbers import Cell, has_identifiers, looks_numeric, read_numbers
from .rows import typed_cell

BLANKS = " \t\u00a0\u200b\ufeff"
MISSING = ("", "na", "n/a", "#n/a", "nan", "null")
#: So many cells, evenly spread, say whether a column of Parquet's strings is mostly words.
_SAMPLE_ROWS = 2000

Columns = Sequence[int] | np.ndarray


def find_column(header: Sequence[str], *names: str) -> int | None:
    """Return the first column with one of the names, in any letter case and punctuation."""
    plain = [plain_name(name) for name in header]
    return next((plain.index(n) for n in map(plain_name, names) if n in plain), None)


def plain_name(name: str) -> str:
    """Drop letter case, punctuation and a unit in brackets."""
    return re.sub(r"\s[(\[].*[)\]]$|[\W_]", "", name.lower())


def cleaned(cell: Cell) -> str:
    """Return a cell's text, without the blanks and quotation marks around it."""
    text = str(cell).strip(BLANKS)
    if quoted := re.fullmatch(r"""'(.+)'|="(.*)"|"(.*)"|'(.+)""", text):
        return quoted[quoted.lastindex or 0]
    return text


def tidy(cell: Cell) -> Cell:
    """Clean text, and leave a stored number alone."""
    return cleaned(cell) if isinstance(cell, str) else cell


def all_cleaned(column: Any) -> pd.Series:
    """Return millions of names as text, empty where missing. Few of them need cleaning."""
    texts = pa.array(column, from_pandas=True).cast(pa.large_string())
    same = isinstance(column, pd.Series) and column.dtype.kind == "O" and not texts.null_count
    texts = texts.fill_null("")
    names = column if same else texts.to_pandas()
    odd = np.asarray(compute.not_equal(texts, compute.utf8_trim(texts, BLANKS + "'\"=")))
    return names.mask(odd, names[odd].map(cleaned)) if odd.any() else names


def numbers_of(
    path: Path, cells: Sequence[Cell], decimal: str | None, *, expect_point: bool
) -> np.ndarray:
    """Return a file's cells as numbers, with NaN for whatever is none."""
    try:
        return read_numbers(cells, decimal, expect_point=expect_point)
    except ValueError as error:
        raise ValueError(
            f"{path} {error}. Name the decimal mark with `decimal='.'` or `decimal=','`."
        ) from None


def no_number(path: Path, where: str, column: str, cell: Cell) -> ValueError:
    """Make the error for a cell that should be a number."""
    fault = f"{str(cell)!r} is not a number" if cell else "the cell is empty"
    return ValueError(
        f"{path}, {where}, column {column!r}: {fault}. Write a plain number there (a count of "
        "none is 0), or remove the line."
    )


class Grid(ABC):
    """What every table offers."""

    path: Path
    header: list[str]
    lines: Sequence[int] | np.ndarray
    #: The columns that the file declares to be labels, even if they are numbers.
    groups: frozenset[str] = frozenset()

    @abstractmethod
    def column(self, index: int) -> pd.Index:
        """Return a column as text."""

    @abstractmethod
    def numbers(self, columns: Columns, *, gaps: bool = False) -> sparse.csc_array:
        """Return columns as numbers. With `gaps`, cells that are marked as missing are NaN."""

    @abstractmethod
    def holds_labels(self, index: int) -> bool:
        """Say whether a column must stay text, even if it could be read as numbers."""

    @property
    @abstractmethod
    def census(self) -> np.ndarray:
        """Each column's count of words and of numbers, of shape (2, n_columns)."""

    def dense(self, columns: Columns, *, gaps: bool = True) -> np.ndarray:
        """Return a few columns as an array of numbers."""
        return self.numbers(columns, gaps=gaps).toarray()

    def text_columns(self) -> np.ndarray:
        """Mark the columns that hold more words than numbers, or nothing at all."""
        words, numbers = self.census
        return (words > numbers) | (numbers == 0)

    def empty_columns(self) -> np.ndarray:
        """Mark the columns in which every cell is missing."""
        return self.census.sum(axis=0) == 0

    def frame(self, columns: Columns) -> pd.DataFrame:
        """Return annotations: numbers where a column clearly holds them, and else text."""
        annotations = {self.header[k]: self._annotation(k) for k in columns}
        return pd.DataFrame(annotations, index=range(len(self.lines)), copy=False)

    def _annotation(self, index: int) -> Any:
        if not (self.census[0, index] or self.holds_labels(index)):
            with suppress(ValueError):
                return self.dense([index]).ravel()
        return self.column(index).to_numpy(object)

    def find(self, *names: str) -> int | None:
        """Return the first column with one of the names, in any letter case and punctuation."""
        return find_column(self.header, *names)


@dataclass
class CodedGrid(Grid):
    """Each cell is a position in `distinct`, whose first is "0". Counts thus stay sparse."""

    path: Path
    header: list[str]
    lines: Sequence[int] | np.ndarray
    cells: sparse.csc_array
    distinct: np.ndarray
    decimal: str | None
    expect_point: bool
    groups: frozenset[str]

    def column(self, index: int) -> pd.Index:
        """Return a column as text."""
        cells = self.distinct[self.cells[:, [index]].toarray().ravel()]
        return pd.Index(list(map(str, cells)), dtype=object)

    def holds_labels(self, index: int) -> bool:
        """Recognise declared groups, and identifiers."""
        texts = list(map(str, self.distinct[np.unique(self.cells[:, [index]].data)]))
        return self.header[index] in self.groups or has_identifiers(texts)

    @cached_property
    def census(self) -> np.ndarray:
        """Each column's count of words and of numbers."""

        def count(marked: np.ndarray) -> np.ndarray:
            parts = marked[self.cells.data], self.cells.indices, self.cells.indptr
            return sparse.csc_array(parts, self.cells.shape).sum(axis=0)

        numeric = np.array([looks_numeric(str(cell)) for cell in self.distinct], bool)
        missing = np.array([str(cell).lower() in MISSING for cell in self.distinct], bool)
        words = count(~numeric & ~missing)
        return np.array([words, len(self.lines) - words - count(missing)])

    def numbers(self, columns: Columns, *, gaps: bool = False) -> sparse.csc_array:
        """Read each distinct cell once."""
        cells = self.cells[:, np.asarray(columns, int)]
        used, values = np.flatnonzero(np.bincount(cells.data)), np.zeros(len(self.distinct))
        values[used] = numbers_of(
            self.path, self.distinct[used].tolist(), self.decimal, expect_point=self.expect_point
        )
        matrix = sparse.csc_array((values[cells.data], cells.indices, cells.indptr), cells.shape)
        bad = np.flatnonzero(~np.isfinite(matrix.data))
        if gaps:
            bad = bad[[str(c).lower() not in MISSING for c in self.distinct[cells.data[bad]]]]
        if len(bad):
            at = bad[cells.indices[bad].argmin()]
            name = self.header[columns[np.searchsorted(cells.indptr, at, side="right") - 1]]
            line = self.lines[cells.indices[at]]
            raise no_number(self.path, f"line {line}", name, self.distinct[cells.data[at]])
        matrix.eliminate_zeros()
        return matrix


class TypedGrid(Grid):
    """Parquet's columns as they are stored. Only those that are no numbers are read as text."""

    def __init__(
        self, path: Path, header: list[str], table: pd.DataFrame, decimal: str | None
    ) -> None:
        self.path, self.header, self.decimal = path, header, decimal
        self.numeric = np.array([kind.kind in "iuf" for kind in table.dtypes])
        gaps = np.flatnonzero(table.iloc[:, self.numeric.argmax()].isna())
        blank = gaps[table.iloc[gaps].map(typed_cell).eq("").all(axis=1)]
        self.lines = np.delete(np.arange(len(table)), blank) + 2
        self.table = table.iloc[self.lines - 2] if len(blank) else table
        self._names: dict[int, pd.Index] = {}

    def _coded(self, columns: Columns, step: int = 1) -> CodedGrid:
        cells = self.table.iloc[::step, list(columns)].astype(object).to_numpy()
        codes, stored = pd.factorize(cells.ravel(), use_na_sentinel=False)
        distinct = np.array(["0", *(tidy(typed_cell(cell)) for cell in stored)], object)
        header, lines = [self.header[k] for k in columns], self.lines[::step]
        coded = sparse.csc_array(codes.reshape(cells.shape) + 1)
        return CodedGrid(self.path, header, lines, coded, distinct, self.decimal, True, self.groups)

    def column(self, index: int) -> pd.Index:
        """Return the same index each time, since it keeps its hash table."""
        if index not in self._names:
            cells = self.table.iloc[:, index]
            plain = cells.dtype.kind in "iu" or pd.api.types.infer_dtype(cells) == "string"
            names = all_cleaned(cells) if plain else self._coded([index]).column(0)
            self._names[index] = pd.Index(names).rename(None)
        return self._names[index]

    def holds_labels(self, index: int) -> bool:
        """Recognise identifiers. Of stored numbers, only the longest could be one."""
        if not self.numeric[index]:
            return self._coded([index]).holds_labels(0)
        return has_identifiers([str(typed_cell(self.table.iloc[:, index].max()))])

    @cached_property
    def census(self) -> np.ndarray:
        """Each column's count of words and of numbers; for strings, in a sample of the rows."""
        counts, step = np.zeros((2, len(self.header)), int), len(self.lines) // _SAMPLE_ROWS + 1
        for k, (_, cells) in enumerate(self.table.items()):
            if self.numeric[k]:
                counts[1, k] = cells.count()
            else:
                sampled = self._coded([k], step).census
                counts[:, [k]] = sampled if sampled.any() else self._coded([k]).census
        return counts

    def dense(self, columns: Columns, *, gaps: bool = True) -> np.ndarray:
        """Return a few columns as an array of numbers."""
        if self.numeric[list(columns)].all():
            values = self.table.iloc[:, list(columns)].to_numpy(np.float64, na_value=np.nan)
            if not (np.isinf(values) if gaps else ~np.isfinite(values)).any():
                return values
        # This reads written numbers, and names the cell that is none.
        return self._coded(columns).dense(range(len(columns)), gaps=gaps)

    def numbers(self, columns: Columns, *, gaps: bool = False) -> sparse.csc_array:
        """Make no dense copy of more than a few columns."""
        parts = np.array_split(np.asarray(columns, int), len(columns) // 256 + 1)
        return sparse.hstack([sparse.csc_array(self.dense(p, gaps=gaps)) for p in parts], "csc")
