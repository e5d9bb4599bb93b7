"""What the tools' unusual settings would cost, so that hours are refused before they begin.

Only the terms that can explode are counted. Their rates are seconds of one core, or bytes, fitted
to runs of up to two minutes on simulated tissue. In the formulas, n counts locations, q genes,
m neighbours, and k factors or groups.
"""

from typing import NamedTuple

import numpy as np
from anndata import AnnData

from .._data.inputs.genes import select_genes
from .._data.inputs.normalization import choose_reading
from .._data.inputs.obs import on_tissue
from .._data.study.source import Source
from .._runtime.checks import as_names
from .._runtime.limits import LIMITS, Cost, check_cost, usable_threads
from .._stats.mcmc import Schedule
from ..vecchia.graph import factor_seconds
from .arguments import Params, schedule_of

#: Stands for a number of factors or groups that the data will decide.
_TYPICAL = 4


class Size(NamedTuple):
    """The locations and genes of a model."""

    n: int
    q: int
    #: Whether the genes are a lower bound, and will be checked again once they are chosen.
    provisional: bool = False

    def check(self, amounts: dict[str, int | None], cost: Cost, n_jobs: int | None) -> None:
        """Refuse or announce a cost."""
        check_cost(amounts, cost, f"{self.n:,} locations", n_jobs, provisional=self.provisional)


def _locations(adata: AnnData) -> int:
    return int(on_tissue(adata).sum())


def size_before_reading(adata: AnnData, source: Source, params: Params) -> Size:
    """Count the named genes that a sample of rows shows to be usable: empty ones cost nothing."""
    count = 0
    if source.genes is not None or source.mask_var is not None:
        chosen = select_genes(adata, source.genes, source.mask_var)
        if len(chosen) > LIMITS["genes"].usual:
            named, least = as_names(source.genes), params.get("min_fraction", "auto")
            reading = choose_reading(adata, source.layer, params["transform"], chosen, named)
            sample = reading.sample[:, chosen]
            common = np.mean(sample != 0, axis=0) >= (0 if least == "auto" else min(1, 2 * least))
            count = int(np.sum(common & (sample.max(axis=0) > sample.min(axis=0))))
    return Size(_locations(adata), count, provisional=True)


def _steps(schedule: Schedule) -> int:
    each = int(schedule.n_warmup) + int(schedule.thin) * int(schedule.n_draws)
    return int(schedule.n_chains) * each


def check_factors(adata: AnnData, params: Params, n_jobs: int | None) -> None:
    """Check `tl.spatial_factors`, whose cost is linear in the genes."""
    size, schedule = Size(_locations(adata), adata.n_vars), schedule_of(params)
    ranges, steps = params["ranges"], _steps(schedule)
    count = params["n_factors"] or (None if ranges is None else np.size(ranges))
    # More factors than the data allow get an error of their own.
    room = float(min(size.n, size.q))
    k, others = min(float(count or _TYPICAL), room), min(float(params["n_nonspatial"] or 0), room)
    n, m, draws = size.n, params["n_neighbors"], float(schedule.n_draws) * schedule.n_chains
    searched = 40 * min(n, 6000) if ranges is None else 0
    shared = factor_seconds(searched + n * min(k, 8), m)
    serial = n * (6e-6 * k + 7e-8 * k**2 + 5e-9 * others**2)
    if params["method"] == "mcmc":
        step = 5e-4 + 1.2e-7 * n * k * max(1, m / 15)
        serial += steps * step / min(schedule.n_chains, usable_threads(n_jobs))
    else:
        serial += 4e-5 * draws
    memory = 8 * draws * k * (min(size.q, max(50, 2 * k)) + 200) + n * k * (500 + 8 * float(m))
    amounts = {"n_neighbors": m, "n_factors": count, "n_nonspatial": params["n_nonspatial"]}
    size.check(amounts | {"steps": steps}, Cost(shared, serial, memory), n_jobs)


def check_domains(adata: AnnData, count: int, preset: str, n_jobs: int | None) -> None:
    """Check `n_domains`. Merging the domains into coarser levels is cubic in their number."""
    n = _locations(adata)
    k = float(min(count, n))
    if preset == "default":
        held = min(n, max(8000, 240 * k))
        shared, matching = (1.5e-5 * held + 5e-7 * n) * k, 3.7e-8 * min(n, 2000) * k**2
    else:
        held = min(n, max(20_000, 10 * k))
        shared, matching = (5e-5 * held + 5e-7 * n) * k, 0
    cost = Cost(shared, matching + 1.4e-8 * k**3, (200 * held + 30 * n) * k)
    Size(n, 0).check({"n_domains": count}, cost, n_jobs)


def check_clusters(adata: AnnData, count: int, n_jobs: int | None) -> None:
    """Check `n_clusters`. Every smaller number is fitted too, for the elbow."""
    n = _locations(adata)
    cost = Cost(3e-7 * min(n, 10_000) * float(min(count, n)) ** 2)
    Size(n, 0).check({"n_clusters": count}, cost, n_jobs)


def check_markers(n_groups: int, n_genes: int, n_jobs: int | None) -> None:
    """Check the groups of `tl.domain_markers`, whose table has a row for each group and gene."""
    cost = Cost(serial=n_groups * (1e-3 + 3e-6 * n_genes), memory=150 * n_groups * n_genes)
    check_cost({"groups": n_groups}, cost, f"{n_genes:,} genes", n_jobs)


def check_joint(size: Size, params: Params, n_jobs: int | None) -> None:
    """Check `tl.joint_covariance`. A sweep is cubic in the genes, and in the neighbours."""
    schedule, n, q, m = schedule_of(params), size.n, size.q, float(params["n_neighbors"])
    by_genes, by_neighbors = 3e-10 * q**3 + 1e-10 * n * q**2, n * (3e-7 + 6e-11 * m**3)
    amounts = {"genes": q, "n_neighbors": params["n_neighbors"]}
    if params["method"] == "mcmc":
        amounts["steps"] = steps = _steps(schedule)
        seconds, chains = (steps + 6) * by_genes + (steps + 90) * by_neighbors, schedule.n_chains
    else:
        seconds, chains = 2.2e-5 * q**2 + 22 * by_genes + 220 * by_neighbors, 2
    memory = 600 * q**2 + n * (40 * q + 35 * m**2)
    size.check(amounts, Cost(0, seconds / min(chains, usable_threads(n_jobs)), memory), n_jobs)


def _consensus(n: int, q: float, k: float, n_starts: float, groupings: int) -> Cost:
    """Count the genes' covariance in each half of the tissue, its clustering, and the consensus."""
    shared = 1e-9 * (n + 500) * q**2 + groupings * 1.8e-6 * n_starts * q * k
    return Cost(shared, groupings * 2e-6 * q * k**2, q * (8 * q + 2000 * k))


def _genes_and_groups(size: Size, count: int | None, n_vars: int) -> tuple[float, float]:
    """More groups than genes get an error of their own."""
    k = float(min(count or _TYPICAL, n_vars if size.provisional else size.q))
    return max(size.q, k), k


def check_patterns(adata: AnnData, size: Size, params: Params, n_jobs: int | None) -> None:
    """Check `tl.expression_patterns`."""
    q, k = _genes_and_groups(size, params["n_patterns"], adata.n_vars)
    n, m, starts = size.n, params["n_neighbors"], float(params["n_starts"])
    if params["method"] == "consensus":
        cost = _consensus(min(n, 5000), q, k, starts, 1)
    else:
        cost = Cost(3e-8 * min(n, 1000) * starts * q * k)
    # In a tissue that was pooled for the search, further length scales are tried.
    fields = factor_seconds(n * (3 if n > 1000 and params["length_scale"] is None else 1), m)
    cost = cost._replace(shared=cost.shared + fields, memory=cost.memory + 12 * n * k * float(m))
    amounts = {name: params[name] for name in ("n_neighbors", "n_patterns", "n_starts")}
    size.check(amounts | {"genes": size.q}, cost, n_jobs)


def check_modules(adata: AnnData, size: Size, params: Params, n_jobs: int | None) -> None:
    """Check `tl.gene_modules`."""
    q, k = _genes_and_groups(size, params["n_modules"], adata.n_vars)
    n, m = min(size.n, int(params["max_locations"])), float(params["n_neighbors"])
    fits = 1 + (float(params["n_starts"]) if params["method"] == "stochastic_em" else 0)
    cost = _consensus(n, q, k, 6, 2) if params["method"] in (None, "consensus") else Cost()
    shared = cost.shared + fits * k * n * (4e-5 + 4e-9 * m**3)
    amounts = {name: params[name] for name in ("n_neighbors", "n_modules", "n_starts")}
    cost = cost._replace(shared=shared, memory=cost.memory + 35 * n * m**2)
    size.check(amounts | {"genes": size.q}, cost, n_jobs)


def check_count_model(adata: AnnData, n_genes: int, params: Params, n_jobs: int | None) -> None:
    """Check `tl.boost_gp`, which fits each gene at each length scale, and may sample it."""
    scales = 0 if isinstance(params["length_scales"], str) else len(params["length_scales"])
    steps = _steps(schedule_of(params)) if params["method"] == "mcmc" else 0
    size = Size(_locations(adata), n_genes)
    cost = Cost(size.n * n_genes * (1.5e-6 * scales + 2.2e-7 * steps))
    size.check({"length_scales": scales, "steps": steps}, cost, n_jobs)
