"""What the simulators share: smooth random fields, and names."""

import numpy as np
import pandas as pd

_WAVES = 48


def smooth_field(coords: np.ndarray, length_scale: float, rng: np.random.Generator) -> np.ndarray:
    """Return a standardised sum of random waves, whose covariance is squared-exponential."""
    points = (coords / length_scale).astype(np.float32)
    field = np.zeros(len(points), np.float32)
    for _ in range(_WAVES):
        direction = rng.standard_normal(points.shape[1], np.float32)
        field += np.cos(points @ direction + np.float32(rng.uniform(0, 2 * np.pi)))
    return (field - field.mean()) / field.std()


def numbered(prefix: str, count: int) -> pd.Index:
    """Return names such as gene007."""
    digits = len(str(count - 1))
    return pd.Index([f"{prefix}{number:0{digits}}" for number in range(count)], dtype=object)
