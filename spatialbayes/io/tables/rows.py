"""The rows of a CSV, TSV, Excel or Parquet file, as text or as typed cells."""

import csv
import re
import zipfile
from collections.abc import Iterable, Iterator
from io import StringIO
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._runtime.messages import quote
from ..text import read_text, readable, unpacked, unpacked_name
from .numbers import Cell

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".gem")
_SHEET_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
#: In order of trust: a comma may also be a decimal mark, and a space part of a name.
_SEPARATORS = "\t;|, "


class Dialect(NamedTuple):
    """What the user may say about a table; None is found from the file."""

    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None


class Rows(NamedTuple):
    """Numbered rows, and what separated their cells."""

    lines: Iterator[tuple[int, list[Any]]]
    separator: str = ","

    @property
    def expect_point(self) -> bool:
        """Whether a decimal point is the custom of the format."""
        return self.separator != ";"


def is_table(path: Path) -> bool:
    """Recognise a table by its name."""
    suffixes = (*TEXT_SUFFIXES, *_SHEET_SUFFIXES, ".parquet")
    return path.is_file() and unpacked_name(path).endswith(suffixes)


def is_parquet(path: Path) -> bool:
    """Recognise a Parquet file by its name."""
    return unpacked_name(path).endswith(".parquet")


def is_workbook(path: Path) -> bool:
    """Recognise a spreadsheet's file by its name."""
    return unpacked_name(path).endswith(_SHEET_SUFFIXES)


def read_parquet(path: Path) -> pd.DataFrame:
    """Read a Parquet file, with its index as a column."""
    with readable(path, "Parquet file", OSError, ValueError) as plain:
        frame = pd.read_parquet(plain)
    numbered = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    return frame if numbered else frame.reset_index(names=frame.index.name or "")


def read_rows(path: Path, dialect: Dialect) -> Rows:
    """Open a table of any format."""
    if is_parquet(path):
        return frame_rows(read_parquet(path))
    if is_workbook(path):
        return _typed(_sheet(path, dialect.sheet).to_numpy().tolist())
    return text_rows(read_text(path, dialect.encoding), path)


def text_rows(text: str, path: Path | None) -> Rows:
    """Split text. Without the `path` to blame, the rows end where a quotation mark strays."""
    declared = re.match(r'"?sep=(.)"?.*\n', text)
    separator = declared[1] if declared else _separator(text)
    lines = _split(text, separator, path)
    return Rows(islice(lines, bool(declared), None), separator)


def frame_rows(frame: pd.DataFrame) -> Rows:
    """Return a header and rows."""
    return _typed(chain([frame.columns], frame.itertuples(index=False, name=None)))


def typed_cell(cell: Any) -> Cell:
    """Keep a number, as an integer if it is whole, and make text of all else."""
    if pd.isna(cell):
        return ""
    if isinstance(cell, int | float) and cell == 0 and cell is not False:
        return "0"  # the one cell that a table does not store
    if isinstance(cell, float):
        return int(cell) if cell.is_integer() and abs(cell) < 2**53 else cell
    return cell if type(cell) is int else cell.decode() if isinstance(cell, bytes) else str(cell)


def _typed(rows: Iterable) -> Rows:
    return Rows(enumerate((list(map(typed_cell, row)) for row in rows), 1))


def _sheet(path: Path, sheet: str | int | None) -> pd.DataFrame:
    try:
        with unpacked(path) as plain:
            sheets = pd.read_excel(plain, None, header=None, dtype=object, keep_default_na=False)
    except (ImportError, OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} cannot be opened ({error}). Save it as .xlsx or CSV.") from error
    filled = [name for name, frame in sheets.items() if min(frame.shape) > 1]
    if isinstance(sheet, int) and 0 <= sheet < len(sheets):
        sheet = list(sheets)[sheet]
    if sheet in sheets or (sheet is None and len(filled) == 1):
        return sheets[filled[0] if sheet is None else sheet]
    raise ValueError(
        f"The sheets with tables in {path} are: {quote(filled)}. Choose with `sheet=`."
    )


def split_cells(lines: Iterable[str], separator: str) -> Any:
    """Return a reader of each line's cells."""
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _split(text: str, separator: str, path: Path | None) -> Iterator[tuple[int, list[str]]]:
    lines = (match[0].strip(" \n") + "\n" for match in re.finditer(r".*\n|.+", text))
    reader = split_cells(lines, separator)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error as error:
        if path is not None:
            raise ValueError(
                f"{path} has a stray quotation mark before line {reader.line_num}. Remove it."
            ) from error


def _separator(text: str) -> str:
    # Comments say nothing of the separator, and there may be more of them than of rows.
    lines = list(islice(filter(str.strip, StringIO(text[: 2**24])), 200))
    head = "".join(([line for line in lines if line[0] != "#"] or lines)[:40])
    for separator in _SEPARATORS:
        widths = [len(row) for _, row in _split(head, separator, None)]
        if widths and np.median(widths[len(widths) // 3 :]) > 1.5:
            return separator
    return ","
