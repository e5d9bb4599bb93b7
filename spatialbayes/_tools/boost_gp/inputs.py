"""The count model's input, sites and priors."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from anndata import AnnData

from ..._data.inputs.expression import OK, Expression, Filters
from ..._data.inputs.read_expression import read_expression
from ..._data.study.read import read_study
from ..._data.study.source import Source
from ..._runtime.jobs import Execution
from ...models.boost_gp import (
    Laplace,
    Priors,
    Sites,
    build_laplace,
    describe_tissue,
    gene_priors,
)
from ...models.boost_gp.zero_model import ReadCounts, ZeroModel, neighbor_sums

#: Extra zeros are estimated from the most abundant genes, which hold nearly all the information.
_MOST_GENES = 1000
_FIRST_GUESS = 0.05


def read_count_input(
    adata: AnnData, source: Source, params: Mapping[str, Any], execution: Execution
) -> Expression:
    """Validate the input, with the size factors and filters of a result's `params`."""
    least = params["min_location_counts"], params["min_locations"]
    filters = Filters(0, *least, gene_share=params["min_fraction"])
    counts, purpose = {**params, "transform": "pearson"}, "`sb.tl.boost_gp`"
    study = read_study(adata, source)
    return read_expression(
        adata, study, counts, filters, within_sections=True, execution=execution, purpose=purpose
    ).for_testing()


def priors_of(params: Mapping[str, Any]) -> Priors:
    """Return the priors that a result's `params` describe."""
    (a, b), (c, d) = (map(float, params[name]) for name in ("variance_prior", "dispersion_prior"))
    return gene_priors((a, b), (c, d), params["null"])


def model_of(
    expression: Expression, sites: Sites, params: Mapping[str, Any], n_jobs: int | None
) -> Laplace:
    """Prepare the model that a result's `params` describe."""
    locations = expression.locations
    tissue = describe_tissue(locations.coords, locations.sections, params["length_scales"])
    return build_laplace(tissue, sites, priors_of(params), n_jobs)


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
    """Estimate the locations' shares of extra zeros from the most abundant genes."""
    assert expression.depth is not None
    depth = expression.depth.values[expression.locations.rows]
    totals = expression.matrix.gene_totals * ~expression.matrix.unmeasured
    genes = np.sort(np.argsort(-totals, kind="stable")[: min(_MOST_GENES, np.sum(totals > 0))])
    sites = count_sites(expression, depth, np.full(len(depth), _FIRST_GUESS))
    surroundings = neighbor_sums(expression.locations.coords, expression.locations.sections)
    model = ZeroModel(priors, surroundings, sites, genes)
    prior = None if isinstance(zero_prior, str) else zero_prior
    return model.fitted(usable_counts(expression), depth, prior, restore_depth, n_jobs)


def usable_counts(expression: Expression) -> ReadCounts:
    """Return the reader that the model of extra zeros takes."""

    def read(genes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        block, status = expression.read_raw(genes)
        return block, np.flatnonzero(status == OK)

    return read
