"""What the count model needs of each location: depth, design and the share of extra zeros."""

from dataclasses import dataclass
from functools import partial, reduce
from typing import Literal

import numpy as np

from .._runtime.simd import GENES
from .._runtime.tasks import run_tasks, spans
from ..models.boostgp import Priors, Sites, fit_without_field, tally, white_level, zeros
from .expression import OK, Expression

#: Extra zeros are estimated from the most abundant genes, which hold nearly all the information.
_MOST_GENES = 1000
_MOST_ROUNDS, _TOLERANCE, _FIRST_GUESS = 12, 2e-3, 0.05
#: Tasks each return a tally, so large tissues get few of them.
_TALLY_VALUES = 2**22


@dataclass(frozen=True)
class ZeroModel:
    """The locations, and the evidence behind their zero inflation."""

    sites: Sites
    prior: tuple[float, float]
    #: The genes that were tallied, and their tallies.
    genes: np.ndarray
    tallies: np.ndarray


def count_sites(expression: Expression, depth: np.ndarray, zero_inflation: np.ndarray) -> Sites:
    """Lay out the design, and scale depths to a geometric mean of one."""
    sections = expression.locations.sections
    indicators = np.zeros((len(depth), len(sections)))
    for column, rows in enumerate(sections):
        indicators[rows, column] = 1
    design = np.ascontiguousarray(np.column_stack([indicators, expression.design.matrix]))
    offset = np.log(depth)
    return Sites(offset - offset.mean(), design, len(sections), np.array(zero_inflation, float))


def fit_zero_model(
    expression: Expression,
    priors: Priors,
    zero_prior: Literal["auto"] | tuple[float, float],
    *,
    restore_depth: bool,
    n_jobs: int | None,
) -> ZeroModel:
    """Alternate between the genes' regressions and the locations' shares of extra zeros.

    A total lacks the counts that were lost as extra zeros. `restore_depth` puts them back, or a
    region with many would seem shallow, and every gene would seem high there.
    """
    assert expression.depth is not None
    depth, totals = (
        expression.depth.values[expression.locations.rows],
        expression.matrix.gene_totals,
    )
    genes = np.sort(np.argsort(-totals, kind="stable")[: min(_MOST_GENES, np.sum(totals > 0))])
    n_tasks = int(np.clip(_TALLY_VALUES // len(depth), 2, 16))
    groups = spans(len(genes), -(-len(genes) // n_tasks))
    sites = count_sites(expression, depth, np.full(len(depth), _FIRST_GUESS))
    estimates = np.full((len(genes), sites.design.shape[1] + 1), np.nan)
    for _ in range(_MOST_ROUNDS):
        work = partial(_tally_genes, expression, sites, priors)
        tasks = [(genes[group], estimates[group]) for group in groups]
        parts, found = zip(*run_tasks(work, tasks, n_jobs=n_jobs), strict=True)
        tallies, estimates = reduce(np.add, parts), np.concatenate(found)
        prior = zeros.fitted_prior(tallies) if isinstance(zero_prior, str) else zero_prior
        before, shares = sites.zero_inflation, zeros.posterior_moments(tallies, prior)[0]
        sites = count_sites(expression, depth / (1 - shares * restore_depth), shares)
        if np.abs(shares - before).mean() < _TOLERANCE:
            break
    return ZeroModel(sites, prior, genes[np.isfinite(estimates).all(axis=1)], tallies)


def _tally_genes(
    expression: Expression, sites: Sites, priors: Priors, task: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    (genes, starts), n = task, len(sites.offset)
    tallies, white, estimates = zeros.empty_tallies(n), white_level(n), np.full_like(starts, np.nan)
    for span in spans(len(genes), GENES):
        block, status = expression.read_raw(genes[span])
        for column in np.flatnonzero(status == OK):
            counts, row = tally(block[:, column]), span.start + column
            start = starts[row] if np.isfinite(starts[row]).all() else None
            estimates[row] = fit_without_field(counts, sites, priors, white, start).estimate
            if np.isfinite(estimates[row]).all():
                zeros.add_gene(tallies, counts.values, sites, estimates[row])
    return tallies, estimates
