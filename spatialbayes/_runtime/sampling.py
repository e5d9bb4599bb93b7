"""The one driver for every sampler: chains, warm-up, thinning, summaries and progress."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from .messages import check_count
from .tasks import progress_bar, run_tasks

State = TypeVar("State")
Arrays = Mapping[str, np.ndarray]


class Draw(NamedTuple):
    """What a state contributes to the result."""

    #: Small arrays, kept at every draw and diagnosed.
    traces: Arrays
    #: Arrays of any size, of which only the mean and the standard deviation are kept.
    summaries: Arrays
    #: Arrays of any size, kept at a few evenly spaced draws.
    snapshots: Arrays


class Sampler(Protocol[State]):
    """A Markov chain. It draws all its randomness from the generator that it is given."""

    def start(self, chain: int, rng: np.random.Generator) -> State:
        """Return a chain's first state."""

    def step(self, state: State, rng: np.random.Generator, warming_up: bool) -> State:
        """Return the next state. Tuning is allowed only while warming up."""

    def align(self, states: list[State]) -> list[State]:
        """After warm-up, make the chains agree on what the model leaves unidentified."""

    def observe(self, state: State) -> Draw:
        """Return what is to be kept."""


@dataclass(frozen=True)
class Schedule:
    """How long to run. A chain takes ``n_warmup + thin·n_draws`` steps."""

    n_draws: int
    n_warmup: int
    n_chains: int
    thin: int
    seed: int

    def __post_init__(self) -> None:
        check_count("n_draws", self.n_draws, 4)
        check_count("n_warmup", self.n_warmup, 0)
        check_count("n_chains", self.n_chains)
        check_count("thin", self.thin)


@dataclass(frozen=True)
class Posterior:
    """Draws and summaries over all chains."""

    #: Of shape (chains, draws, ...).
    traces: dict[str, np.ndarray]
    means: dict[str, np.ndarray]
    sds: dict[str, np.ndarray]
    #: Of shape (snapshots, ...).
    snapshots: dict[str, np.ndarray]


class _Chain(Generic[State]):
    """One chain's state, and all that it has recorded."""

    def __init__(self, index: int, state: State) -> None:
        self.index, self.state, self.steps = index, state, 0
        self.traces: dict[str, list[np.ndarray]] = {}
        self.snapshots: dict[str, list[np.ndarray]] = {}
        # Sums of differences from the first draw, which keeps the variance accurate.
        self.moments: dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def record(self, draw: Draw, snapshot: bool) -> None:
        for name, value in draw.traces.items():
            self.traces.setdefault(name, []).append(np.array(value))
        for name, value in draw.snapshots.items() if snapshot else ():
            self.snapshots.setdefault(name, []).append(np.array(value))
        for name, value in draw.summaries.items():
            if name not in self.moments:
                self.moments[name] = np.array(value), np.zeros(value.shape), np.zeros(value.shape)
            first, total, squares = self.moments[name]
            difference = value - first
            total += difference
            squares += difference * difference


def run_chains(
    sampler: Sampler[State],
    schedule: Schedule,
    *,
    n_snapshots: int = 0,
    n_jobs: int | None,
    label: str | None = "Sampling",
) -> Posterior:
    """Run the chains side by side, keeping about `n_snapshots` snapshots between them."""
    n_draws, n_warmup, thin = schedule.n_draws, schedule.n_warmup, schedule.thin
    each = min(n_draws, -(-n_snapshots // schedule.n_chains))
    snapshot_at = {(n_draws * (k + 1)) // each for k in range(each)}
    last, stop = n_warmup + thin * n_draws, threading.Event()

    def generator(chain: int, step: int) -> np.random.Generator:
        # Keyed by position, so that a draw does not depend on where or when it is made.
        return np.random.default_rng([schedule.seed, chain, step])

    def advance_to(end: int, tick: Callable[[], object]) -> None:
        def advance(chain: _Chain[State]) -> None:
            while chain.steps < end and not stop.is_set():
                chain.steps += 1
                rng = generator(chain.index, chain.steps)
                chain.state = sampler.step(chain.state, rng, chain.steps <= n_warmup)
                drawn, skipped = divmod(chain.steps - n_warmup, thin)
                if drawn > 0 and not skipped:
                    chain.record(sampler.observe(chain.state), drawn in snapshot_at)
                tick()

        run_tasks(advance, chains, n_jobs=n_jobs, on_failure=stop.set)

    chains = run_tasks(
        lambda index: _Chain(index, sampler.start(index, generator(index, 0))),
        range(schedule.n_chains),
        n_jobs=n_jobs,
    )
    with progress_bar(last * len(chains), label) as bar:
        advance_to(n_warmup, bar.update)
        for chain, state in zip(chains, sampler.align([c.state for c in chains]), strict=True):
            chain.state = state
        advance_to(last, bar.update)
    return _pool(chains, n_draws)


def _pool(chains: list[_Chain[State]], n_draws: int) -> Posterior:
    means, sds = {}, {}
    for name in list(chains[0].moments):
        parts = [chain.moments.pop(name) for chain in chains]
        own_means = [first + total / n_draws for first, total, _ in parts]
        means[name] = np.mean(own_means, axis=0)
        within = sum(squares - total**2 / n_draws for _, total, squares in parts)
        between = n_draws * sum((mean - means[name]) ** 2 for mean in own_means)
        sds[name] = np.sqrt(np.maximum(within + between, 0) / (n_draws * len(chains) - 1))
    traces = {name: np.array([chain.traces[name] for chain in chains]) for name in chains[0].traces}
    snapshots = {
        name: np.array([value for chain in chains for value in chain.snapshots.pop(name)])
        for name in list(chains[0].snapshots)
    }
    return Posterior(traces, means, sds, snapshots)
