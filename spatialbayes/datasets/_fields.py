"""What the simulators share: smooth random fields, names, and a limit on their size."""

from math import prod

import numpy as np
import pandas as pd

from .._runtime.limits import check_values
from ..vecchia import Kernel, factorize

_WAVES = 48
_MOST_EXACT = 3000


def check_size(*lengths: int, bytes_each: float) -> None:
    """Refuse a matrix of these lengths if it cannot be simulated."""
    check_values(prod(map(int, lengths)), bytes_each)


def gaussian_field(
    coords: np.ndarray, kernel: Kernel, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw `count` columns: exactly for small data, else with 20 Vecchia neighbours."""
    n = len(coords)
    if n > _MOST_EXACT:
        return factorize(coords, kernel, n_neighbors=20).sample(count, rng=rng)
    return np.linalg.cholesky(kernel(coords) + 1e-10 * np.eye(n)) @ rng.standard_normal((n, count))


def smooth_field(
    coords: np.ndarray, length_scale: float, rng: np.random.Generator, dtype: type = np.float32
) -> np.ndarray:
    """Return a standardised sum of random waves, whose covariance is squared-exponential."""
    points = (coords / length_scale).astype(dtype)
    field: np.ndarray = np.zeros(len(points), dtype)
    for _ in range(_WAVES):
        direction = rng.standard_normal(points.shape[1], np.float32)
        field += np.cos(points @ direction + dtype(rng.uniform(0, 2 * np.pi)))
    return (field - field.mean()) / field.std()


def numbered(prefix: str, count: int) -> pd.Index:
    """Return names such as gene007."""
    digits = len(str(count - 1))
    return pd.Index([f"{prefix}{number:0{digits}}" for number in range(count)], dtype=object)
