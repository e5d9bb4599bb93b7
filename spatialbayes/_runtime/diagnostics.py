"""Whether a sampler has converged."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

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


def convergence(trace: np.ndarray) -> Convergence:
    """Diagnose draws of shape (chains, draws, ...). An entry that never moves counts as settled."""
    from arviz_stats.base import array_stats

    n_chains, n_draws = trace.shape[:2]
    flat = trace.reshape(n_chains, n_draws, -1).astype(np.float64)
    moving = np.ptp(flat, axis=(0, 1)) > 0
    rhat, ess = np.ones(len(moving)), np.full(len(moving), float(n_chains * n_draws))
    if moving.any():
        flat = flat[:, :, moving]
        # ArviZ wants two chains; the halves of a single one serve.
        chains = flat if n_chains > 1 else flat[:, n_draws % 2 :].reshape(2, n_draws // 2, -1)
        with np.errstate(divide="ignore", invalid="ignore"):
            rhat[moving] = array_stats.rhat(chains, chain_axis=0, draw_axis=1)
            ess[moving] = array_stats.ess(flat, chain_axis=0, draw_axis=1)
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
