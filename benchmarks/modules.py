"""Accuracy and speed of gene modules, pattern classes and expression patterns."""

import warnings
from functools import partial
from itertools import product

import numpy as np
from anndata import AnnData
from scipy import sparse, stats
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score, rand_score
from sklearn.mixture import GaussianMixture

import spatialbayes as sb
from spatialbayes._runtime.threads import run_tasks, single_threaded_blas
from spatialbayes.datasets._fields import smooth_field
from spatialbayes.models import gene_modules
from spatialbayes.models.gene_modules import fit

from .common import header, real_tissue, row, seconds, seconds_and_gigabytes, span

simulate = sb.datasets.simulate_gene_modules
#: Data sets for a setting. Modules whose values differ are easy to tell apart, and need fewer.
REPLICATES = {"Equal": 5, "Unequal": 2}
EXPERIMENTS = {"variances": (1, 2, 3), "scales": (0.1, 1, 3), "nuggets": (0, 1, 3)}


def oracle(adata):
    """Classify each gene with the true covariances and shares."""
    scores = []
    for true in adata.uns["true_modules"].itertuples():
        kernel = sb.vecchia.Kernel(true.name, true.length_scale)(adata.obsm["spatial"])
        root = np.linalg.cholesky(
            true.variance * kernel + (true.nugget + 1e-9) * np.eye(len(kernel))
        )
        share = np.mean(adata.var["true_module"] == true.Index)
        squares = np.sum(np.linalg.solve(root, adata.X) ** 2, axis=0)
        scores.append(np.log(share) - np.log(root.diagonal()).sum() - squares / 2)
    return np.argmax(scores, axis=0)


def rand_indices(adata):
    labels = [
        sb.tl.gene_modules(adata, 2, preset=preset, copy=True).var["gene_modules"]
        for preset in ("default", "published")
    ]
    peers = (
        KMeans(2, n_init=10, random_state=0),
        GaussianMixture(2, covariance_type="diag", random_state=0),
    )
    labels += [oracle(adata), *(peer.fit_predict(adata.X.T) for peer in peers)]
    return [rand_score(adata.var["true_module"], estimate) for estimate in labels]


def experiments():
    """Each cell is the range, over the row's settings, of the mean Rand index."""
    warnings.simplefilter("ignore", sb.SpatialBayesWarning)  # an emptied module shows in its score
    header("The modules have", "Settings", "Default", "Published", "Oracle", "k-means", "Mixture")
    for name, levels in EXPERIMENTS.items():
        settings, by_label = product(product(levels, levels), [(100, 100), (150, 50)]), {}
        for index, (values, sizes) in enumerate(settings):
            kind = "Equal" if values[0] == values[1] else "Unequal"
            seeds = [np.random.default_rng([len(name), index, k]) for k in range(REPLICATES[kind])]
            tissues = [simulate(sizes, **{name: values}, rng=seed) for seed in seeds]
            label = f"{kind} {name}" + f" of {values[0]}" * (kind == "Equal")
            means = np.mean(run_tasks(rand_indices, tissues, n_jobs=None), axis=0)
            by_label.setdefault(label, []).append(means)
        for label, indices in sorted(by_label.items()):
            row(label, len(indices), *(span(column, 2) for column in np.transpose(indices)))


def counts():
    """Modules of 20 to 60 genes, with covariances drawn from the paper's values."""
    header("True modules", "Data sets", "Share with the right number", "Adjusted Rand index")
    for count in range(1, 6):
        runs = []
        for rng in np.random.default_rng(count).spawn(8):
            scales = np.empty(count)
            for shape in (scales[::2], scales[1::2]):
                shape[:] = rng.choice([0.3, 1, 3], len(shape), replace=False)
            variances, nuggets = rng.choice([1, 2, 3], count), rng.choice([0, 1], count)
            sizes = rng.integers(20, 61, count)
            adata = simulate(sizes, variances=variances, scales=scales, nuggets=nuggets, rng=rng)
            sb.tl.gene_modules(adata)
            labels = adata.var["gene_modules"]
            runs.append(
                [labels.nunique() == count, adjusted_rand_score(adata.var["true_module"], labels)]
            )
        row(count, len(runs), *np.mean(runs, axis=0))


@single_threaded_blas()
def iteration_seconds(adata, count, preset):
    """Time the first ten iterations from random labels, when most genes move, on one thread."""
    kept, original = [], gene_modules.fit_modules
    gene_modules.fit_modules = lambda genes, *a, **k: kept.append(genes) or original(genes, *a, **k)
    try:
        sb.tl.gene_modules(adata, count, preset=preset, n_starts=1, max_iter=1)
    finally:
        gene_modules.fit_modules = original
    genes, rng = kept[0], np.random.default_rng(0)
    modules = fit.maximize(genes, rng.permutation(genes.count) % count, None)

    def iterate():
        modules[:] = fit.maximize(genes, fit.sweep(genes, modules, rng), modules)

    times = [seconds(iterate) for _ in range(10)]
    return np.mean(times), max(times)


def speed():
    header("Genes × spots", "Preset", "Seconds an iteration: mean", "slowest")
    cortex = real_tissue("dlpfc_151510_500genes")[:4300].copy()
    for (adata, count), preset in product([(simulate(), 2), (cortex, 3)], ["default", "published"]):
        shape = f"{adata.n_vars} × {adata.n_obs:,}, {count} modules"
        row(shape, preset.capitalize(), *iteration_seconds(adata, count, preset), digits=3)


def tissue():
    """The default calls, after the gene test."""
    tools = sb.tl.classify_patterns, sb.tl.expression_patterns, sb.tl.gene_modules
    warm = sb.datasets.simulate_tissue(2500, 60)
    for tool in (sb.tl.spatial_de, *tools):
        tool(warm)
    header("Seconds on", *(f"`{tool.__name__}`" for tool in tools))
    for name in ("visium_breast_crop", "xenium_breast_crop_17k"):
        adata = real_tissue(name)
        sb.tl.spatial_de(adata)
        row(name, *(seconds(partial(tool, adata)) for tool in tools), digits=1)


def large_patterns():
    rng, n = np.random.default_rng(0), 100_000
    coords, labels = rng.random((n, 2)), np.arange(500) % 8
    fields = [smooth_field(coords, 0.03, rng) for _ in range(8)]
    rates = (0.1 * np.exp(rng.uniform(0.4, 1) * fields[k]) for k in labels)
    matrix = sparse.vstack([sparse.csr_array(rng.poisson(r)[None].astype("f4")) for r in rates])
    adata = AnnData(sparse.csr_matrix(matrix.T), obsm={"spatial": coords})
    sb.tl.expression_patterns(adata[:2000, :32].copy())
    header("Simulated cells × genes", "Seconds", "Peak GB", "Patterns, of 8", "Adjusted Rand index")
    cost = seconds_and_gigabytes(lambda: sb.tl.expression_patterns(adata))
    patterns = adata.var["expression_patterns"]
    row("100,000 × 500", *cost, patterns.nunique(), adjusted_rand_score(labels, patterns.cat.codes))


def classes():
    header(
        "Locations", "Dimensions", "Spatial share of the variance", "General", "Linear", "Periodic"
    )
    rng, names = np.random.default_rng(0), ["general", "linear", "periodic"]
    for (n, d), share in product([(200, 1), (500, 2), (1000, 3), (100_000, 2)], [0.6, 0.1]):
        coords, shortest = rng.random((n, d)), {200: 0.03, 500: 0.15, 1000: 0.3}.get(n, 0.02)
        along = coords @ stats.uniform_direction(max(d, 2)).rvs(40, rng).T[:d]
        along *= np.sqrt(1 / 12) / along.std(axis=0)
        periods = np.geomspace(shortest, 0.45, 40)
        general = [smooth_field(coords, period / 3, rng) for period in periods]
        signal = np.c_[
            np.transpose(general), along, np.sin(2 * np.pi * along / periods + periods * 99)
        ]
        noise = np.sqrt(1 / share - 1) * rng.standard_normal(signal.shape)
        adata = AnnData(signal / signal.std(axis=0) + noise, obsm={"spatial": coords})
        sb.tl.classify_patterns(adata, genes=adata.var_names)
        right = adata.uns["spatial_de"]["table"]["pattern"] == np.repeat(names, 40)
        row(n, d, f"{share:.0%}", *right.to_numpy().reshape(3, -1).mean(axis=1), digits=2)
