"""A reversible-jump sampler for a block of genes.

A chain under the true prior odds would never leave a clearly spatial gene's model, and could not
say how clear it is. Each gene is therefore run at odds that balance the two sides. Its Bayes factor
follows from the two sides' rates of leaving, and its probability from that.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ...._compute.simd import LANES
from ...._runtime.jobs import Execution
from ...._stats.mcmc import Draw, Schedule, run_chains
from ..laplace.posterior import GeneSummary, Laplace, spread_within
from ..likelihood import Fit
from ..model import LOG_SIZE_RANGE, Counts, count_nulls
from .basis import Basis
from .likelihood import log_likelihood
from .moves import State, log_proposal, propose, sweep
from .proposal import Proposal, build_proposal
from .target import FIELD, LOG_MEAN, Target, transport

_PILOT_DRAWS = 100
#: If the pilot's log weights spread more than this, jumps are too rare to balance the sides.
_HOPELESS_SPREAD = 6.0
#: The fewest changes of side from which a Bayes factor is estimated.
FEWEST_JUMPS = 10


@dataclass(frozen=True)
class BoostSampler:
    """The chain of one block."""

    target: Target
    length_scales: np.ndarray
    #: The log prior odds at which each gene is run.
    log_odds: np.ndarray
    #: Each location's beta prior on π, given all genes outside the block; None holds π fixed.
    zero_prior: tuple[np.ndarray, np.ndarray] | None
    denoise: bool = False

    def fresh_point(
        self, gene: int, spatial: bool, rng: np.random.Generator, state: State
    ) -> float:
        """Put a draw from one side's proposal in `state`, and return its log importance weight."""
        target = self.target
        model, log_variance, log_size = propose(target, gene, spatial, rng)
        point = model, log_variance, float(np.clip(log_size, *LOG_SIZE_RANGE))
        state.model[gene], state.log_variance[gene], state.log_size[gene] = point
        state.noise[gene] = rng.standard_normal(state.noise.shape[1])
        state.log_prior[gene] = transport(
            target, gene, *point, state.noise[gene], state.fields[gene]
        )
        each = np.empty((2, len(target.offset)))
        fit = log_likelihood(target, gene, point, state.fields[gene], state.zero_inflation, each)
        return fit + state.log_prior[gene] - log_proposal(target, gene, *point)

    def start(self, chain: int, rng: np.random.Generator) -> State:
        """Start chains on alternating sides."""
        (n_genes, n), sites = self.target.counts.shape, self.target.sites
        longest = sites.design.shape[1] + np.diff(self.target.layout.rank_bounds).max()
        state = State(
            np.zeros(n_genes, np.int64),
            np.zeros(n_genes),
            np.zeros(n_genes),
            np.zeros((n_genes, longest)),
            np.zeros((n_genes, 3, n)),
            np.zeros(n_genes),
            np.full((n_genes, 2, 4), 0.2),
            np.zeros((n_genes, 2)),
            _padded(sites.zero_inflation),
        )
        for gene in range(n_genes):
            self.fresh_point(gene, chain % 2 == 0, rng, state)
        return state

    def step(self, state: State, rng: np.random.Generator, warming_up: bool) -> State:
        """Update every gene, and then π."""
        extra = sweep(self.target, self.log_odds, state, warming_up, rng)
        if self.zero_prior is not None:
            a, b = self.zero_prior
            state.zero_inflation[: len(extra)] = rng.beta(a + extra, b + len(state.model) - extra)
        return state

    def align(self, states: list[State]) -> list[State]:
        """Nothing is unidentified."""
        return states

    def observe(self, state: State) -> Draw:
        """Trace each gene's side and parameters; those that its model lacks are zero."""
        priors = self.target.priors
        scale = state.model - count_nulls(priors)
        spatial = scale >= 0
        traces = {
            "spatial": spatial,
            "length_scale": self.length_scales[np.maximum(scale, 0)] * spatial,
            "variance": np.exp(state.log_variance) * (state.model >= priors.null_without_effect),
            "dispersion": np.exp(-state.log_size),
        }
        fields = state.fields[:, :, : len(self.target.sites.offset)]
        summaries = {"leaving": state.leaving, "field": fields[:, FIELD] * spatial[:, None]}
        if self.denoise:
            expression = np.exp(np.minimum(fields[:, LOG_MEAN], 50))
            summaries["expression"] = np.array([~spatial, spatial])[:, :, None] * expression
        return Draw(traces, summaries, {})

    def balanced(self, rng: np.random.Generator) -> "BoostSampler":
        """Choose the odds from a few importance weights on each side."""
        state, log_odds = self.start(0, rng), np.zeros(len(self.log_odds))
        for gene in range(len(log_odds)):
            null, spatial = (
                np.array([self.fresh_point(gene, side, rng, state) for _ in range(_PILOT_DRAWS)])
                for side in (False, True)
            )
            spread = max(np.quantile(side, 0.9) - np.median(side) for side in (null, spatial))
            if spread < _HOPELESS_SPREAD:
                log_odds[gene] = logsumexp(null) - logsumexp(spatial)
        return replace(self, log_odds=log_odds)


def _padded(values: np.ndarray, fill: float = 0) -> np.ndarray:
    widths = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % LANES)]
    return np.pad(values, widths, constant_values=fill)


def build_target(laplace: Laplace, basis: Basis, genes: Sequence[tuple[Counts, Fit]]) -> Target:
    """Prepare a block, given each gene's counts and its fit without a field."""
    proposals = [build_proposal(laplace, basis, *gene) for gene in genes]
    counts = np.array([gene[0].values for gene in genes])
    histograms = [np.unique(row[row > 0], return_counts=True) for row in counts]
    tallies = np.zeros((2, len(genes), max(len(distinct) for distinct, _ in histograms)))
    for gene, pair in enumerate(histograms):
        tallies[:, gene, : len(pair[0])] = pair
    return Target(
        _padded(counts),
        _padded(laplace.sites.offset, -1000),
        tallies[0],
        tallies[1],
        laplace.sites,
        laplace.priors,
        laplace.log_model_prior,
        int(laplace.priors.null_without_effect) if laplace.priors.null_independent else -1,
        basis.layout,
        Proposal(*(np.array(part, order="C") for part in zip(*proposals, strict=True))),
    )


class Sampled(NamedTuple):
    """A block's results."""

    #: NaN for whatever rests on a side that a gene's chains hardly visited.
    genes: list[GeneSummary]
    traces: dict[str, np.ndarray]
    log_odds: np.ndarray


def sample_block(
    laplace: Laplace,
    basis: Basis,
    genes: Sequence[tuple[Counts, Fit]],
    zero_prior: tuple[np.ndarray, np.ndarray] | None,
    schedule: Schedule,
    *,
    denoise: bool,
    n_jobs: int | None,
) -> Sampled:
    """Run the chains of a block, and summarise each gene."""
    target, tissue = build_target(laplace, basis, genes), laplace.tissue
    sampler = BoostSampler(target, tissue.length_scales, np.zeros(len(genes)), zero_prior, denoise)
    sampler = sampler.balanced(np.random.default_rng([schedule.seed]))
    posterior = run_chains(sampler, schedule, execution=Execution(n_jobs), label=None)
    spatial, means = posterior.traces["spatial"], posterior.means
    sides = np.array([~spatial, spatial])
    shares = sides.mean(axis=(1, 2))
    shares[shares * spatial[..., 0].size < FEWEST_JUMPS] = np.nan

    def side_means(trace: np.ndarray) -> np.ndarray:
        return (trace * sides).mean(axis=(1, 2)) / shares

    # Detailed balance: the posterior odds are the ratio of the mean probabilities of leaving.
    rates = np.maximum(means["leaving"].T, 1e-300) / shares
    log_factors = np.log(rates[0] / rates[1]) - sampler.log_odds
    log_factors[np.diff(spatial, axis=1).sum(axis=(0, 1)) < FEWEST_JUMPS] = np.nan
    scales = np.exp(side_means(np.log(posterior.traces["length_scale"] + ~spatial))[1])
    dispersions = side_means(posterior.traces["dispersion"])
    summaries = [
        GeneSummary(
            log_factors[gene],
            scales[gene],
            dispersions[:, gene],
            spread_within(means["field"][gene] / shares[1, gene], tissue.sections),
            means["expression"][:, gene] / shares[:, gene, None] if denoise else None,
        )
        for gene in range(len(genes))
    ]
    return Sampled(summaries, posterior.traces, sampler.log_odds)
