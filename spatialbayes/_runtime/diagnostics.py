"""Whether a sampler has converged."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .messages import warn

#: Convergence is poor if more than a twentieth of any quantity's entries pass these limits.
RHAT_LIMIT, ESS_LIMIT = 1.1, 30


class Convergence(NamedTuple):
    """Rank-normalised split R-hat and bulk effective sample size, shaped like one draw."""

    rhat: np.ndarray
    ess: np.ndarray

    @property
    def is_poor(self) -> bool:
        """Whether the estimates should not be trusted yet."""
        return bool(np.mean((self.rhat > RHAT_LIMIT) | (self.ess < ESS_LIMIT)) > 0.05)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Replace each entry's draws, the last two axes, by the normal quantiles of their ranks."""
    rows = draws.reshape(len(draws), -1)
    size, scores = rows.shape[1], np.empty(rows.shape)
    table = ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    for row, order, own in zip(rows, np.argsort(rows, axis=1), scores, strict=True):
        ends = np.flatnonzero(np.diff(row[order], prepend=np.nan, append=np.nan))  # of ties
        own[order] = np.repeat(table[ends[:-1] + ends[1:] - 1], np.diff(ends))
    return scores.reshape(draws.shape)


def convergence(trace: np.ndarray) -> Convergence:
    """Diagnose draws of shape (chains, draws, ...). An entry that never moves counts as settled."""
    from arviz_stats.base import array_stats

    n_chains, n_draws = trace.shape[:2]
    flat = trace.reshape(n_chains, n_draws, -1).astype(np.float64)
    moving = np.ptp(flat, axis=(0, 1)) > 0
    rhat, ess = np.ones(len(moving)), np.full(len(moving), float(n_chains * n_draws))
    if moving.any():
        # ArviZ would rank each entry three times, and slowly. These are its steps on split chains.
        half, values = n_draws // 2, flat.transpose(2, 0, 1)[moving]
        halves = np.concatenate([values[..., :half], values[..., -half:]], axis=1)
        folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
        bulk, tails = _normal_scores(halves), _normal_scores(folded)
        with np.errstate(divide="ignore", invalid="ignore"):
            found = [array_stats.rhat(scores, method="identity") for scores in (bulk, tails)]
            rhat[moving], ess[moving] = np.fmax(*found), array_stats.ess(bulk, method="identity")
    return Convergence(rhat.reshape(trace.shape[2:]), ess.reshape(trace.shape[2:]))


def diagnose(
    traces: Mapping[str, np.ndarray], remedy: str, nuisance: Collection[str] = ()
) -> dict[str, Convergence]:
    """Diagnose each trace, and warn with the remedy if any but a `nuisance` is poor."""
    found = {name: convergence(trace) for name, trace in traces.items() if trace.size}
    poor = {name: part for name, part in found.items() if part.is_poor and name not in nuisance}
    if poor:
        rhat = max(np.nan_to_num(part.rhat, nan=1).max() for part in poor.values())
        ess = min(part.ess.min() for part in poor.values())
        warn(
            f"The chains have not converged for {', '.join(poor)} (R-hat up to {rhat:.2f}, "
            f"effective sample size down to {ess:.0f}). {remedy}"
        )
    return found
