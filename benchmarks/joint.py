"""The joint covariance: speed, the paper's tables, false edges, and the four mice."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.spatial import KDTree
from sklearn.covariance import GraphicalLassoCV

import spatialbayes as sb
from spatialbayes import vecchia
from spatialbayes.datasets._fields import smooth_field

from .common import header, real_tissue, row, seconds, seconds_and_gigabytes, shared_path

warnings.simplefilter("ignore")
simulate = sb.datasets.simulate_joint_covariance

#: Sections, range, genes, cells, structure; and the published errors of Σ and Λ.
PUBLISHED = {
    (1, 1, 20, 100, "ar"): (0.65, 0.241),
    (1, 1, 20, 200, "equi"): (0.613, 0.156),
    (1, 1, 20, 500, "banded"): (0.65, 0.111),
    (1, 1, 30, 100, "banded"): (0.636, 0.119),
    (1, 1, 30, 200, "ar"): (0.596, 0.081),
    (1, 2, 20, 100, "equi"): (0.53, 0.263),
    (1, 2, 20, 200, "banded"): (0.514, 0.174),
    (1, 2, 30, 200, "equi"): (0.467, 0.097),
    (3, 1, 20, 100, "ar"): (0.332, 0.134),
    (3, 1, 20, 200, "banded"): (0.34, 0.092),
    (3, 1, 30, 100, "equi"): (0.32, 0.068),
    (3, 1, 30, 200, "ar"): (0.341, 0.047),
}


def four_mice():
    """Return the paper's own normalised input."""
    table = pd.read_csv(
        shared_path("data/published/chakrabarti_4mice_17genes_model_input.csv"), index_col=0
    )
    genes = table.drop(columns=["k", "x", "y", "sample"])
    return AnnData(genes, obs=table[["sample"]], obsm={"spatial": table[["x", "y"]].to_numpy()})


def speed():
    adata, run = simulate(500, 20), partial(sb.tl.joint_covariance, n_chains=1, n_warmup=0)
    run(adata, n_draws=10)
    header("Job", "Seconds", "Peak GB")
    short, long = (seconds(partial(run, adata, n_draws=count)) for count in (200, 3200))
    row("1,000 iterations, 500 simulated cells × 20 genes", (long - short) / 3, "")
    mice = partial(run, four_mice(), preset="published", library_key="sample", n_warmup=2500)
    row(
        "Four mice, 17 genes, 5,000 iterations", *seconds_and_gigabytes(partial(mice, n_draws=2500))
    )
    for n_cells in (10_000, 100_000):
        job = partial(
            sb.tl.joint_covariance, simulate(n_cells, 50, structure="network", smoothness=0.5)
        )
        row(f"Default, {n_cells:,} simulated cells × 50 genes", *seconds_and_gigabytes(job))


def _error(estimate, truth):
    scales = np.diagonal(estimate) ** -0.5
    return np.linalg.norm(estimate * np.outer(scales, scales) - truth) / np.linalg.norm(truth)


def _one_replicate(setting, seed):
    n_sections, spatial_range, n_genes, n_cells, structure = setting
    adata = simulate(
        n_cells, n_genes, n_sections, structure=structure, spatial_range=spatial_range, rng=seed
    )
    # The simulated mean is known to be zero, and the paper's Σ includes the level of the field.
    sb.tl.joint_covariance(
        adata, preset="published", library_key="section", genes=adata.var_names, center=False,
        n_warmup=100, n_draws=100, n_jobs=1,
    )  # fmt: skip
    factor, kernel, errors = adata.obsp["joint_covariance_factor"], adata.uns["true_kernel"], []
    for rows in np.arange(adata.n_obs).reshape(n_sections, -1):
        coords, root = adata.obsm["spatial"][rows], factor[rows][:, rows].toarray()
        graph = vecchia.neighbor_graph(coords, 10)
        values = adata.X[rows] / adata.X[rows].std()
        baseline = vecchia.conjugate_posterior(values, graph, n_neighbors=10).mean_factor()
        both = np.linalg.inv(root.T @ root), baseline.multiply(np.eye(n_cells))
        errors.append([_error(estimate, vecchia.Kernel(**kernel)(coords)) for estimate in both])
    genes = adata.varp["joint_covariance_correlation"], np.corrcoef(adata.X.T)
    return [*np.mean(errors, axis=0), *(_error(m, adata.varp["true_correlation"]) for m in genes)]


def tables():
    """Relative Frobenius errors, as means over 30 replicates."""
    header(
        "Sections", "Range", "Genes", "Cells", "Ψ", "Σ", "Paper", "Kidd and Katzfuss", "Λ", "Paper",
        "Pearson",
    )  # fmt: skip
    with ProcessPoolExecutor() as pool:
        for setting, (cells, genes) in PUBLISHED.items():
            means = np.mean(list(pool.map(partial(_one_replicate, setting), range(30))), axis=0)
            structure = {"ar": "AR", "equi": "Equi", "banded": "Banded"}[setting[-1]]
            errors = means[0], cells, means[1], means[2], genes, means[3]
            row(*setting[:-1], structure, *errors, digits=3)


def _unlinked_tissue(name, rng):
    """Return 30 genes that are independent given their own patterns, among 200 without any."""
    if name == "Simulated":
        coords, depth = rng.random((2000, 2)), rng.lognormal(0, 0.3, (2000, 1))
        scales = np.geomspace(0.02, 0.5, 30)
        fields = np.column_stack([rng.random() * smooth_field(coords, s, rng) for s in scales])
        means = depth * np.exp(fields + rng.uniform(-1, 2, 30))
    else:  # each real gene's local average, so genes that share a layer still do
        adata = real_tissue(name)
        sb.tl.spatial_de(adata, n_jobs=1)
        coords, totals = adata.obsm["spatial"], np.asarray(adata.X.sum(axis=1), dtype=float)
        counts = adata[:, sb.get.spatial_de(adata).index[:30]].X.toarray()
        near = KDTree(coords).query(coords, 30)[1]
        depth, means = totals / totals.mean(), totals * counts[near].sum(1) / totals[near].sum(1)
    counts = rng.poisson(
        np.hstack([means * rng.gamma(2, 0.5, means.shape), depth * np.full(200, 5)])
    )
    return AnnData(counts, obsm={"spatial": coords})


def _false_edges(name):
    adata, counts = _unlinked_tissue(name, np.random.default_rng(0)), []
    for equalize in (True, False):
        sb.tl.joint_covariance(adata, genes=adata.var_names[:30], equalize=equalize, n_jobs=1)
        sb.tl.coexpression_network(adata)
        counts.append(len(adata.uns["coexpression_network"]["table"]))
    plain = np.log1p(adata.X[:, :30] / adata.X.sum(axis=1, keepdims=True) * 1000)
    lasso = GraphicalLassoCV().fit(plain / plain.std(axis=0)).precision_
    return [*counts, int(_plain_cut(plain).sum()), np.count_nonzero(np.triu(lasso, 1))]


def _plain_cut(values):
    precision = np.linalg.inv(np.cov(values.T))
    return np.triu(np.abs(precision) > 0.1 * np.sqrt(np.outer(*[precision.diagonal()] * 2)), 1)


def _recovery(n_cells, n_genes, seed):
    adata = simulate(n_cells, n_genes, structure="network", smoothness=0.5, rng=seed)
    job = partial(sb.tl.joint_covariance, adata, genes=adata.var_names, n_jobs=1)
    elapsed = seconds(job)
    sb.tl.coexpression_network(adata)
    truth, scores = np.triu(adata.varp["true_partial_correlation"] != 0, 1), []
    for edges in (np.triu(adata.varp["coexpression_network"].toarray() != 0), _plain_cut(adata.X)):
        scores += [np.sum(edges & ~truth) / max(edges.sum(), 1), np.mean(edges[truth])]
    return [*scores, elapsed]


def recovery():
    with ProcessPoolExecutor() as pool:
        header(
            "Cells × genes, drawn from our model", "Data sets", "FDR", "Recall",
            "Uncorrected cut: FDR", "recall", "Seconds on one thread",
        )  # fmt: skip
        for n_cells, n_genes, count in ((1000, 30, 10), (2500, 500, 1)):
            runs = pool.map(partial(_recovery, n_cells, n_genes), range(count))
            row(f"{n_cells:,} × {n_genes}", count, *np.mean(list(runs), axis=0))


def false_edges():
    with ProcessPoolExecutor() as pool:
        header(
            "False edges among 435 pairs", "Default", "`equalize=False`", "Uncorrected cut",
            "Graphical lasso, cross-validated",
        )  # fmt: skip
        names = (
            "Simulated",
            "starmap_v1_1020genes",
            "dlpfc_151510_500genes",
            "xenium_breast_crop_17k",
        )
        for name, counts in zip(names, pool.map(_false_edges, names), strict=True):
            row(name, *counts)


def mice():
    adata = four_mice()
    header("Fit", "Edges", "Highest degrees", "Clusters", "Squares within five clusters")
    row("The paper", "", "Arx, Slc17a7", 5, "13,969; 24,718; 12,185; 13,191")
    for preset, center in (("published", False), ("published", True), ("default", True)):
        chains = {"n_draws": 500, "n_warmup": 250} if preset == "published" else {}
        sb.tl.joint_covariance(adata, preset=preset, center=center, library_key="sample", **chains)
        sb.tl.coexpression_network(adata, preset=preset)
        degrees = adata.var["coexpression_network_degree"]
        sb.tl.covariance_clusters(adata)
        chosen = adata.uns["covariance_clusters"]
        sb.tl.covariance_clusters(adata, 5)
        groups = adata.to_df().groupby(
            [adata.obs["sample"], adata.obs["covariance_clusters"]], observed=True
        )
        squares = ((adata.to_df() - groups.transform("mean")) ** 2).sum(axis=1)
        row(
            preset.capitalize() + ("" if center else ", not centred"),
            int(degrees.sum()) // 2,
            ", ".join(f"{gene} {degree}" for gene, degree in degrees.nlargest(3).items()),
            chosen["params"]["n_clusters"],
            "; ".join(
                f"{v:,.0f}" for v in squares.groupby(adata.obs["sample"], observed=True).sum()
            ),
        )
