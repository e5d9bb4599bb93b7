"""How strongly Pearson residuals show a fold change, by gene and by location."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._compute.blocks import gene_blocks
from ..._data.inputs.expression import Expression
from ..._runtime.threads import run_tasks
from ..._stats.normalization.nb_residuals import DEPTH_FLOOR
from ...vecchia.latent.data import LatentFieldData


class Response(NamedTuple):
    """The change of a normalised value with the log of its mean count."""

    #: None for other transforms, whose values' own spread has to serve.
    by_gene: np.ndarray | None
    #: In the order of `obs`, relative to the median location.
    by_location: np.ndarray


def fold_change_response(expression: Expression, genes: np.ndarray, n_jobs: int | None) -> Response:
    """Return each gene's mean over its standard deviation, and a power of each location's depth.

    A residual grows as the root of the depth while a gene is Poisson, and stops growing once it is
    overdispersed. The mean of the inverse Fano factors says where the genes stand.
    """
    amplitude, rows = np.ones(expression.matrix.n_obs, np.float32), expression.locations.rows
    if expression.transform != "pearson" or expression.depth is None:
        return Response(None, amplitude)
    depth = expression.depth.values[rows]
    shares = (depth / depth.sum()).astype(np.float32)

    def moments(span: slice) -> np.ndarray:
        counts = expression.read_raw(genes[span])[0]
        totals = counts.sum(axis=0, dtype=np.float64)
        counts -= np.outer(shares, totals.astype(np.float32))
        squares = np.einsum("ig,ig->g", counts, counts, dtype=np.float64)
        return np.array([totals, np.maximum(squares, totals)])[:, : span.stop - span.start]

    parts = run_tasks(moments, gene_blocks(len(rows), len(genes)), n_jobs=n_jobs)
    means, variances = np.hstack(parts) / len(rows)
    power = np.mean(means / variances) / 2
    amplitude[rows] = np.maximum(depth / np.median(depth), DEPTH_FLOOR) ** power
    return Response(means / np.sqrt(variances), amplitude)


def with_exposure(problem: LatentFieldData, amplitude: np.ndarray) -> LatentFieldData:
    """Let the sections' intercepts grow with total counts, as the residuals of a batch do.

    Otherwise each section's pattern of depth would take a factor of its own.
    """
    if amplitude.min() == amplitude.max():
        return problem
    exposure = amplitude.copy()
    for rows in problem.sections:
        exposure[rows] /= exposure[rows].mean(dtype=np.float64)
    return replace(problem, exposure=exposure)
