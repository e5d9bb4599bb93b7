"""Numbers as people write them: with a decimal point or comma, and perhaps grouped digits."""

import re
from collections.abc import Sequence

import numpy as np

#: A cell of a typed format is a number already, and no decimal mark applies to it.
Cell = str | float

_SPACES = re.compile(r"(?<=\d)[ \u00a0\u202f'’](?=\d{3}(?!\d))")
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?")
#: Either 1,234 or 1.234 may mean a thousand times the other.
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    point: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{group}\d{{3}})+(\{point}\d*)?")
    for point, group in (".,", ",.")
}
#: Codes that no number is written like: 007, the well 1E1, and more digits than a float holds.
_IDENTIFIER = re.compile(r"0\d+|\d+[eE]\d+|\d{16,}")


def _tidy(text: str) -> str:
    return _SPACES.sub("", text.replace("−", "-"))


def looks_numeric(text: str) -> bool:
    """Say whether a cell is a number in any convention."""
    return _NUMBER.fullmatch(_tidy(text)) is not None


def has_identifiers(texts: Sequence[str] | np.ndarray) -> bool:
    """Say whether some cells would lose what they name if they were read as numbers."""
    return not any("." in t or "," in t for t in texts) and any(map(_IDENTIFIER.fullmatch, texts))


def _implied_decimal(text: str) -> str | None:
    """Return the decimal mark that one number proves, if any."""
    marks = [mark for mark in text if mark in ".,"]
    if not marks or _EITHER.fullmatch(text) or not _NUMBER.fullmatch(text):
        return None
    return marks[-1] if marks.count(marks[-1]) == 1 else ".,".replace(marks[-1], "")


def read_numbers(cells: Sequence[Cell], decimal: str | None, *, expect_point: bool) -> np.ndarray:
    """Return the numbers, with NaN for whatever is none. An open decimal mark is a ValueError."""
    values = np.array(cells, object)
    written = np.array([isinstance(cell, str) for cell in cells], bool)
    # Stored fractions show that a comma beside them groups thousands.
    decimal = decimal or _find_decimal(list(map(str, cells)), expect_point=expect_point)
    values[written] = _parse(values[written].tolist(), decimal)
    return values.astype(np.float64)


def _find_decimal(texts: Sequence[str], *, expect_point: bool) -> str:
    """Return a table's decimal mark, or raise a ValueError that quotes what leaves it open."""
    marked = [text for text in texts if "," in text or "." in text]
    if expect_point and not any("," in text and looks_numeric(text) for text in marked):
        return "."
    proofs = {_implied_decimal(_tidy(text)): text for text in marked}
    if "." in proofs and "," in proofs:
        raise ValueError(f"mixes decimal points and commas ({proofs['.']!r}, {proofs[',']!r})")
    open_ones = [text for text in marked if _EITHER.fullmatch(text)]
    if open_ones and not proofs.keys() & {".", ","}:
        raise ValueError(f"has numbers such as {open_ones[0]!r}, whose mark may group thousands")
    return "," if "," in proofs else "."


def _parse(texts: Sequence[str], decimal: str) -> np.ndarray:
    def parse(text: str) -> float:
        text = _tidy(text)
        if _GROUPED[decimal].fullmatch(text):
            text = text.replace(".,".replace(decimal, ""), "")
        elif not _NUMBER.fullmatch(text) or (decimal == "," and "." in text):
            return np.nan
        try:
            return float(text.replace(decimal, "."))
        except ValueError:
            return np.nan

    if decimal == "." and not any("_" in text for text in texts):  # Python reads 1_2 as 12
        try:
            return np.array(texts, np.float64)
        except ValueError:
            pass
    return np.array([parse(text) for text in texts], np.float64)
