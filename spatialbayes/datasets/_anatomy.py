"""The cells of one section of the layered tissue: where they lie, and what they are."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from ._fields import smooth_field

LAYERS = "outer", "upper", "lower", "inner"
DOMAINS = (*LAYERS, "lesion")
CELL_TYPES = "neuron", "glia", "immune", "vessel"
#: The cell types' shares of each domain.
_MIXES = np.array(
    [
        [0.20, 0.66, 0.04, 0.1],
        [0.68, 0.18, 0.04, 0.1],
        [0.58, 0.28, 0.04, 0.1],
        [0.30, 0.56, 0.04, 0.1],
        [0.08, 0.30, 0.52, 0.1],
    ]
)
_CELL_SIZES = np.array([1.25, 0.9, 0.75, 0.8])
#: The layers' borders, as shares of the way from the outer surface to the inner.
_BORDERS = np.array([0.2, 0.45, 0.72])
#: In micrometres: the distance between cells, and the width over which a border is blurred.
_SPACING, _BLUR = 18.0, 4.0
#: The section is an arc of this angle, whose inner radius is this many times its thickness.
_ANGLE, _INNER_RADIUS = 1.7, 0.55


class Anatomy(NamedTuple):
    """A row for each cell."""

    coords: np.ndarray
    domains: pd.Categorical
    cell_types: pd.Categorical
    depth: np.ndarray
    #: What each family of genes follows, from about 0 where it is off to about 1 where it is on.
    signals: dict[str, np.ndarray]


def draw_anatomy(n_cells: int, lesion_share: float, rng: np.random.Generator) -> Anatomy:
    """Draw a section of about `n_cells`, whose size, bend and borders are its own."""
    angle, area = _ANGLE * rng.uniform(0.85, 1.15), n_cells * rng.uniform(0.85, 1.15) * _SPACING**2
    thickness = np.sqrt(area / (angle * (_INNER_RADIUS + 0.5)))
    outer_radius = thickness * (1 + _INNER_RADIUS)
    coords = _packed_cells(1.2 * outer_radius, rng)

    def field(length_scale: float) -> np.ndarray:
        # Single precision would round differently on other processors, and change the counts.
        return smooth_field(coords, length_scale, rng, np.float64)

    across = (outer_radius - np.hypot(*coords.T)) / thickness + 0.035 * field(0.4 * thickness)
    along = np.arctan2(coords[:, 0], -coords[:, 1]) / angle + 0.015 * field(0.4 * thickness)
    inside = (np.abs(across - 0.5) < 0.5) & (np.abs(along) < 0.5)
    coords, across, along = coords[inside], across[inside], along[inside]

    center = np.argmin(np.hypot(across - 0.35, along - rng.uniform(-0.2, 0.2)))
    distances = np.hypot(*(coords - coords[center]).T) * np.exp(0.1 * field(0.2 * thickness))
    lesion = expit((np.quantile(distances, lesion_share) - distances) / _BLUR)
    borders = _BORDERS + rng.normal(0, 0.015, len(_BORDERS))
    beyond = expit((across - np.r_[-np.inf, borders, np.inf][:, None]) * thickness / _BLUR)
    domains = np.where(lesion > 0.5, len(LAYERS), np.digitize(across, borders))
    types = np.sum(rng.random((len(coords), 1)) > _MIXES.cumsum(axis=1)[domains, :-1], axis=1)

    signals = dict(zip(LAYERS, -np.diff(beyond, axis=0) * (1 - lesion), strict=True))
    signals |= {"lesion": lesion, "gradient": 0.5 + along}
    signals["patch"] = expit(2 * field(2.5 * _SPACING) - 1)
    signals |= {name: 1.0 * (types == code) for code, name in enumerate(CELL_TYPES)}
    log_depth = 0.3 * field(0.5 * thickness) + rng.normal(rng.normal(0, 0.2), 0.25, len(coords))
    return Anatomy(
        np.round(coords - coords.min(axis=0), 1),
        pd.Categorical.from_codes(domains, pd.Index(DOMAINS, dtype=object)),
        pd.Categorical.from_codes(types, pd.Index(CELL_TYPES, dtype=object)),
        _CELL_SIZES[types] * np.exp(log_depth),
        signals,
    )


def _packed_cells(radius: float, rng: np.random.Generator) -> np.ndarray:
    """Fill the upper half plane out to `radius` with a jittered lattice: cells do not overlap."""
    count = int(radius / _SPACING) + 1
    rows, columns = np.mgrid[-count:0, -count:count].reshape(2, -1)
    lattice = np.column_stack([columns + rows % 2 / 2, rows])
    return _SPACING * (lattice + rng.normal(0, 0.14, lattice.shape))
