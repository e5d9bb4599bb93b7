"""The whole command, each time in a process of its own, and the usual route beside it."""

import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import spatialbayes as sb

from .common import header, real_tissue, row, seconds
from .domains import _tiled

ROOT = Path(__file__).parent.parent


def _command(*arguments, **environment):
    """Return the seconds and the peak gigabytes of ``spatialbayes run``."""
    with tempfile.TemporaryDirectory() as output:
        command = [sys.executable, "-m", "spatialbayes", "run", *map(str, arguments), "-o", output]
        start, peak = time.perf_counter(), 0
        process = psutil.Popen(
            command, cwd=ROOT, env=os.environ | environment, stdout=subprocess.DEVNULL
        )
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.05)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        return time.perf_counter() - start, peak / 1e9


def _usual_route(adata):
    """Follow scanpy's tutorial on clustering and squidpy's on Moran's I."""
    import scanpy as sc
    import squidpy as sq

    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    if adata.n_vars > 2000:
        sc.pp.highly_variable_genes(adata, n_top_genes=2000)
    sc.pp.pca(adata)
    sc.pp.neighbors(adata)
    sc.tl.leiden(adata, flavor="igraph", n_iterations=2)
    sq.gr.spatial_neighbors(adata, coord_type="generic")  # Delaunay's graph takes far longer
    sq.gr.spatial_autocorr(adata, mode="moran", genes=adata.var_names)


def _genes_and_domains(adata):
    sb.tl.spatial_de(adata)
    sb.tl.spatial_domains(adata)


def _as_script(path):
    code = "import sys, scanpy; from benchmarks.command import _usual_route as route; "
    command = [sys.executable, "-c", code + "route(scanpy.read_h5ad(sys.argv[1]))", path]
    return seconds(lambda: subprocess.run(command, cwd=ROOT, check=True, capture_output=True))


def slides():
    """Each route runs once before it is timed, and then gives the median of three runs."""
    warnings.simplefilter("ignore")
    header(
        "Mirrored crop", "Locations", "Genes", "The command, s", "Peak GB", "Genes and domains, s",
        "The usual route, s", "as a script", "The command over the route", "over the script",
    )  # fmt: skip
    for name in "visium_breast_crop", "xenium_breast_crop_17k":
        adata, times = _tiled(real_tissue(name), (2, 3)), []
        for route in _genes_and_domains, _usual_route:
            seconds(call := lambda: route(adata.copy()))  # noqa: B023
            times.append(seconds(call, 3))
        with tempfile.TemporaryDirectory() as folder:
            adata.write_h5ad(path := Path(folder, "tissue.h5ad"))
            elapsed, gigabytes = np.median([_command(path) for _ in range(4)][1:], axis=0)
            times.append(_as_script(path))
        row(name, *adata.shape, elapsed, gigabytes, *times, *(elapsed / np.array(times[1:])))


def first_run():
    line = re.search(r"bin/spatialbayes run (.*)", (ROOT / "README.md").read_text("utf-8"))[1]
    arguments = shlex.split(re.sub(r" -o \S+", "", line))
    header("The first run, s", "Any later one, s")
    with tempfile.TemporaryDirectory() as kernels:
        row(*(_command(*arguments, NUMBA_CACHE_DIR=kernels)[0] for _ in range(2)), digits=0)
