"""What fits: in memory, and on the scratch disk."""

import os
import tempfile
from pathlib import Path

import psutil


def available_bytes() -> float:
    """Return the memory that new work may take; SPATIALBAYES_MEMORY_GB overrides the guess."""
    if given := os.environ.get("SPATIALBAYES_MEMORY_GB"):
        try:
            return 1e9 * float(given)
        except ValueError:
            raise ValueError(f"SPATIALBAYES_MEMORY_GB must be a number, not {given!r}.") from None
    free = psutil.virtual_memory().available + psutil.swap_memory().free
    for name in ("memory.max", "memory/memory.limit_in_bytes"):  # a container's own limit
        try:
            limit = int(Path("/sys/fs/cgroup", name).read_text())
        except (OSError, ValueError):
            continue
        free = min(free, limit - psutil.Process().memory_info().rss)
    return free


def check_memory(needed: float, job: str, remedy: str) -> None:
    """Refuse a job that cannot fit."""
    if needed > (free := available_bytes()):
        raise MemoryError(
            f"{job} needs about {needed / 1e9:,.3g} GB of memory, but {free / 1e9:,.3g} GB are "
            f"free. {remedy}"
        )


def scratch_folder() -> Path:
    """Return where large temporary files go."""
    return Path(os.environ.get("SPATIALBAYES_SCRATCH") or tempfile.gettempdir())


def scratch_error(error: OSError, job: str) -> OSError:
    """Explain a failure to write there."""
    return OSError(
        error.errno,
        f"{job} could not be written to {scratch_folder()} ({error.strerror}). Free some space, or "
        "name another folder in the environment variable SPATIALBAYES_SCRATCH.",
    )
