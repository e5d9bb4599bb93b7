"""What the process may use, on mock trees of control groups."""

import os
from types import SimpleNamespace

import psutil
import pytest

from spatialbayes._runtime import cgroups
from spatialbayes._runtime.memory import available_bytes, check_memory
from spatialbayes._runtime.threads import thread_count

GB = 10**9
V2, V1_MEMORY, V1_CPU = (
    "cgroup2 cgroup2 rw",
    "cgroup cgroup rw,memory",
    "cgroup cgroup rw,cpu,cpuacct",
)
UNLIMITED = 9223372036854771712
MACHINES = {
    "SLURM, v2": (
        "0::/slurm/job_7/step_0/task_0",
        [("/", "v2", V2)],
        {
            "v2/slurm/job_7/step_0/task_0/memory.max": "max",
            "v2/slurm/job_7/step_0/task_0/cpu.max": "max 100000",
            "v2/slurm/job_7/memory.max": 16 * GB,
            "v2/slurm/job_7/memory.high": "max",
            "v2/slurm/job_7/memory.current": 15 * GB,
            "v2/slurm/job_7/memory.stat": f"file {11 * GB}\nshmem {GB}\n"
            f"active_file {4 * GB}\ninactive_file {6 * GB}",
            "v2/slurm/job_8/memory.max": GB,
        },
        (11, 64),
    ),
    "SLURM, v1 beside an empty v2": (
        "5:cpuset:/other\n4:memory:/slurm/job_7/step_0\n3:cpu,cpuacct:/\n0::/",
        [("/", "memory", V1_MEMORY), ("/", "cpu", V1_CPU), ("/", "v2", V2)],
        {
            "memory/slurm/job_7/step_0/memory.limit_in_bytes": UNLIMITED,
            "memory/slurm/job_7/step_0/memory.usage_in_bytes": GB,
            "memory/slurm/job_7/memory.limit_in_bytes": 8 * GB,
            "memory/slurm/job_7/memory.usage_in_bytes": 5 * GB,
            "memory/slurm/job_7/memory.stat": f"inactive_file 0\ntotal_inactive_file {2 * GB}",
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 100000,
        },
        (5, 64),
    ),
    "Docker, v1, which mounts only its own group": (
        "4:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc",
        [("/docker/abc", "memory", V1_MEMORY), ("/docker/abc", r"c\040pu", V1_CPU)],
        {
            "memory/memory.limit_in_bytes": 4 * GB,
            "memory/memory.usage_in_bytes": GB,
            "c pu/cpu.cfs_quota_us": 250000,
            "c pu/cpu.cfs_period_us": 100000,
        },
        (3, 3),
    ),
    "a namespace, v2, with half a core and a hidden usage": (
        "0::/",
        [("/", "v2", V2)],
        {"v2/memory.max": 9 * GB, "v2/memory.high": 6 * GB, "v2/cpu.max": "50000 100000"},
        (4, 1),
    ),
    "an ancestor that others have filled": (
        "0::/pods/mine",
        [("/", "v2", V2)],
        {
            "v2/pods/mine/memory.max": 32 * GB,
            "v2/pods/mine/memory.current": GB,
            "v2/pods/mine/cpu.max": "800000 100000",
            "v2/pods/memory.max": 64 * GB,
            "v2/pods/memory.current": 65 * GB,
            "v2/pods/cpu.max": "400000 100000",
        },
        (0, 4),
    ),
    "Windows or macOS": (None, [], {}, (500, 64)),
}


@pytest.fixture
def process(monkeypatch, tmp_path):
    """A process of 2 GB on a host with 500 GB and 64 cores, whose swap cannot be read."""

    def no_counters():
        raise RuntimeError("PdhAddEnglishCounterW failed")

    process = SimpleNamespace(memory_info=lambda: SimpleNamespace(rss=2 * GB, vms=3 * GB))
    monkeypatch.delenv("SPATIALBAYES_MEMORY_GB", raising=False)
    monkeypatch.setattr(cgroups, "PROC", tmp_path)
    monkeypatch.setattr(psutil, "Process", lambda: process)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=500 * GB))
    monkeypatch.setattr(psutil, "swap_memory", no_counters)
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    return process


@pytest.mark.parametrize("machine", MACHINES)
def test_the_tightest_limits_hold(process, tmp_path, machine):
    groups, mounts, files, (gigabytes, cores) = MACHINES[machine]
    base = tmp_path.as_posix().replace(" ", r"\040")
    lines = [f"36 27 0:32 {root} {base}/{at} rw shared:9 - {kind}" for root, at, kind in mounts]
    proc = {"cgroup": groups, "mountinfo": "\n".join(lines)} if groups else {}
    for name, text in (files | proc).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n", "utf-8")
    assert available_bytes() == gigabytes * GB
    assert [thread_count(n_jobs) for n_jobs in (None, 2, 999)] == [cores, min(2, cores), cores]


@pytest.mark.parametrize(("limit", "free"), [(-1, 500 * GB), (8 * GB, 5 * GB)])
def test_a_limit_on_the_address_space(process, monkeypatch, limit, free):
    monkeypatch.setattr(psutil, "RLIMIT_AS", 9, raising=False)
    process.rlimit = lambda _: (limit, limit)
    assert available_bytes() == free


def test_the_guess_can_be_overridden(process, monkeypatch):
    with pytest.raises(MemoryError, match=r"600 GB.*500 GB are free\. Bin\..*_MEMORY_GB"):
        check_memory(600 * GB, "It", "Bin.")
    monkeypatch.setenv("SPATIALBAYES_MEMORY_GB", "700")
    assert available_bytes() == 700 * GB
    for text in ("8GB", "nan", "-1"):
        monkeypatch.setenv("SPATIALBAYES_MEMORY_GB", text)
        with pytest.raises(ValueError, match="SPATIALBAYES_MEMORY_GB must be a number"):
            available_bytes()
