"""Stochastic EM with collapsed label updates, from several starts and for several sizes."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import softmax

from ..._runtime.blocks import as_block
from ..._runtime.jobs import Job
from ..._runtime.simd import GENES
from ..._runtime.tasks import run_tasks
from ...vecchia._updates import MovingPosterior
from .module import Genes, Module, fit_module
from .starts import first_labels, split_labels

#: A start ends after this many iterations without a better posterior, or once at most this share
#: of the genes moves.
_PATIENCE, _SETTLED = 3, 0.01
#: The starts with which each number of modules is tried; the best number gets the rest.
_SEARCH_STARTS = 2
_GREEDY_SWEEPS = 5
#: When the number of modules is chosen, it is at most this, and each has at least so many genes.
MOST_MODULES, _FEWEST_GENES = 8, 5


@dataclass(frozen=True)
class Mixture:
    """The best fit, with the largest module first."""

    modules: list[Module]
    #: (genes, modules): each gene's membership, given all other genes'.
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
    genes: Genes, modules: list[Module], rng: np.random.Generator | None, *, move: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Draw each gene's label given the others' (the SE step); without `rng`, take the likeliest.

    Return the labels and the log weights that they were drawn from.
    """
    labels = np.pad(labels_of(modules), (0, -genes.count % GENES), constant_values=-1)
    moving = [MovingPosterior(m.posterior, m.prior, m.mean) for m in modules]
    log_shares = np.log([module.members.mean() for module in modules])
    log_weights = np.empty((genes.count, len(modules)))
    noise = np.zeros(log_weights.shape) if rng is None else rng.gumbel(size=log_weights.shape)
    densities = np.empty((GENES, len(modules)))
    for first in range(0, genes.count, GENES):
        # A whole vector of genes is predicted at once, and again by the modules that a move alters.
        stale, block = (
            list(range(len(modules))),
            as_block(genes.block[:, first : first + GENES], np.float64),
        )
        for gene in range(first, min(first + GENES, genes.count)):
            for k in stale:
                inside = labels[first : first + GENES] == k
                densities[:, k] = moving[k].log_predictive(block, inside)
            log_weights[gene], stale = densities[gene - first] + log_shares, []
            old, new = labels[gene], int(np.argmax(log_weights[gene] + noise[gene]))
            if move and new != old:
                moving[old].move(block[:, gene - first], -1.0)
                moving[new].move(block[:, gene - first], 1.0)
                labels[gene], stale = new, [old, new]
    return labels[: genes.count], log_weights


def maximize(genes: Genes, labels: np.ndarray, before: list[Module] | None) -> list[Module]:
    """Fit every module that has genes left (the M step)."""
    modules = []
    for k in np.unique(labels):
        members, old = labels == k, before[k] if before else None
        same = old is not None and np.array_equal(old.members, members)
        modules.append(old if old and same else fit_module(genes, members, old))
    return modules


def _climb(
    genes: Genes, labels: np.ndarray, max_iter: int, rng: np.random.Generator
) -> list[Module]:
    best = modules = maximize(genes, labels, None)
    waited = 0
    for _ in range(max_iter if len(modules) > 1 else 0):
        labels = sweep(genes, modules, rng)[0]
        moved, modules = np.mean(labels != labels_of(modules)), maximize(genes, labels, modules)
        improved = score(genes, modules) > score(genes, best)
        best, waited = (modules, 0) if improved else (best, waited + 1)
        if waited == _PATIENCE or moved <= _SETTLED:
            break
    return best


def _best_of_starts(
    genes: Genes, count: int, indices: range, fewer: list[Module], seed: int, climber: Job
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
    found = climber.map(list(starts.values()), label=f"Fitting {count} modules")
    return max(found, key=lambda modules: (len(modules), score(genes, modules)))


def _polished(genes: Genes, modules: list[Module], n_jobs: int | None) -> list[Module]:
    """Maximise the hyperparameters, and give each gene its likeliest module."""
    refit = partial(fit_module, genes, final=True)
    modules = run_tasks(lambda module: refit(module.members, module), modules, n_jobs=n_jobs)
    for _ in range(_GREEDY_SWEEPS if len(modules) > 1 else 0):
        labels = sweep(genes, modules, None)[0]
        if np.array_equal(labels, labels_of(modules)):
            break
        modules = maximize(genes, labels, modules)
    return modules


def fit_modules(
    genes: Genes, count: int | None, *, n_starts: int, max_iter: int, seed: int, n_jobs: int | None
) -> Mixture:
    """Fit `count` modules, or add modules for as long as the score rises."""
    climber: Job = Job(lambda start: _climb(genes, start[0], max_iter, start[1]), n_jobs)

    def fit(size: int, starts: range, fewer: list[Module]) -> list[Module]:
        return _polished(genes, _best_of_starts(genes, size, starts, fewer, seed, climber), n_jobs)

    def better(modules: list[Module], least: int) -> bool:
        sizes = [module.members.sum() for module in modules]
        sound = len(sizes) >= least and min(sizes) >= _FEWEST_GENES
        return bool(sound and score(genes, modules) > score(genes, best))

    best = fit(count or 1, range(n_starts), [])
    scores = {count or 1: score(genes, best)}
    for size in () if count else range(2, min(MOST_MODULES, genes.count // _FEWEST_GENES) + 1):
        modules = fit(
            size, range(min(n_starts, _SEARCH_STARTS) if genes.sample else n_starts), best
        )
        scores[size] = score(genes, modules)
        if not better(modules, size):
            break
        best = modules
    if not count and genes.sample and len(best) > 1 and n_starts > _SEARCH_STARTS:
        modules = fit(len(best), range(_SEARCH_STARTS, n_starts), [])
        if better(modules, len(best)):
            best, scores[len(best)] = modules, score(genes, modules)
    best.sort(key=lambda module: -int(module.members.sum()))
    return Mixture(best, softmax(sweep(genes, best, None, move=False)[1], axis=1), scores)
