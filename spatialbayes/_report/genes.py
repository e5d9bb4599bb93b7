"""The data behind the page's gene table and its maps."""

from base64 import b64encode
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.colors import to_hex

from .._plotting.sections import read_tissue
from .._plotting.values import display_values
from .._runtime.threads import spans
from .canvas import lay_out
from .parts import Part

#: All maps together hold at most this many values, for at most this many genes.
_MAP_VALUES, _MOST_MAPS, _MOST_ROWS = 3_000_000, 500, 60_000


def _table(ranking: pd.Index, parts: list[Part]) -> pd.DataFrame:
    """Join what the results say of each gene. Of columns with one title, the first stays."""
    table = pd.DataFrame({"Rank": np.arange(1, len(ranking) + 1)}, ranking)
    for part in parts:
        for title, column in part.gene_columns.items():
            if title not in table:
                table[title] = column
    return table


def _cells(column: pd.Series) -> list[Any]:
    """Return a column for JSON: text, or numbers of three digits, and None where it is empty."""
    values = column.tolist()
    if column.dtype.kind == "f":
        values = [float(f"{value:.3g}") for value in values]
    return [cell if known else None for cell, known in zip(values, column.notna(), strict=True)]


def _maps(values: np.ndarray) -> list[tuple[str, Any, Any]]:
    """Return each row as 256 levels and their range, which a few extreme values do not decide."""
    finite = np.isfinite(values)
    shown = values[:, finite.any(axis=0)] if finite.any() else np.zeros((len(values), 1))
    low, high = np.percentile(np.nan_to_num(shown, posinf=0, neginf=0), [1, 99], axis=1)
    high = np.where(high > low, high, np.fmax(shown.max(axis=1), low + 1e-9))
    shares = np.nan_to_num((values - low[:, None]) / (high - low)[:, None]).clip(0, 1)
    levels = (b64encode(row.tobytes()).decode() for row in np.rint(255 * shares).astype(np.uint8))
    return list(zip(levels, _cells(pd.Series(low)), _cells(pd.Series(high)), strict=True))


def gene_data(adata: AnnData, parts: list[Part]) -> dict[str, Any] | None:
    """Return the table and the best genes' maps, if a test has been run."""
    ranked = [(part, part.ranking[:_MOST_ROWS]) for part in parts if part.ranking is not None]
    if not ranked:
        return None
    test, ranking = ranked[0]
    table, sections = _table(ranking, parts), read_tissue(adata, test.result["params"])
    averaging, layout = lay_out(sections, adata.n_obs)
    if layout["micrometres"] and "Length scale" in table:
        table["Length scale"] *= layout["micrometres"]
    names, maps, unit = table.index[: min(_MOST_MAPS, _MAP_VALUES // averaging.shape[0])], [], ""
    for span in spans(len(names), max(25, 2**24 // adata.n_obs)):
        values, unit = display_values(adata, names[span], test.result)
        maps += _maps((averaging @ values).T)
    columns = [list(map(str, table.index)), *(_cells(column) for _, column in table.items())]
    return layout | {
        "columns": ["Gene", *table.columns],
        "rows": list(zip(*columns, strict=True)),
        "maps": maps,
        "unit": unit,
        "length_unit": "µm" if layout["micrometres"] else "the unit of the coordinates",
        "colors": [to_hex(color) for color in colormaps["viridis"](np.arange(256))],
    }
