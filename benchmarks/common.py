"""What the studies share: data, timing and memory, and the functions that report."""

import os
import threading
import time
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path

import anndata
import numpy as np
import psutil

from .tables import header, note, ran_peers, row, shown, span, with_error  # noqa: F401


def shared_path(name):
    folder = os.environ.get("SPATIALBAYES_SHARED")
    if not folder:
        raise SystemExit("Set SPATIALBAYES_SHARED to the folder of real data; see data/README.md.")
    return Path(folder) / name


def real_tissue(name):
    return anndata.read_h5ad(shared_path(f"data/{name}.h5ad"))


def mean_and_error(values, digits=2):
    """Return the mean of independent values, with its standard error."""
    return with_error(np.mean(values), np.std(values, ddof=1) / len(values) ** 0.5, digits)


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
