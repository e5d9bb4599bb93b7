"""Reading and binning the largest inputs."""

import gzip
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

import spatialbayes as sb

from .common import header, row, seconds_and_gigabytes
from .large_data import write_bins

_LINES_AT_A_TIME = 2_000_000


def write_gem(path, n_lines, n_genes=25_000):
    """Write a gzipped GEM file, and return its total count.

    The lines are in no order, which is the hardest case, with 2,500 to a bin of 50.
    """
    rng, total = np.random.default_rng(0), 0
    names, shares = pa.array([f"Gene{k}" for k in range(n_genes)]), rng.lognormal(0, 1.5, n_genes)
    options = csv.WriteOptions(include_header=False, delimiter="\t", quoting_style="none")
    with gzip.open(path, "wb", compresslevel=1) as file:
        file.write(b"#FileFormat=GEMv0.1\n#BinSize=1\ngeneID\tx\ty\tMIDCount\tExonCount\n")
        for start in range(0, n_lines, _LINES_AT_A_TIME):
            n = min(_LINES_AT_A_TIME, n_lines - start)
            genes = names.take(rng.choice(n_genes, n, p=shares / shares.sum()))
            (x, y), counts = rng.integers(n_lines**0.5, size=(2, n)), rng.geometric(0.7, n)
            csv.write_csv(pa.table([genes, x, y, counts, counts], list("abcde")), file, options)
            total += int(counts.sum())
    return total


def _written(write, *arguments):
    """Write in another process, whose memory is not counted."""
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(write, *arguments).result()


def gem():
    """Bin a GEM file of 100 million lines, or of SPATIALBAYES_GEM_LINES."""
    n_lines = int(float(os.environ.get("SPATIALBAYES_GEM_LINES", "1e8")))
    with tempfile.TemporaryDirectory() as folder:
        total, found = _written(write_gem, path := Path(folder, "chip.gem.gz"), n_lines), []
        cost = seconds_and_gigabytes(lambda: found.append(sb.read(path, bin_size=50)))
    (adata,) = found
    header("Simulated lines", "Bins", "Genes", "Non-zeros", "Seconds", "Peak GB", "Counts lost")
    sizes = (f"{n:,}" for n in (n_lines, *adata.shape, adata.X.nnz))
    row(*sizes, *cost, total - int(adata.X.data.sum(dtype=np.float64)))


def bins_from_disk():
    """Pool 500,000 bins by 18,000 genes, 1% non-zero, four by four."""
    with tempfile.TemporaryDirectory() as folder:
        _written(write_bins, path := Path(folder, "bins.h5ad"))
        found = []
        cost = seconds_and_gigabytes(lambda: found.append(sb.pp.bin_counts(path, 4)))
    (adata,) = found
    header("Simulated locations", "Bins", "Non-zeros of the bins", "Seconds", "Peak GB")
    row(*(f"{n:,}" for n in (adata.obs["n_locations"].sum(), adata.n_obs, adata.X.nnz)), *cost)
