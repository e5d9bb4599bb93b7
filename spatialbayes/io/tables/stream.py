"""Some columns of a table that may not fit in memory, a batch of rows at a time."""

import csv
import re
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from io import StringIO
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa  # type: ignore[import-untyped]
from pyarrow import compute, parquet
from pyarrow import csv as arrow_csv

from ..._runtime.threads import progress_bar
from ..text import check_ending, text_blocks, unpacked
from .grid import cleaned
from .numbers import find_decimal, parse_numbers
from .rows import Dialect, Rows, is_parquet, is_workbook, read_rows, text_rows

#: The characters of text, and the rows of Parquet, in a batch.
BLOCK_CHARACTERS, BATCH_ROWS = 2**24, 2**20
_HEAD_ROWS = 200
_LABELS = pa.dictionary(pa.int32(), pa.string())
#: Comments, which a spreadsheet's #N/A or #NAME? is not, and the empty rows that it saves.
_IDLE_LINE = re.compile(r'(?m)^(?:"?#(?!N/A|[A-Z]+[!?]).*|[ \t,;|"]+)$')

#: Columns by their role: numbers as arrays, and text as categoricals.
Batch = dict[str, Any]


def read_head(path: Path, dialect: Dialect) -> tuple[list[tuple[int, list[str]]], str]:
    """Return the first rows with their line numbers, and the separator."""
    if is_parquet(path):
        with _parquet_file(path) as file:
            names = file.schema_arrow.names
            first = next(file.iter_batches(_HEAD_ROWS, columns=names[:100]), None)
        cells = [] if first is None else zip(*(c.to_pylist() for c in first.columns), strict=True)
        rows = Rows(enumerate([names, *([str(cell) for cell in row] for row in cells)], 1))
    elif is_workbook(path):
        rows = read_rows(path, dialect)
    else:
        with closing(text_blocks(path, dialect.encoding, 2**16, quiet=True)) as blocks:
            rows = text_rows(next(blocks, ("", 0))[0], None)
    head = [(n, [cleaned(cell) for cell in row]) for n, row in islice(rows.lines, _HEAD_ROWS)]
    return [(number, row) for number, row in head if any(row)], rows.separator


@contextmanager
def _parquet_file(path: Path) -> Iterator[Any]:
    with unpacked(path) as plain:
        try:
            with parquet.ParquetFile(plain, pre_buffer=False, buffer_size=2**20) as file:
                yield file
        except (OSError, pa.ArrowException) as error:
            raise ValueError(
                f"{path} is not a readable Parquet file ({error}). Copy it again."
            ) from error


@dataclass(frozen=True)
class Stream:
    """A table whose header has been found."""

    path: Path
    dialect: Dialect
    header: list[str]
    header_line: int
    separator: str

    def batches(self, labels: Mapping[str, int], numbers: Mapping[str, int]) -> Iterator[Batch]:
        """Yield the columns of these roles. Every number is finite."""
        if is_parquet(self.path):
            yield from self._parquet_batches(labels, numbers)
            return
        line = 0
        with progress_bar(self.path.stat().st_size, f"Reading {self.path.name}") as bar:
            for block, position in self._blocks():
                if line < self.header_line:
                    ended = block.removesuffix("\n") + "\n"
                    *skipped, block = ended.split("\n", self.header_line - line)
                    line += len(skipped)
                if block.strip():
                    yield self._parse(block, line, labels, numbers)
                line += block.count("\n")
                bar.update(position - bar.n)
        if not is_workbook(self.path):
            check_ending(self.path)

    def _blocks(self) -> Iterator[tuple[str, int]]:
        if not is_workbook(self.path):
            return text_blocks(self.path, self.dialect.encoding, BLOCK_CHARACTERS)
        rows = (row for _, row in read_rows(self.path, self.dialect).lines)
        csv.writer(text := StringIO(), lineterminator="\n").writerows(rows)
        return iter([(text.getvalue(), 0)])

    def _table(self, block: str, types: Mapping[int, Any]) -> Any:
        names = [str(k) for k in range(len(self.header))]
        return arrow_csv.read_csv(
            pa.BufferReader(block.encode()),
            arrow_csv.ReadOptions(column_names=names, block_size=BLOCK_CHARACTERS // 4),
            arrow_csv.ParseOptions(delimiter=self.separator),
            arrow_csv.ConvertOptions(
                column_types={str(k): kind for k, kind in types.items()},
                include_columns=[str(k) for k in types],
            ),
        )

    def _parse(
        self, block: str, line: int, labels: Mapping[str, int], numbers: Mapping[str, int]
    ) -> Batch:
        """Read the lines after `line`: at once if they are plain, and else with care."""
        if "#" in block:
            block = _IDLE_LINE.sub("", block)
        # A stray quotation mark would swallow lines without a word.
        n_lines = block.count("\n") + (block[-1:] != "\n")
        if (self.dialect.decimal or ("." if self.separator != ";" else "")) == ".":
            types = dict.fromkeys(labels.values(), _LABELS)
            try:
                table = self._table(block, types | dict.fromkeys(numbers.values(), pa.float64()))
            except pa.ArrowInvalid:
                pass
            else:
                found = {role: table[str(k)].to_numpy() for role, k in numbers.items()}
                complete = '"' not in block or len(table) == n_lines
                if complete and all(np.isfinite(own).all() for own in found.values()):
                    return found | {role: _labels(table[str(k)]) for role, k in labels.items()}
        return self._parse_with_care(block, line, labels, numbers)

    def _parse_with_care(
        self, block: str, line: int, labels: Mapping[str, int], numbers: Mapping[str, int]
    ) -> Batch:
        lines, rows, width = [], [], len(self.header)
        for number, text in enumerate(_IDLE_LINE.sub("", block).split("\n"), line + 1):
            if not text:
                continue
            row = next(
                csv.reader([text.strip(" ")], delimiter=self.separator, skipinitialspace=True)
            )
            if any(self.header[len(row) :]) or "".join(row[width:]).strip():
                raise ValueError(
                    f"{self.path}, line {number}: {len(row)} cells, but the header has {width}. "
                    "The file may be cut short, end in a note, or have unquoted commas. Mend "
                    "that line."
                )
            lines.append(number)
            rows.append(row)
        texts = {role: [cleaned(row[k]) for row in rows] for role, k in numbers.items()}
        decimal = self._decimal([text for own in texts.values() for text in own])
        found: Batch = {role: parse_numbers(own, decimal) for role, own in texts.items()}
        for role, values in found.items():
            for at in np.flatnonzero(~np.isfinite(values))[:1]:
                raise self._no_number(f"line {lines[at]}", numbers[role], texts[role][at])
        columns = {
            role: pa.array([row[k] for row in rows], pa.string()) for role, k in labels.items()
        }
        return found | {role: _labels(column) for role, column in columns.items()}

    def _decimal(self, texts: list[str]) -> str:
        try:
            return self.dialect.decimal or find_decimal(texts, expect_point=self.separator != ";")
        except ValueError as error:
            raise ValueError(
                f"{self.path} {error}. Name the decimal mark with `decimal='.'` or `decimal=','`."
            ) from None

    def _no_number(self, where: str, column: int, text: str) -> ValueError:
        fault = f"{text!r} is not a number" if text else "the cell is empty"
        return ValueError(
            f"{self.path}, {where}, column {self.header[column]!r}: {fault}. Write a plain number "
            "there, or remove the line."
        )

    def _parquet_batches(
        self, labels: Mapping[str, int], numbers: Mapping[str, int]
    ) -> Iterator[Batch]:
        with _parquet_file(self.path) as file:
            names = {role: file.schema_arrow.names[k] for role, k in {**labels, **numbers}.items()}
            with progress_bar(file.metadata.num_rows, f"Reading {self.path.name}") as bar:
                done = 0
                for batch in file.iter_batches(BATCH_ROWS, columns=list(names.values())):
                    found = {role: _labels(batch[names[role]]) for role in labels}
                    for role, k in numbers.items():
                        values = batch[names[role]].cast(pa.float64(), safe=False)
                        found[role] = values.to_numpy(zero_copy_only=False)
                        for at in np.flatnonzero(~np.isfinite(found[role]))[:1]:
                            raise self._no_number(f"row {done + at + 1}", k, "")
                    yield found
                    done += len(batch)
                    bar.update(len(batch))


def _labels(column: Any) -> pd.Categorical:
    """Return a column as text, in which what is missing is empty."""
    if not pa.types.is_dictionary(column.type) or column.null_count:
        column = column.cast(pa.string()).fill_null("").dictionary_encode()
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    names = pd.Series(column.dictionary.cast(pa.string()).to_pylist(), dtype=object)
    odd = compute.match_substring_regex(pa.array(names, pa.string()), r"^\W|\W$")
    odd = odd.to_numpy(zero_copy_only=False)
    names[odd] = names[odd].map(cleaned)
    codes, distinct = pd.factorize(names)
    return pd.Categorical.from_codes(codes[column.indices.to_numpy()], distinct)
