"""Spatially variable genes: speed, calibration and accuracy."""

from contextlib import redirect_stdout
from functools import partial
from io import StringIO

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse, stats

import spatialbayes as sb

from .common import (
    filtered_bulb,
    header,
    real_tissue,
    row,
    seconds,
    seconds_and_gigabytes,
    shared_path,
)

#: SpatialDE fits gene after gene, so it is timed on this many and scaled up.
SPATIALDE_GENES = 1000


def table(adata, **options):
    sb.tl.spatial_de(adata, **options)
    return adata.uns["spatial_de"]["table"]


def flashs_pvalues(adata):
    from flashs import FlashS

    return FlashS().fit_test(adata.obsm["spatial"], adata.X).pvalues


def moran_pvalues(adata):
    import squidpy as sq

    adata = AnnData(adata.X.astype(np.float32), obsm={"spatial": adata.obsm["spatial"]})
    with redirect_stdout(StringIO()):
        sq.gr.spatial_neighbors(adata, coord_type="generic")
    return sq.gr.spatial_autocorr(adata, copy=True)["pval_norm"].loc[adata.var_names].to_numpy()


def bulb_speed():
    import SpatialDE

    bulb = filtered_bulb()
    sb.pp.stabilize(bulb)
    sample = np.random.default_rng(0).choice(bulb.n_vars, SPATIALDE_GENES, replace=False)
    stabilized = bulb[:, sample].to_df("stabilized")
    for warm_up in (table, flashs_pvalues):
        warm_up(bulb[:, :100].copy())
    ours = seconds(partial(table, bulb), 5)
    header("Bulb, 260 × 14,859", "Seconds", "Ratio")
    row("spatialbayes", ours, 1)
    published = seconds(partial(table, bulb, preset="published"), 5)
    row("spatialbayes, published preset", published, published / ours)
    peer = seconds(partial(flashs_pvalues, bulb))
    row("FlashS", peer, peer / ours)
    peer = seconds(partial(SpatialDE.run, bulb.obsm["spatial"], stabilized))
    peer *= bulb.n_vars / SPATIALDE_GENES
    row(f"SpatialDE, scaled from {SPATIALDE_GENES:,} genes", peer, peer / ours)


def large_speed():
    warm = sb.datasets.simulate_tissue(25_000, 32, mean_count=0.04)
    table(warm), flashs_pvalues(warm)
    header("Cells × 400 genes", "Non-zero", "Seconds", "Peak GB", "FlashS, s", "Ratio")
    for n_cells in (100_000, 1_000_000):
        adata = sb.datasets.simulate_tissue(n_cells, 400, mean_count=0.04)
        ours, memory = np.median([seconds_and_gigabytes(partial(table, adata)) for _ in "abc"], 0)
        peer = seconds(partial(flashs_pvalues, adata))
        row(f"{n_cells:,}", f"{adata.X.nnz / n_cells / 400:.0%}", ours, memory, peer, peer / ours)


def null_tissue(adata, null, rng):
    counts, coords = adata.X, adata.obsm["spatial"]
    if null == "shuffled":
        return AnnData(counts, obsm={"spatial": rng.permutation(coords)})
    means = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    return AnnData(sparse.csr_matrix(rng.poisson(means).astype(np.int32)), obsm={"spatial": coords})


def calibration():
    """Null rates. Peers run with their defaults on raw counts, on 300 genes of one draw."""
    rng = np.random.default_rng(0)
    header(
        "Tissue", "Null", "Tests", "p < 0.05", "p < 0.001", "Rare genes: tests", "p < 0.05",
        "p < 0.001", "FlashS, p < 0.05", "Moran's I, p < 0.05",
    )  # fmt: skip
    for name, draws in (
        ("mob_rep11", 5),
        ("visium_breast_crop", 4),
        ("xenium_breast_crop_17k", 50),
    ):
        adata = real_tissue(name)
        for null in ("shuffled", "depth only"):
            pvalues, rare = [], []
            for _ in range(draws):
                drawn = null_tissue(adata, null, rng)
                # The p-value does not use the fit, so one length scale will do.
                pvalues.append(table(drawn, length_scales=[1e6])["pval"])
                rare.append(drawn.X.getnnz(axis=0) < max(30, 0.02 * drawn.n_obs))
            pvalues, rare = np.concatenate(pvalues), np.concatenate(rare)
            cells = []
            for part in (pvalues[pvalues >= 0], pvalues[rare & (pvalues >= 0)]):
                cells += [f"{len(part):,}", np.mean(part < 0.05), np.mean(part < 0.001)]
            few = drawn[:, rng.choice(np.flatnonzero(drawn.X.getnnz(axis=0) >= 30), 300)].copy()
            few.var_names_make_unique()
            peers = [np.mean(test(few) < 0.05) for test in (flashs_pvalues, moran_pvalues)]
            row(name, null, *cells, *peers)


def accuracy():
    header("Tissue", "Preset", "Genes at q < 0.05", "Of them in the published table")
    row("bulb, filtered", "default", (table(filtered_bulb())["qval"] < 0.05).sum(), "")
    for name, short in (("mob_rep11", "mob"), ("breast_cancer_layer2", "bc")):
        theirs = pd.read_csv(shared_path(f"data/published/spatialde_by_spark_authors_{short}.csv"))
        called = table(real_tissue(name), preset="published").query("qval < 0.05").index
        row(name, "published", len(called), called.isin(theirs.query("qval < 0.05")["g"]).sum())

    header("2,500 points, against exact", "Rank correlation of LLR", "LLR kept: median", "worst 5%")
    tissues = {"simulated": sb.datasets.simulate_tissue(2500, 400, spatial_fraction=0.5)}
    for name in ("xenium_breast_crop_17k", "dlpfc_151510_500genes"):
        adata = real_tissue(name)
        offsets = adata.obsm["spatial"] - adata.obsm["spatial"].mean(axis=0)
        tissues[name] = adata[np.argsort((offsets**2).sum(axis=1))[:2500]].copy()
    for name, adata in tissues.items():
        fast, exact = (table(adata, method=m)["llr"].dropna() for m in ("vecchia", "exact"))
        kept = (fast / exact)[exact > 5]
        row(name, f"{stats.spearmanr(fast, exact)[0]:.4f}", kept.median(), kept.quantile(0.05))
