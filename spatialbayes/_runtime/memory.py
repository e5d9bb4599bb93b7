"""What fits: in memory, and on the scratch disk."""

import os
import tempfile
from pathlib import Path

import psutil

from . import cgroups
from .checks import environment_number


def available_bytes() -> float:
    """Return the memory that new work may take; SPATIALBAYES_MEMORY_GB overrides the guess.

    Swap does not count: work that sweeps over its arrays would crawl there.
    """
    if (given := environment_number("SPATIALBAYES_MEMORY_GB")) is not None:
        return 1e9 * given
    process = psutil.Process()
    used = process.memory_info()
    free = min(psutil.virtual_memory().available, cgroups.free_memory(used.rss))
    if hasattr(process, "rlimit"):  # `ulimit -v`, which Grid Engine and PBS use
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        free = min(free, limit - used.vms) if limit > 0 else free
    return max(free, 0)


def check_memory(needed: float, job: str, remedy: str) -> None:
    """Refuse a job that cannot fit."""
    if needed > (free := available_bytes()):
        raise MemoryError(
            f"{job} needs about {needed / 1e9:,.3g} GB of memory, but {free / 1e9:,.3g} GB are "
            f"free. {remedy} If more can be had, say how much in the environment variable "
            "SPATIALBAYES_MEMORY_GB."
        )


def scratch_folder() -> Path:
    """Return where large temporary files go."""
    return Path(os.environ.get("SPATIALBAYES_SCRATCH") or tempfile.gettempdir()).expanduser()


def scratch_error(error: OSError, job: str) -> OSError:
    """Explain a failure to write there."""
    return OSError(
        error.errno,
        f"{job} could not be written to {scratch_folder()} ({error.strerror}). Free some space, or "
        "name another folder in the environment variable SPATIALBAYES_SCRATCH.",
    )
