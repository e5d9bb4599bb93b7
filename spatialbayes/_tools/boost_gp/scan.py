"""Run the count model over the genes of an `Expression`, block by block."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._compute.simd import LANES
from ..._data.inputs.expression import FAILED, OK, Expression
from ..._data.inputs.gene_blocks import map_gene_blocks
from ..._runtime.jobs import Execution
from ..._runtime.memory import check_memory
from ..._runtime.threads import spans
from ..._stats.mcmc import Schedule
from ...models.boost_gp import (
    Basis,
    GeneSummary,
    Laplace,
    build_basis,
    fit_without_field,
    sample_block,
    tally,
    zero_inflation,
)
from ...models.boost_gp.likelihood import Fit
from ...models.boost_gp.model import Counts
from ...models.boost_gp.zero_model import ZeroModel
from ...models.spatial_de import SpatialDE, build_model
from ..spatial_de.scan import model_sections
from .inputs import usable_counts

#: A sampled block has at most this many genes, whose bases hold about this many values.
_SAMPLED_GENES, _SAMPLED_VALUES = 8, 2**23


class Scan(NamedTuple):
    """Results for some genes, which are the last axis of everything."""

    status: np.ndarray
    log_pvalue: np.ndarray
    log_bayes_factor: np.ndarray
    length_scale: np.ndarray
    #: (2, genes): without and with the spatial field.
    dispersions: np.ndarray
    effect: np.ndarray
    #: (2, locations, genes) likewise; it has no locations unless it was asked for.
    expression: np.ndarray
    #: Whether the Bayes factor is the sampler's, and the log prior odds that the chains ran at.
    sampled: np.ndarray
    chain_log_odds: np.ndarray
    traces: dict[str, np.ndarray]


@dataclass(frozen=True)
class _Fitter:
    laplace: Laplace
    test: SpatialDE | None
    denoise: bool
    sampling: tuple[Basis, ZeroModel, Schedule] | None
    n_jobs: int | None

    def __call__(self, expression: Expression, genes: np.ndarray) -> Scan:
        block, status = expression.read_raw(genes)
        model, count = self.laplace, len(genes)
        scan = Scan(
            status,
            np.full(count, np.nan),
            np.full(count, np.nan),
            np.full(count, np.nan),
            np.full((2, count), np.nan),
            np.full(count, np.nan),
            np.zeros((2, len(block) * self.denoise, count), np.float32),
            np.zeros(count, bool),
            np.full(count, np.nan),
            {},
        )
        fitted = {}
        for column in np.flatnonzero(status == OK).tolist():
            counts = tally(block[:, column])
            with np.errstate(all="ignore"):  # a fit that overflows is told by its result
                plain = fit_without_field(counts, model.sites, model.priors, model.white)
                summary = model.summarize(counts, plain, denoise=self.denoise)
            if not np.isfinite(np.hstack(summary[:4])).all():
                status[column] = FAILED
                continue
            _enter(scan, column, summary)
            block[:, column] = zero_inflation.imputed(counts.values, model.sites, plain.estimate)
            if self.sampling:
                fitted[column] = counts, plain
        if self.test is not None:
            tested = self.test.analyze(expression.normalize(block), fit=False)
            scan.log_pvalue[status == OK] = tested.log_pvalue[:count][status == OK]
        if fitted:
            self._sample(expression, genes, fitted, scan)
        return scan

    def _sample(
        self,
        expression: Expression,
        genes: np.ndarray,
        fitted: dict[int, tuple[Counts, Fit]],
        scan: Scan,
    ) -> None:
        assert self.sampling is not None
        basis, zero_model, schedule = self.sampling
        seed = np.random.SeedSequence([schedule.seed, int(genes[0])]).generate_state(1)[0]
        sampled = sample_block(
            self.laplace,
            basis,
            list(fitted.values()),
            zero_model.prior_without(usable_counts(expression), genes),
            replace(schedule, seed=int(seed)),
            denoise=self.denoise,
            n_jobs=self.n_jobs,
        )
        for column, summary, odds in zip(fitted, sampled.genes, sampled.log_odds, strict=True):
            _enter(scan, column, summary)
            scan.sampled[column] = np.isfinite(summary.log_bayes_factor)
            scan.chain_log_odds[column] = odds
        scan.traces.update({name: t.astype(np.float32) for name, t in sampled.traces.items()})


def _enter(scan: Scan, column: int, summary: GeneSummary) -> None:
    """Write a gene's results, keeping what is there wherever they are NaN."""
    for name, value in summary._asdict().items():
        if value is not None:
            target = getattr(scan, name)
            target[..., column] = np.where(np.isnan(value), target[..., column], value)


def scan_counts(
    expression: Expression,
    laplace: Laplace,
    genes: np.ndarray,
    *,
    test: bool = True,
    denoise: bool,
    sampling: tuple[ZeroModel, Schedule] | None = None,
    execution: Execution,
) -> Scan:
    """Fit each gene and, with `sampling`, refine it. Traces cover the genes whose status is OK."""
    assert expression.depth is not None
    check_memory(
        20 * denoise * len(expression.locations) * len(genes),
        f"Denoising {len(genes):,} genes",
        "Choose fewer with `genes=`, or get them later from `sb.get.denoised_expression`.",
    )
    depth, n_jobs = np.zeros(len(expression.depth.values)), execution.n_jobs
    depth[expression.locations.rows] = np.exp(laplace.sites.offset)
    expression = replace(expression, depth=expression.depth._replace(values=depth))
    score_test, chains, size = None, None, LANES * (2 if len(expression.locations) < 2000 else 1)
    if test:
        sections = model_sections(expression)
        score_test = build_model(sections, score_test=True, method=None, n_jobs=n_jobs)
    if sampling:
        basis = build_basis(laplace.tissue, laplace.priors, n_jobs)
        chains = basis, *sampling
        size = int(np.clip(_SAMPLED_VALUES // basis.size, 1, _SAMPLED_GENES))
    work = _Fitter(laplace, score_test, denoise, chains, n_jobs)
    blocks = [genes[span] for span in spans(len(genes), size)]
    by_block = map_gene_blocks(work, expression, blocks, label="Fitting genes", execution=execution)
    *arrays, traces = zip(*by_block, strict=True)
    traced = [part for part in traces if part]
    joined = {
        name: np.concatenate([p[name] for p in traced], -1) for name in next(iter(traced), ())
    }
    return Scan._make([*(np.concatenate(parts, axis=-1) for parts in arrays), joined])
