"""A table with its header found, held compactly, and with its numbers read on demand."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, count, islice, pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from .numbers import find_decimal, has_identifiers, looks_numeric, parse_numbers
from .rows import Dialect, read_rows

_BLANKS = " \t\u00a0\u200b\ufeff"
MISSING = ("", "na", "n/a", "#n/a", "nan", "null")


@dataclass(frozen=True)
class Grid:
    """Each cell is a position in `texts`, whose first is "0". Counts thus stay sparse."""

    path: Path
    header: list[str]
    cells: sparse.csc_array
    texts: np.ndarray
    lines: list[int]
    decimal: str | None
    expect_point: bool
    #: The columns that the file declares to be labels, even if they are numbers.
    groups: frozenset[str] = frozenset()

    def column(self, index: int) -> np.ndarray:
        """Return a column as text."""
        return self.texts[self.cells[:, [index]].toarray().ravel()]

    def text_columns(self) -> np.ndarray:
        """Mark the columns that hold more words than numbers, or nothing at all."""
        numeric = np.array([looks_numeric(text) for text in self.texts], bool)
        missing = np.array([text.lower() in MISSING for text in self.texts], bool)
        words, gaps = (self._count(marked) for marked in (~numeric & ~missing, missing))
        numbers = len(self.lines) - words - gaps
        return (words > numbers) | (numbers == 0)

    def empty_columns(self) -> np.ndarray:
        """Mark the columns in which every cell is missing."""
        missing = np.array([text.lower() in MISSING for text in self.texts], bool)
        return self._count(missing) == len(self.lines)

    def _count(self, marked: np.ndarray) -> np.ndarray:
        """Count each column's cells whose text is marked, which "0" must not be."""
        parts = marked[self.cells.data], self.cells.indices, self.cells.indptr
        return sparse.csc_array(parts, self.cells.shape).sum(axis=0)

    def numbers(
        self, columns: Sequence[int] | np.ndarray, *, gaps: bool = False
    ) -> sparse.csc_array:
        """Return columns as numbers. With `gaps`, cells that are marked as missing are NaN."""
        cells = self.cells[:, np.asarray(columns, int)]
        used = np.flatnonzero(np.bincount(cells.data, minlength=1))
        texts, values = self.texts[used].tolist(), np.zeros(len(self.texts))
        try:
            decimal = self.decimal or find_decimal(texts, expect_point=self.expect_point)
        except ValueError as error:
            raise ValueError(
                f"{self.path} {error}. Name the decimal mark with `decimal='.'` or `decimal=','`."
            ) from None
        values[used] = parse_numbers(texts, decimal)
        found = sparse.csc_array((values[cells.data], cells.indices, cells.indptr), cells.shape)
        bad = np.flatnonzero(~np.isfinite(found.data))
        if gaps:
            bad = bad[[text.lower() not in MISSING for text in self.texts[cells.data[bad]]]]
        if len(bad):
            at = bad[cells.indices[bad].argmin()]
            name = self.header[columns[np.searchsorted(cells.indptr, at, side="right") - 1]]
            text = self.texts[cells.data[at]]
            raise ValueError(
                f"{self.path}, line {self.lines[cells.indices[at]]}, column {name!r}: "
                f"{f'{text!r} is not a number' if text else 'the cell is empty'}. Write a "
                "plain number there (a count of none is 0), or remove the line."
            )
        found.eliminate_zeros()
        return found

    def frame(self, columns: Sequence[int] | np.ndarray) -> pd.DataFrame:
        """Return annotations: numbers where a column clearly holds them, and else text."""
        found = {}
        for index in columns:
            name = self.header[index]
            with suppress(ValueError):
                texts = self.texts[np.unique(self.cells[:, [index]].data)]
                if name not in self.groups and not has_identifiers(texts):
                    found[name] = self.numbers([index], gaps=True).toarray().ravel()
                    continue
            found[name] = self.column(index)
        return pd.DataFrame(found, index=range(len(self.lines)))

    def find(self, *names: str) -> int | None:
        """Return the first column with one of the names, in any letter case and punctuation."""
        return find_column(self.header, *names)


def find_column(header: Sequence[str], *names: str) -> int | None:
    """Return the first column with one of the names, in any letter case and punctuation."""
    plain = [plain_name(name) for name in header]
    return next((plain.index(n) for n in map(plain_name, names) if n in plain), None)


def plain_name(name: str) -> str:
    """Drop letter case, punctuation and a unit in brackets."""
    return re.sub(r"\s[(\[].*[)\]]$|[\W_]", "", name.lower())


def cleaned(text: str) -> str:
    """Drop the blanks and quotation marks around a cell."""
    text = text.strip(_BLANKS)
    if quoted := re.fullmatch(r"""'(.+)'|="(.*)"|"(.*)"|'(.+)""", text):
        return quoted[quoted.lastindex or 0]
    return text


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip(_BLANKS)) for cell in row)


def _find_header(rows: list[tuple[int, list[str]]]) -> int:
    """Skip titles and notes: rows that are too short, or are followed by another row of words."""
    usual = np.median([_filled(row) for _, row in rows[len(rows) // 2 :]])
    for index, ((_, row), (_, below)) in enumerate(pairwise(rows)):
        wide = _filled(row) >= max(usual - 1, 1 + (usual > 2))
        if wide and any(looks_numeric(cell.strip(_BLANKS)) for cell in below[1:]):
            return index
    return 0


def _pop_types(head: list[tuple[int, list[str]]]) -> frozenset[str]:
    """Remove the Single Cell Portal's second header, and return the columns it calls groups."""
    for index, ((_, names), (_, row)) in enumerate(pairwise(head), 1):
        types = [cleaned(cell).lower() for cell in row]
        known = set(types) - {"type", ""}
        if "type" in types and known and known <= {"numeric", "group"}:
            del head[index]
            pairs = zip(names, types, strict=False)
            return frozenset(cleaned(name) for name, kind in pairs if kind == "group")
    return frozenset()


def read_grid(path: Path, dialect: Dialect, names: Sequence[str] = ()) -> Grid:
    """Read a table. `names` stand in for the header of one that has none."""
    source = read_rows(path, dialect)
    lines = chain([(0, list(names))], source.lines)
    rows: Iterator[tuple[int, list[str]]] = (
        (number, row) for number, row in lines if any(cell.strip(_BLANKS) for cell in row)
    )
    head = list(islice(rows, 40))
    groups = _pop_types(head)
    if len(head) < 2 or max(len(row) for _, row in head) < 2:
        raise ValueError(
            f"{path} holds no table: it needs a header, and rows of names and numbers."
        )
    start = _find_header(head)
    for number, above in head[:start]:
        if above[0][:1] != "#" and _filled(above) >= max(3, _filled(head[start][1])):
            raise ValueError(
                f"{path} has two headers, from line {number} on. Keep only the one with the names."
            )
    header, width = [cleaned(cell) for cell in head[start][1]], len(head[start + 1][1])
    if len(header) == width - 1 and any(_filled(row[width - 1 :]) for _, row in head[start + 1 :]):
        header.insert(0, "")  # R leaves out the cell above the row names
    elif width > len(header) and not header[-1] and header[0]:
        header = ["", *header]
    codes: dict[str, int] = defaultdict(count(1).__next__, {"0": 0})
    numbers, indices, data = [], [], []
    for number, row in chain(head[start + 1 :], rows):
        if row[0].startswith("#") and _filled(row) < len(header) / 2:
            continue
        if _filled(row[len(header) :]) or any(header[len(row) :]):
            raise ValueError(
                f"{path}, line {number}: {len(row)} cells, but the header has {len(header)}. The "
                "file may be cut short, end in a note, or have unquoted commas. Mend that line."
            )
        row = row[: len(header)] + [""] * (len(header) - len(row))
        own = np.fromiter(map(codes.__getitem__, row), np.int32, len(row))
        numbers.append(number)
        indices.append(np.flatnonzero(own).astype(np.int32))
        data.append(own[indices[-1]])
    texts = np.array([cleaned(text) for text in codes], object)
    bounds = np.cumsum([0, *map(len, data)])
    shape = len(numbers), len(header)
    cells = sparse.csr_array((np.concatenate(data), np.concatenate(indices), bounds), shape).tocsc()
    grid = Grid(path, header, cells, texts, numbers, dialect.decimal, source.expect_point, groups)
    kept = [k for k, name in enumerate(header) if name or any(grid.column(k))]
    header = [header[k] for k in kept]
    if not header[-1] and header[0] and len(header) > 1:
        header = ["", *header[:-1]]  # R's header again, as a spreadsheet saves it
    return replace(grid, header=header, cells=cells[:, kept])
