"""The gene test against SONIC, on the tissues of the other peers' studies."""

from functools import partial
from itertools import product

import numpy as np

import spatialbayes as sb

from . import gene_peers as peers
from . import power
from .common import filtered_bulb, header, real_tissue, row, seconds
from .spatial_de import PEER_GENES, null_tissue, table

#: Each way to run it: its kernel, and whether it gets log-normalised counts.
WAYS = {
    "SONIC: Matérn, raw counts": ("matern", False),
    "Matérn, normalised": ("matern", True),
    "CAR, normalised": ("car", True),
}


def _scores(kernel, normalize, adata, genes=slice(None)):
    values = (peers.log_normalized(adata) if normalize else adata)[:, genes].copy()
    return peers.sonic(values, kernel)[["Z_score", "P_value"]].to_numpy().T


METHODS = {"`spatial_de`": power.METHODS["`spatial_de`"]}
METHODS |= {name: partial(_scores, *way) for name, way in WAYS.items()}


def speed():
    kernels, warm = ("matern", "car"), sb.datasets.simulate_tissue(25_000, 32, mean_count=0.04)
    table(warm), [peers.sonic(warm, kernel) for kernel in kernels]
    tissues = {"mob_rep11": filtered_bulb()}
    tissues |= {
        name: real_tissue(name) for name in ("visium_breast_crop", "xenium_breast_crop_17k")
    }
    tissues["Simulated, 5% non-zero"] = sb.datasets.simulate_tissue(100_000, 400, mean_count=0.04)
    header("Seconds on", "Locations", "Genes", "`spatial_de`", "SONIC: Matérn", "CAR")
    for name, adata in tissues.items():
        # The median leaves out the start of its worker processes, which a long run does not feel.
        repeats = 3 if adata.n_obs < 50_000 else 1
        theirs = (seconds(partial(peers.sonic, adata, kernel), repeats) for kernel in kernels)
        row(name, *adata.shape, seconds(partial(table, adata), 3), *theirs, digits=1)


def calibration():
    """Null rates on one draw, among genes that are detected at three locations."""
    rng, names = (
        np.random.default_rng(0),
        ("mob_rep11", "visium_breast_crop", "xenium_breast_crop_17k"),
    )
    header("p < 0.05 (p < 0.001)", "Null", "Genes", *METHODS)
    for name, null in product(names, ("shuffled", "total counts only")):
        drawn = null_tissue(real_tissue(name), null, rng)
        drawn = drawn[np.ravel(drawn.X.sum(axis=1)) > 0].copy()
        ours = table(drawn, length_scales=[1e6])["pval"].to_numpy()
        genes = np.sort(rng.permutation(np.flatnonzero(ours >= 0))[: 2 * PEER_GENES])
        pvalues = ours[genes], *(_scores(*way, drawn, genes)[1] for way in WAYS.values())
        rates = (f"{np.mean(p < 0.05):.3f} ({np.mean(p < 0.001):.3f})" for p in pvalues)
        row(name, null.capitalize(), len(genes), *rates)


def planted():
    power.planted(METHODS)


def ranking():
    power.ranking(METHODS)
