"""An embedding on a tissue: its smoothing, its posterior errors, and samples of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._runtime.threads import run_tasks
from ...vecchia.geometry.knn import knn_weights

_NEIGHBORS = 12
#: The embedding is averaged with its neighbours once for each such share of posterior noise.
_NOISE_PER_PASS, _MOST_PASSES = 0.04, 7


class Draws(NamedTuple):
    """Posterior draws of an embedding, which are large, and so are fetched one at a time."""

    n_draws: int
    fetch: Callable[[int], np.ndarray]


@dataclass(frozen=True)
class Tissue:
    """A single-precision embedding, with its rows sorted by section.

    `embedding` and each of `errors` are (n_locations, n_factors), `coords` (n_locations, n_axes),
    and `codes` (n_locations,).
    """

    embedding: np.ndarray
    coords: np.ndarray
    codes: np.ndarray
    #: By section code and dimension: how far off its mean may be. None means any distance.
    shift_sds: np.ndarray | None = None
    #: Draws of the embedding, less the embedding.
    errors: tuple[np.ndarray, ...] = ()
    #: How often both were averaged with their neighbours.
    passes: int = 0

    def __len__(self) -> int:
        return len(self.codes)

    @cached_property
    def sections(self) -> list[slice]:
        """The rows of each section."""
        starts = np.flatnonzero(np.diff(self.codes, prepend=-1, append=-1))
        return [slice(start, stop) for start, stop in pairwise(starts)]

    @cached_property
    def neighbors(self) -> sparse.csr_array:
        """Symmetric weights, of which each row sums to about one."""
        return knn_weights(self.coords, self.sections, _NEIGHBORS)

    @cached_property
    def _averaging(self) -> sparse.csr_array:
        both = self.neighbors + sparse.eye_array(len(self), dtype=np.float32)
        return sparse.csr_array(sparse.diags_array(1 / both.sum(axis=1)) @ both)

    def smoothed(self, values: np.ndarray, passes: int) -> np.ndarray:
        """Average each row with the mean of its neighbours, this many times."""
        for _ in range(passes):
            values = self._averaging @ values
        return values

    def thinned(self, most: int) -> "Tissue":
        """Keep evenly spaced rows, which along a space-filling curve cover the tissue evenly."""
        if len(self) <= most:
            return self
        rows = slice(None, None, -(-len(self) // most))
        embedding, *errors = (np.ascontiguousarray(v[rows]) for v in (self.embedding, *self.errors))
        coords, codes = self.coords[rows], self.codes[rows]
        return replace(self, embedding=embedding, errors=tuple(errors), coords=coords, codes=codes)

    def prepared(
        self, draws: Draws, amplitude: np.ndarray | None, smooth: bool, n_jobs: int | None
    ) -> "Tissue":
        """Divide by the amplitude, smooth, and scale to a total variance of one."""
        passes = self._passes(draws) if smooth and draws.n_draws else 0
        weights = np.float32(1) if amplitude is None else 1 / self.smoothed(amplitude[:, None], 1)
        embedding = self.smoothed(self.embedding * weights, passes)
        embedding = embedding - embedding.mean(axis=0, dtype=np.float64).astype(np.float32)
        scale = np.float32(np.sqrt(embedding.var(axis=0, dtype=np.float64).sum()) or 1)

        def error(index: int) -> np.ndarray:
            return self.smoothed((draws.fetch(index) - self.embedding) * (weights / scale), passes)

        prepared = replace(
            self,
            embedding=embedding / scale,
            shift_sds=None if self.shift_sds is None else self.shift_sds / scale,
            errors=tuple(run_tasks(error, range(draws.n_draws), n_jobs=n_jobs)),
            passes=passes,
        )
        # The graph is costly, and has not changed.
        vars(prepared).update({k: v for k, v in vars(self).items() if k not in vars(prepared)})
        return prepared

    def _passes(self, draws: Draws) -> int:
        def within_sections(values: np.ndarray) -> float:
            return sum(
                values[s].var(0, dtype=np.float64).sum() * (s.stop - s.start) for s in self.sections
            )

        few = range(min(draws.n_draws, 1 + 10**5 // len(self)))
        noise = np.mean([within_sections(draws.fetch(index) - self.embedding) for index in few])
        share = noise / (noise + within_sections(self.embedding) or 1)
        return min(round(share / _NOISE_PER_PASS), _MOST_PASSES)
