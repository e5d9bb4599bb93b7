"""Refuse at once what would take hours. The manual's table of limits describes these."""

from collections.abc import Mapping
from typing import NamedTuple

from .checks import environment_number
from .jobs import execution
from .memory import check_memory
from .messages import warn
from .threads import thread_count

#: Estimates above the first are announced, and above the second refused.
_ANNOUNCED_MINUTES, _MOST_MINUTES = 3, 30


class Limit(NamedTuple):
    """An amount that is never refused for its time, however large the data."""

    usual: int
    #: How a message names an amount, and what it advises.
    phrase: str
    remedy: str


def _argument(name: str, usual: int, advice: str = "") -> dict[str, Limit]:
    return {name: Limit(usual, f"`{name}={{}}`", f"Lower `{name}`{advice}.")}


LIMITS = {
    **_argument("n_neighbors", 100, "; 10 to 30 are usually enough"),
    **_argument("n_domains", 100),
    **_argument("n_clusters", 100),
    **_argument("n_factors", 100),
    **_argument("n_nonspatial", 100),
    **_argument("n_patterns", 100),
    **_argument("n_modules", 100),
    **_argument("n_starts", 100),
    "length_scales": Limit(100, "{:,} length scales", "Give fewer `length_scales`."),
    "steps": Limit(
        20_000, "{:,} steps of the chains", "Lower `n_draws`, `n_warmup`, `n_chains` or `thin`."
    ),
    "genes": Limit(1000, "{:,} genes", "Choose fewer genes."),
    "groups": Limit(500, "{:,} groups", "Name a column of domains or cell types in `groupby`."),
    "values": Limit(10**7, "{:,} values", "Ask for fewer genes or locations."),
    "panels": Limit(200, "{:,} panels", "Show fewer genes at a time."),
    "labels": Limit(200, "{:,} labels", "Name fewer in the plot, and read the rest in its table."),
}


class Cost(NamedTuple):
    """Seconds of one core, as work that threads share and work that they cannot, and bytes."""

    shared: float = 0
    serial: float = 0
    memory: float = 0


def usable_threads(n_jobs: int | None) -> int:
    """Count the threads of this machine, or of the cluster if it has more."""
    client = execution().client
    return max(thread_count(n_jobs), 0 if client is None else sum(client.nthreads().values()))


def check_cost(
    amounts: Mapping[str, int | None],
    cost: Cost,
    data: str = "",
    n_jobs: int | None = None,
    *,
    provisional: bool = False,
) -> None:
    """Refuse unusual amounts if they would take too long on these `data`, or too much memory.

    A `provisional` cost is a lower bound that a later check will replace, and is not announced.
    """
    unusual = [(LIMITS[k], int(n)) for k, n in amounts.items() if n and n > LIMITS[k].usual]
    if not unusual:
        return
    asked = " and ".join(limit.phrase.format(amount) for limit, amount in unusual)
    job = f"A call with {asked}{f' on {data}' * bool(data)}"
    remedy = " ".join(limit.remedy for limit, _ in unusual)
    minutes = (cost.serial + cost.shared / usable_threads(n_jobs)) / 60
    most = environment_number("SPATIALBAYES_MAX_MINUTES")
    if minutes > (most := _MOST_MINUTES if most is None else most):
        memory = f" and {cost.memory / 1e9:,.0f} GB of memory" * (cost.memory > 2e9)
        raise ValueError(
            f"{job} would take about {_duration(minutes)}{memory}, and the limit is "
            f"{_duration(most)}. {remedy} To run it regardless, set the environment variable "
            'SPATIALBAYES_MAX_MINUTES, as with `os.environ["SPATIALBAYES_MAX_MINUTES"] = "inf"`.'
        )
    check_memory(cost.memory, job, remedy)
    if minutes > _ANNOUNCED_MINUTES and not provisional:
        warn(f"{job} will take about {_duration(minutes)}. If that is too long: {remedy}")


def _duration(minutes: float) -> str:
    for unit, length in (("years", 525_600), ("days", 1440), ("hours", 60), ("minutes", 1)):
        if minutes >= 2 * length:
            return f"{float(f'{minutes / length:.2g}'):,.0f} {unit}"
    return f"{60 * minutes:.0f} seconds"
