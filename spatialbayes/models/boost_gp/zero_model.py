"""Alternate between the genes' regressions and the locations' shares of extra zeros."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial, reduce

import numpy as np
from scipy import sparse

from ..._compute.simd import LANES
from ..._runtime.threads import run_tasks, spans
from ...vecchia.geometry.knn import knn_weights
from . import zero_inflation
from .laplace.posterior import fit_without_field
from .model import Priors, Sites, tally
from .scales import independent_level

_MOST_ROUNDS, _TOLERANCE = 12, 2e-3
#: The genes' regressions are fitted at about this many locations.
_FITTED_LOCATIONS = 3000
#: A gene's local level is its count in this many neighbours, shrunk by this many counts.
_NEIGHBORS, _PSEUDOCOUNT = 12, 2.0
#: Tasks each return a tally, so large tissues get few of them.
_TALLY_VALUES = 2**22
#: Gives a block of some genes' counts, and the columns of it that can be fitted.
ReadCounts = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def neighbor_sums(coords: np.ndarray, sections: list[slice]) -> sparse.csr_array:
    """Return the operator that gives a gene's local level."""
    return _NEIGHBORS * knn_weights(coords, sections, _NEIGHBORS)


@dataclass(frozen=True)
class ZeroModel:
    """The locations, and the evidence behind their zero inflation."""

    priors: Priors
    #: Sums over each location's neighbours.
    surroundings: sparse.csr_array
    sites: Sites
    #: The genes that are tallied, each one's coefficients and log φ, and their tallies.
    genes: np.ndarray
    estimates: np.ndarray = field(default_factory=lambda: np.empty(0))
    tallies: np.ndarray = field(default_factory=lambda: np.empty(0))
    prior: tuple[float, float] = (1.0, 1.0)

    def prior_without(self, read: ReadCounts, genes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what all other genes say of each location's π, as a beta distribution."""
        left_out = self.tally(read, np.flatnonzero(np.isin(self.genes, genes)))[0]
        others = np.maximum(self.tallies - left_out, 0)
        return zero_inflation.matching_beta(zero_inflation.posterior_moments(others, self.prior))

    def tally(self, read: ReadCounts, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Refit some of `genes`, and return their tallies and estimates."""
        sites, estimates, n = self.sites, self.estimates[positions], len(self.sites.offset)
        # A section keeps its first location, however small it is.
        firsts = sites.design[:, : sites.n_sections].argmax(axis=0)
        some = np.union1d(np.arange(0, n, max(1, n // _FITTED_LOCATIONS)), firsts)
        few = sites._replace(design=sites.design[some], zero_inflation=sites.zero_inflation[some])
        exposure = (1 - sites.zero_inflation) * np.exp(sites.offset)
        expected = self.surroundings @ exposure / exposure.sum()
        tallies, white = zero_inflation.empty_tallies(n), independent_level(len(some))
        for span in spans(len(positions), LANES):
            block, usable = read(self.genes[positions[span]])
            around = self.surroundings @ block
            for column in usable:
                counts, estimate = block[:, column].astype(float), estimates[span.start + column]
                # The neighbours stand in for the gene's field, or its silence in one region of
                # the tissue would count as extra zeros there.
                level = around[:, column] + _PSEUDOCOUNT
                offset = sites.offset + np.log(level / (expected * counts.sum() + _PSEUDOCOUNT))
                start = estimate if np.isfinite(estimate).all() else None
                local = few._replace(offset=offset[some])
                regression = fit_without_field(
                    tally(counts[some]), local, self.priors, white, start
                )
                estimate[:] = regression.estimate
                if np.isfinite(estimate).all():
                    zero_inflation.add_gene(
                        tallies, counts, sites._replace(offset=offset), estimate
                    )
        return tallies, estimates

    def fitted(
        self,
        read: ReadCounts,
        depth: np.ndarray,
        zero_prior: tuple[float, float] | None,
        restore_depth: bool,
        n_jobs: int | None,
    ) -> "ZeroModel":
        """Iterate until the shares settle.

        A total lacks the counts that were lost as extra zeros. `restore_depth` puts them back, or
        a region with many would seem shallow, and every gene would seem high there.
        """
        count, n_tasks = len(self.genes), int(np.clip(_TALLY_VALUES // len(depth), 2, 16))
        groups = np.array_split(np.arange(count), min(n_tasks, count))
        model = replace(self, estimates=np.full((count, self.sites.design.shape[1] + 1), np.nan))
        for _ in range(_MOST_ROUNDS):
            by_group = run_tasks(partial(model.tally, read), groups, n_jobs=n_jobs)
            parts, estimates = zip(*by_group, strict=True)
            tallies, before = reduce(np.add, parts), model.sites.zero_inflation
            prior = zero_inflation.fitted_prior(tallies) if zero_prior is None else zero_prior
            shares = zero_inflation.posterior_moments(tallies, prior)[0]
            offset = np.log(depth / (1 - shares * restore_depth))
            sites = self.sites._replace(offset=offset - offset.mean(), zero_inflation=shares.copy())
            state = sites, self.genes, np.vstack(estimates), tallies, prior
            model = ZeroModel(self.priors, self.surroundings, *state)
            if np.abs(shares - before).mean() < _TOLERANCE:
                break
        return model
