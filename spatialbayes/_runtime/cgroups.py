"""The limits that a container or a batch system sets through Linux's control groups, v1 or v2."""

import re
from contextlib import suppress
from functools import cache
from math import inf
from pathlib import Path, PurePosixPath

PROC = Path("/proc/self")
#: The files of a group's limits and usage, and the entries of `memory.stat` that can be reclaimed.
#: Above `memory.high` a process is not killed, but nearly stopped.
_MEMORY = (
    (
        ("memory.max", "memory.high"),
        "memory.current",
        ("active_file", "inactive_file", "slab_reclaimable"),
    ),
    (
        ("memory.limit_in_bytes",),
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
)


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text("utf-8", "surrogateescape").splitlines()
    except OSError:  # another system, or a controller that is off
        return []


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)


@cache
def _groups(proc: Path, controller: str) -> list[Path]:
    """Return the folders of the process's group and its ancestors, all of whose limits hold."""
    memberships = {}
    for line in _lines(proc / "cgroup"):
        _, names, path = line.split(":", 2)
        if not names or controller in names.split(","):
            memberships["cgroup" if names else "cgroup2"] = PurePosixPath(path)
    folders = []
    for line in _lines(proc / "mountinfo"):
        mount, _, system = line.partition(" - ")
        kind, options = system.split(" ")[0], system.split(" ")[-1].split(",")
        if kind in memberships and (kind == "cgroup2" or controller in options):
            root, folder = map(_unescaped, mount.split(" ")[3:5])
            # A container mounts only its own part of the tree, and may not know that part's name.
            inside = memberships[kind].is_relative_to(root) and ".." not in memberships[kind].parts
            below = memberships[kind].relative_to(root) if inside else PurePosixPath()
            folders += [Path(folder, part) for part in (below, *below.parents)]
    return folders


def _numbers(*paths: Path) -> list[int]:
    """Read whole numbers. A word such as "max" gives none at all."""
    try:
        return [int(word) for path in paths for line in _lines(path) for word in line.split()]
    except ValueError:
        return []


def free_memory(own_usage: int) -> float:
    """Return the bytes left under the tightest limit. `own_usage` stands in for a hidden usage."""
    free = inf
    for group in _groups(PROC, "memory"):
        for limit_files, usage_file, caches in _MEMORY:
            if limits := [limit for name in limit_files for limit in _numbers(group / name)]:
                entries = map(str.split, _lines(group / "memory.stat"))
                cached = sum(int(entry[1]) for entry in entries if entry[0] in caches)
                usage = _numbers(group / usage_file)
                free = min(free, min(limits) - (max(usage[0] - cached, 0) if usage else own_usage))
    return free


def cpu_quota() -> float:
    """Return how many cores' worth of time the tightest quota allows."""
    return _cpu_quota(PROC)


@cache
def _cpu_quota(proc: Path) -> float:
    cores = inf
    for group in _groups(proc, "cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(ValueError):
                quota, period = _numbers(*(group / name for name in names))
                cores = min(cores, quota / period) if quota > 0 else cores
    return cores
