"""Labelled cells: the spill-over, and then the score test within each type."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from ..._data.inputs.expression import OK, Expression
from ..._data.inputs.locations import Locations
from ..._runtime.jobs import Execution
from ..._runtime.threads import run_tasks
from ..._stats.linalg import orthonormal_basis
from ...models import cell_type_spatial_de as model
from ...models.spatial_de import Section, SpatialDE, build_model, noise_profiles
from ...vecchia.geometry.coordinates import shows_space
from .inputs import PAIR_STATUSES, Pairs, guide_counts, pair_status, scan_pairs

_FEWEST_CELLS, _FEWEST_MOLECULES, _EXACT_CELLS = 20, 3, 300
#: So many abundant genes are screened. Those below this p-value leave the sizes, up to this share.
_SCREENED, _CLEAR, _MOST_DISTRUSTED = 48, 1e-3, 0.4


@dataclass(frozen=True)
class _Prepared:
    tissue: model.Tissue
    #: Each stratum's type, and whether it is tested.
    kinds: np.ndarray
    tested: np.ndarray
    tests: list[SpatialDE | None]
    #: (strata, strata): the shares of neighbouring pairs of cells, less those of any two.
    contacts: np.ndarray


def _section(expression: Expression, exposures: np.ndarray, rows: slice) -> Section:
    depth = exposures[rows].astype(float) / exposures[rows].mean()
    covariates = expression.design.matrix[rows]
    if covariates.size:  # a fold change moves a residual by the root of its depth
        covariates = np.column_stack(
            [covariates, np.sqrt(depth)[:, None] * np.c_[covariates, depth**0]]
        )
    noise = noise_profiles(expression.design.matrix[rows], depth)
    coords = expression.locations.coords[rows]
    return Section(rows, coords, orthonormal_basis(covariates), noise)


def _contacts(labels: np.ndarray, locations: Locations) -> np.ndarray:
    """Take cells that follow each other on the curve as neighbours, and centre in each section."""
    contacts = np.zeros((labels.max() + 1,) * 2)
    for rows in locations.sections:
        along_curve = labels[rows]
        np.add.at(contacts, (along_curve[1:], along_curve[:-1]), 1)
        sizes = np.bincount(along_curve, minlength=len(contacts))
        contacts -= np.outer(sizes, sizes) * (len(along_curve) - 1) / len(along_curve) ** 2
    return contacts / len(labels)


def _test_block(
    prepared: _Prepared, fit: bool, expression: Expression, genes: np.ndarray
) -> list[np.ndarray]:
    block, status = expression.read_raw(genes)
    residuals, used = model.cell_residuals(prepared.tissue, block), slice(len(genes))
    sizes = np.array([rows.stop - rows.start for rows in prepared.tissue.strata])
    values = np.full((5, len(prepared.tests), len(genes)), np.nan)
    reasons = np.full(values.shape[1:], PAIR_STATUSES.index("too_few_cells"))
    for kind, test in enumerate(prepared.tests):
        if test is None:
            continue
        in_type = (prepared.kinds == kind) & prepared.tested
        result = test.analyze(residuals.values, fit=fit, variances=residuals.variances)
        molecules, spilt, detected, information = (
            part[in_type].sum(axis=0)[used] for part in residuals[4:]
        )
        spillover = np.minimum(spilt / np.maximum(molecules, 1e-30), 1)
        variance = (sizes[in_type] / sizes.sum()) @ residuals.rate_variances[in_type] * result.fsv
        tested = result.log_pvalue, result.fsv, result.length_scale
        values[:, kind] = [*(part[used] for part in tested), spillover, variance[used]]
        too_little = (information < _FEWEST_MOLECULES) | ~result.varies[used]
        faults = (
            molecules == 0,
            detected < _FEWEST_MOLECULES,
            too_little & (spillover > 0.5),
            too_little,
        )
        names = "all_zero", "too_rare", "spillover", "too_rare"
        reasons[kind] = np.select(faults, [PAIR_STATUSES.index(name) for name in names], OK)
    between = np.einsum("ag,ab,bg->g", residuals.rates, prepared.contacts, residuals.rates)[used]
    return [
        *values,
        np.broadcast_to(between, reasons.shape).copy(),
        pair_status(status, reasons),
    ]


def _scan(
    prepared: _Prepared,
    expression: Expression,
    genes: np.ndarray,
    *,
    fit: bool,
    execution: Execution,
) -> Pairs:
    work, label = partial(_test_block, prepared, fit), "Testing genes" if fit else "Screening genes"
    return scan_pairs(work, expression, genes, label, execution)


def _trusted(profiles: np.ndarray, screened: np.ndarray, pairs: Pairs) -> np.ndarray:
    """Mark the genes that may tell a cell's size: a pattern in those would be stamped on all."""
    trusted = np.ones(profiles.shape, bool)
    for kind, logs in enumerate(np.where(pairs.status == OK, pairs.log_pvalue, 0)):
        order = np.argsort(logs, kind="stable")[: np.sum(logs < np.log(_CLEAR))]
        shares = np.cumsum(profiles[kind, screened[order]])
        trusted[kind, screened[order[shares <= _MOST_DISTRUSTED]]] = False
    return trusted


def analyze_cells(
    expression: Expression,
    types: np.ndarray,
    n_types: int,
    genes: np.ndarray,
    *,
    spillover: bool,
    execution: Execution,
) -> tuple[Pairs, model.Spillover]:
    """Test the genes in each of the first `n_types` types."""
    places, (guides, counts) = expression.locations, guide_counts(expression)
    if spillover:
        fitted = model.fit_spillover(
            counts, types, places.coords, places.sections, execution.n_jobs
        )
    else:
        fitted = model.no_spillover(counts, types)
    # A cell without a count of the guides is still of some size.
    fitted = fitted._replace(sizes=np.maximum(fitted.sizes, 0.1))
    keys, labels = np.unique(places.codes * (n_types + 1) + types, return_inverse=True)
    order, kinds = np.argsort(labels, kind="stable"), keys % (n_types + 1)
    strata = [slice(*ends) for ends in pairwise([0, *np.cumsum(np.bincount(labels)).tolist()])]
    moved = replace(places, rows=places.rows[order], coords=places.coords[order])
    design = replace(expression.design, matrix=expression.design.matrix[order])
    expression = replace(expression, locations=moved, design=design)
    tissue, fewest = model.Tissue.of(fitted, order, strata), _FEWEST_CELLS + 4 * len(design.names)
    tested = np.array([s.stop - s.start >= fewest and shows_space(moved.coords[s]) for s in strata])

    def prepare(kind: int) -> SpatialDE | None:
        type_strata = [strata[k] for k in np.flatnonzero((kinds == kind) & tested)]
        if not type_strata:
            return None
        sections = [_section(expression, tissue.exposures, rows) for rows in type_strata]
        is_small = max(len(section.coords) for section in sections) <= _EXACT_CELLS
        return build_model(
            sections,
            score_test=True,
            method="exact" if is_small else "vecchia",
            n_jobs=execution.n_jobs,
        )

    tests = run_tasks(prepare, range(n_types), n_jobs=execution.n_jobs)
    prepared = _Prepared(tissue, kinds, tested, tests, _contacts(labels, places))
    screened = np.sort(np.argsort(-fitted.profiles.max(axis=0), kind="stable")[:_SCREENED])
    first = _scan(prepared, expression, guides[screened], fit=False, execution=execution)
    if not (trusted := _trusted(fitted.profiles, screened, first)).all():
        fitted = model.refit_sizes(counts, types, fitted, trusted, execution.n_jobs)
        fitted = fitted._replace(sizes=np.maximum(fitted.sizes, 0.1))
        prepared = replace(prepared, tissue=model.Tissue.of(fitted, order, strata))
    del counts
    return _scan(prepared, expression, genes, fit=True, execution=execution), fitted
