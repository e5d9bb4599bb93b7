"""What the benchmarks share: data, timing, memory and tables."""

import os
import platform
import threading
import time
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path

import anndata
import numpy as np
import psutil


def shared_path(name):
    folder = os.environ.get("SPATIALBAYES_SHARED")
    if not folder:
        raise SystemExit("Set SPATIALBAYES_SHARED to the folder of real data; see data/README.md.")
    return Path(folder) / name


def real_tissue(name):
    return anndata.read_h5ad(shared_path(f"data/{name}.h5ad"))


def filtered_bulb():
    """Return the olfactory bulb with the SpatialDE paper's filters: 260 × 14,859."""
    adata = real_tissue("mob_rep11")
    adata = adata[:, np.ravel(adata.X.sum(axis=0)) >= 3]
    return adata[np.ravel(adata.X.sum(axis=1)) > 10].copy()


def seconds(function, repeats=1):
    """Return the median wall time of a call, whose chatter is discarded."""
    times = []
    for _ in range(repeats):
        with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
            start = time.perf_counter()
            function()
            times.append(time.perf_counter() - start)
    return float(np.median(times))


def seconds_and_gigabytes(function):
    """Return the wall time, and the whole process's peak resident memory meanwhile."""
    process, done, samples = psutil.Process(), threading.Event(), []

    def watch():
        while not done.wait(0.02):
            samples.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        elapsed = seconds(function)
    finally:
        done.set()
        watcher.join()
    return elapsed, max([*samples, process.memory_info().rss]) / 1e9


def machine():
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return f"{cores} cores, {platform.machine()}, Python {platform.python_version()}"


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def row(*cells):
    """Print one line of a Markdown table."""
    shown = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(shown) + " |", flush=True)
