"""Stochastic EM with collapsed label updates, from several starts and for several sizes."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import softmax

from ..._compute.blocks import as_block
from ..._compute.simd import LANES
from ..._runtime.jobs import Execution, Job
from ..._runtime.threads import run_tasks, spans
from ...vecchia.conjugate.rank_one import MovingPosterior
from .initialize import first_labels, split_labels
from .m_step import Genes, Module, fit_module
from .ranges import FEWEST_GENES, MOST_MODULES

#: A start ends after this many iterations without a better posterior, or once at most this share
#: of the genes moves.
_PATIENCE, _SETTLED = 3, 0.01
#: The starts with which each number of modules is tried; the best number gets the rest.
_SEARCH_STARTS = 2
_GREEDY_SWEEPS = 5


@dataclass(frozen=True)
class Mixture:
    """The best fit, with the largest module first."""

    modules: list[Module]
    #: (n_genes, n_modules): each gene's membership, given all other genes'.
    probabilities: np.ndarray
    #: The penalised log posterior for each number of modules that was tried.
    scores: dict[int, float]


def score(genes: Genes, modules: list[Module]) -> float:
    """Return the log posterior of labels and hyperparameters, less BIC's price of the latter."""
    sizes = np.array([module.members.sum() for module in modules])
    price = (3 + 3 * genes.settings.stationary + genes.settings.means) / 2
    total = sum(module.log_density for module in modules) + sizes @ np.log(sizes / genes.count)
    return float(total - price * np.log(sizes * len(genes.block)).sum())


def labels_of(modules: list[Module]) -> np.ndarray:
    """Return each gene's module."""
    return np.argmax([module.members for module in modules], axis=0)


def sweep(
    genes: Genes,
    modules: list[Module],
    rng: np.random.Generator | None,
    active: np.ndarray | None = None,
    n_jobs: int | None = 1,
) -> np.ndarray:
    """Draw each gene's label given the others' (the SE step); without `rng`, take the likeliest.

    Only the genes at the positions `active` may move; by default all.
    """
    labels, active = labels_of(modules), np.arange(genes.count) if active is None else active
    moving = [MovingPosterior(module.posterior, module.prior, module.mean) for module in modules]
    biases = np.log([module.members.mean() for module in modules]) + np.zeros((genes.count, 1))
    biases += 0 if rng is None else rng.gumbel(size=biases.shape)
    densities = np.empty((LANES, len(modules)))

    def update(
        block: np.ndarray, positions: np.ndarray, column: int, change: tuple[int, float]
    ) -> None:
        k, sign = change
        if sign:
            moving[k].move(block[:, column], sign)
        densities[:, k] = moving[k].log_predictive(block, labels[positions] == k)

    for span in spans(len(active), LANES):
        # A whole vector of genes is predicted at once, and again by the modules that a move alters.
        positions = np.resize(active[span], LANES)
        refresh = partial(
            update, as_block(genes.block.take(positions, axis=1), np.float64), positions
        )
        run_tasks(partial(refresh, 0), [(k, 0.0) for k in range(len(modules))], n_jobs=n_jobs)
        for column, gene in enumerate(active[span]):
            old, labels[gene] = labels[gene], np.argmax(densities[column] + biases[gene])
            if labels[gene] != old:
                changes = [(old, -1.0), (labels[gene], 1.0)]
                run_tasks(partial(refresh, column), changes, n_jobs=n_jobs)
    return labels


def maximize(
    genes: Genes, labels: np.ndarray, before: list[Module] | None, n_jobs: int | None = 1
) -> list[Module]:
    """Fit every module that has genes left (the M step)."""

    def refit(k: int) -> Module:
        members, old = labels == k, before[k] if before else None
        same = old is not None and np.array_equal(old.members, members)
        return old if old and same else fit_module(genes, members, old)

    return run_tasks(refit, list(np.unique(labels)), n_jobs=n_jobs)


def log_weights(genes: Genes, modules: list[Module], n_jobs: int | None) -> np.ndarray:
    """Return each gene's log weight for each module, given the labels of all other genes."""
    fixed = [MovingPosterior(module.posterior, module.prior, module.mean) for module in modules]
    inside = np.pad([module.members for module in modules], [(0, 0), (0, -genes.count % LANES)])

    def predict(span: slice) -> list[np.ndarray]:
        block = as_block(genes.block[:, span], np.float64)
        return [
            one.log_predictive(block, members[span])
            for one, members in zip(fixed, inside, strict=True)
        ]

    densities = np.hstack(run_tasks(predict, spans(inside.shape[1], LANES), n_jobs=n_jobs))
    return densities.T[: genes.count] + np.log([module.members.mean() for module in modules])


def _run_em(
    genes: Genes, max_iter: int, n_jobs: int | None, start: tuple[np.ndarray, np.random.Generator]
) -> list[Module]:
    labels, rng = start
    best = modules = maximize(genes, labels, None, n_jobs)
    waited = 0
    for _ in range(max_iter if len(modules) > 1 else 0):
        labels = sweep(genes, modules, rng, n_jobs=n_jobs)
        moved = np.mean(labels != labels_of(modules))
        modules = maximize(genes, labels, modules, n_jobs)
        improved = score(genes, modules) > score(genes, best)
        best, waited = (modules, 0) if improved else (best, waited + 1)
        if waited == _PATIENCE or moved <= _SETTLED:
            break
    return best


def _best_of_starts(
    genes: Genes, count: int, indices: range, fewer: list[Module], seed: int, em_job: Job
) -> list[Module]:
    """Given the fit with one module `fewer`, most starts split one of its modules."""
    starts, afresh = {}, any(module.is_nearly_stationary for module in fewer)
    for index in indices:
        rng = np.random.default_rng([seed, count, index])
        if fewer and genes.sample and (index or not afresh):
            labels = split_labels(genes, labels_of(fewer), index - afresh, rng)
        else:
            labels = first_labels(genes, count, index, rng)
        _, firsts, inverse = np.unique(labels, return_index=True, return_inverse=True)
        starts[firsts[inverse].tobytes()] = labels, rng  # the same partition is run only once
    fits = em_job.map(list(starts.values()), label=f"Fitting {count} modules")
    return max(fits, key=lambda modules: (len(modules), score(genes, modules)))


def _polished(genes: Genes, modules: list[Module], n_jobs: int | None) -> list[Module]:
    """Maximise the hyperparameters, and give each gene its likeliest module."""
    refit = partial(fit_module, genes, final=True)
    modules = run_tasks(lambda module: refit(module.members, module), modules, n_jobs=n_jobs)
    for _ in range(_GREEDY_SWEEPS if len(modules) > 1 else 0):
        unsettled = log_weights(genes, modules, n_jobs).argmax(axis=1) != labels_of(modules)
        if not unsettled.any():
            break
        labels = sweep(genes, modules, None, np.flatnonzero(unsettled), n_jobs)
        modules = maximize(genes, labels, modules, n_jobs)
    return modules


def fit_modules(
    genes: Genes,
    count: int | None,
    *,
    n_starts: int,
    max_iter: int,
    seed: int,
    execution: Execution,
) -> Mixture:
    """Fit `count` modules, or add modules for as long as the score rises."""
    n_jobs = execution.n_jobs
    em_job: Job = Job(partial(_run_em, genes, max_iter, n_jobs), execution)

    def fit(size: int, starts: range, fewer: list[Module]) -> list[Module]:
        return _polished(genes, _best_of_starts(genes, size, starts, fewer, seed, em_job), n_jobs)

    def better(modules: list[Module], least: int) -> bool:
        sizes = [module.members.sum() for module in modules]
        sound = len(sizes) >= least and min(sizes) >= FEWEST_GENES
        return bool(sound and score(genes, modules) > score(genes, best))

    best = fit(count or 1, range(n_starts), [])
    scores = {count or 1: score(genes, best)}
    for size in () if count else range(2, min(MOST_MODULES, genes.count // FEWEST_GENES) + 1):
        starts = range(min(n_starts, _SEARCH_STARTS) if genes.sample else n_starts)
        modules = fit(size, starts, best)
        scores[size] = score(genes, modules)
        if not better(modules, size):
            break
        best = modules
    if not count and genes.sample and len(best) > 1 and n_starts > _SEARCH_STARTS:
        modules = fit(len(best), range(_SEARCH_STARTS, n_starts), [])
        if better(modules, len(best)):
            best, scores[len(best)] = modules, score(genes, modules)
    best.sort(key=lambda module: -int(module.members.sum()))
    return Mixture(best, softmax(log_weights(genes, best, n_jobs), axis=1), scores)
