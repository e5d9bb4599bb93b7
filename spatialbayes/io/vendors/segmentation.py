"""The cells that Space Ranger segments in Visium HD."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..text import read_text


def _centroid(polygons: list) -> tuple[float, float]:
    """Return the centre of area of some polygons' outlines, by the shoelace formula."""
    outlines = [polygon[0] for polygon in polygons if polygon and polygon[0]]
    if not outlines:
        return np.nan, np.nan
    (left, top, *_), area, moment_x, moment_y = outlines[0][0], 0.0, 0.0, 0.0
    for outline in outlines:
        points = [(point[0] - left, point[1] - top) for point in outline]
        part_area = part_x = part_y = 0.0
        for (x, y), (next_x, next_y) in zip(points, points[1:] + points[:1], strict=True):
            cross = x * next_y - next_x * y
            part_area, part_x = part_area + cross, part_x + cross * (x + next_x)
            part_y += cross * (y + next_y)
        sign = 1 if part_area > 0 else -1
        area, moment_x, moment_y = (
            area + sign * part_area,
            moment_x + sign * part_x,
            moment_y + sign * part_y,
        )
    return (left + moment_x / (3 * area), top + moment_y / (3 * area)) if area else (left, top)


def _reduced(entry: dict[str, Any]) -> Any:
    """Replace an outline by its centre as it is parsed, since all of them take gigabytes."""
    if entry.get("type") == "Polygon":
        return _centroid([entry["coordinates"]])
    return _centroid(entry["coordinates"]) if entry.get("type") == "MultiPolygon" else entry


def read_cell_centers(path: Path) -> tuple[pd.Index, np.ndarray]:
    """Return the cells' barcodes, and their centres in full-resolution pixels."""
    text = read_text(path)
    try:
        cells = json.loads(text, object_hook=_reduced)["features"]
        labels = [str(cell["properties"]["cell_id"]) for cell in cells]
        coords = np.array([cell["geometry"] or (np.nan, np.nan) for cell in cells], np.float64)
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{path} does not hold cells' outlines, each with a cell_id ({error}). Copy Space "
            "Ranger's own file again."
        ) from error
    names = [f"cellid_{int(label):09}-1" if label.isdigit() else label for label in labels]
    return pd.Index(names, dtype=object), coords.reshape(-1, 2)
