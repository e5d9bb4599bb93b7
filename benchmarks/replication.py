"""Does a second section say the same? Gene groups, edges and cell clusters on real tissue."""

import warnings
from itertools import combinations

import anndata
import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from sklearn.metrics import adjusted_rand_score

import spatialbayes as sb

from . import replication_peers as peers
from .common import header, real_tissue, row

warnings.simplefilter("ignore")
N_GENES = 100
TOOLS = {"expression_patterns": sb.tl.expression_patterns, "gene_modules": sb.tl.gene_modules}


def sections_of(name):
    adata = real_tissue(name)
    return {key: adata[adata.obs["sample"] == key].copy() for key in adata.obs["sample"].unique()}


def split_counts(adata, share=0.5):
    """Give each molecule to one of two copies of a tissue."""
    first, second, counts = adata.copy(), adata.copy(), sparse.csr_matrix(adata.X)
    first.X = counts.copy()
    first.X.data = np.random.default_rng(0).binomial(counts.data.astype(int), share).astype("f4")
    second.X = counts - first.X
    return first, second


def left_and_right(adata):
    is_left = adata.obsm["spatial"][:, 0] < np.median(adata.obsm["spatial"][:, 0])
    return adata[is_left].copy(), adata[~is_left].copy()


def most_spatial(*sections):
    both = anndata.concat(sections, label="section", index_unique="-")
    sb.tl.spatial_de(both, library_key="section")
    shown = np.min([np.ravel((section.X > 0).mean(axis=0)) for section in sections], axis=0) >= 0.03
    ranked = sb.get.spatial_de(both).index
    return ranked[ranked.isin(both.var_names[shown])][:N_GENES]


def tissues():
    """Yield each tissue's name, and its pairs of sections with their most spatial genes."""
    cortex, synovium = sections_of("starmap_mpfc_3slices"), sections_of("synovium_6patients")
    pairs = {
        "Prefrontal, BZ5 and BZ9": [(cortex["BZ5"], cortex["BZ9"])],
        "Prefrontal, other pairs": [(cortex[key], cortex["BZ14"]) for key in ("BZ5", "BZ9")],
        "Hypothalamus": combinations(sections_of("merfish_hypothalamus_3slices").values(), 2),
        "Synovium": [(synovium[f"RA{k}_1"], synovium[f"RA{k}_2"]) for k in range(1, 7)],
        "Xenium crop, left and right": [left_and_right(real_tissue("xenium_breast_crop_17k"))],
        "Split counts": [
            split_counts(real_tissue(name))
            for name in ("starmap_v1_1020genes", "dlpfc_151510_500genes", "mob_rep11")
        ],
    }
    for name, couples in pairs.items():
        yield name, [(pair, most_spatial(*pair)) for pair in couples]


def labels_of(tool, section, genes, **options):
    result = TOOLS[tool](section, genes=genes, copy=True, **options)
    return result.var.loc[genes, tool].cat.codes.to_numpy()


def _similarity(both):
    placed = both[:, (both >= 0).all(axis=0)]
    indices = adjusted_rand_score(*both), adjusted_rand_score(*placed)
    return [*indices, np.mean([len(set(labels) - {-1}) for labels in both]), np.mean(both < 0)]


def _groups_of_pair(pair, genes):
    ours = {tool: [labels_of(tool, section, genes) for section in pair] for tool in TOOLS}
    counts = [labels.max() + 1 for labels in ours["expression_patterns"]]
    theirs = [
        [peer(section, genes).groups(count) for section, count in zip(pair, counts, strict=True)]
        for peer in (peers.Hotspot, peers.Smoothie)
    ]
    return [_similarity(np.array(both)) for both in [*ours.values(), *theirs]]


def groups():
    """Each tool's adjusted Rand index of all genes, and of those that both sections place."""
    header(
        "Tissue", "Groups", "Patterns", "Modules", "Hotspot", "Smoothie",
        "Genes in no group: patterns", "Hotspot", "Smoothie",
    )  # fmt: skip
    for name, pairs in tissues():
        means = np.mean([_groups_of_pair(*pair) for pair in pairs], axis=0)
        indices = ("{:.2f}, {:.2f}".format(*tool[:2]) for tool in means)
        unplaced = (f"{share:.0%}" for share in means[[0, 2, 3], 3])
        row(name, round(means[0, 2]), *indices, *unplaced)


def _stays(first, second):
    """Mark the genes that have the matching label in `second`."""
    table = np.zeros((first.max() + 1, second.max() + 1))
    np.add.at(table, (first, second), 1)
    match = dict(zip(*linear_sum_assignment(table, maximize=True), strict=True))
    return np.array([match.get(label, -1) for label in first]) == second


def probabilities():
    """The share of genes whose likeliest pattern is the same in the other section."""
    edges = [0, 0.5, 0.7, 0.9, 1.01]
    header("Tissue", "Stated probability below 0.5", "0.5–0.7", "0.7–0.9", "Above 0.9")
    for name, pairs in tissues():
        stated, same = [], []
        for pair, genes in pairs:
            for first, second in pair, pair[::-1]:
                chances = sb.tl.expression_patterns(first, genes=genes, copy=True)[:, genes]
                chances = chances.varm["expression_patterns"]
                other = sb.tl.expression_patterns(second, chances.shape[1], genes=genes, copy=True)
                other = other[:, genes].varm["expression_patterns"]
                fits = chances.any(axis=1)
                stated.extend(chances.max(axis=1)[fits])
                same.extend((_stays(chances.argmax(1), other.argmax(1)) & other.any(axis=1))[fits])
        bins = np.digitize(stated, edges)
        parts = (np.array(same)[bins == k] for k in range(1, 5))
        row(name, *(f"{part.mean():.2f} of {len(part):,}" if len(part) else "" for part in parts))


def with_thinned_copies(section, genes):
    """Add a copy of each gene with a third of its molecules, and keep the depth as it was."""
    copies = split_counts(section[:, genes], 1 / 3)[0]
    copies.var_names = genes + " thinned"
    both = anndata.concat([section[:, genes], copies], axis=1, merge="first")
    both.obs["depth"], both.obsm["spatial"] = np.ravel(section.X.sum(1)), section.obsm["spatial"]
    return both


def modules():
    names = (
        "starmap_mpfc_3slices", "starmap_v1_1020genes", "dlpfc_151510_500genes", "mob_rep11",
        "visium_breast_crop", "xenium_breast_crop_17k", "merfish_hypothalamus_3slices",
        "synovium_6patients",
    )  # fmt: skip
    header(
        "Tissue", "Genes", "Modules", "Adjusted Rand index: with another seed", "with the patterns",
        "Thinned copies in the same module",
    )  # fmt: skip
    for name in names:
        adata = real_tissue(name)
        if "sample" in adata.obs:
            adata = adata[adata.obs["sample"] == adata.obs["sample"].iloc[0]].copy()
        sb.tl.gene_modules(adata)
        genes = adata.var_names[adata.varm["gene_modules_probabilities"].any(axis=1)]
        first, again = (labels_of("gene_modules", adata, genes, rng=rng) for rng in (0, 1))
        patterns = labels_of("expression_patterns", adata, genes)
        both = with_thinned_copies(adata, most_spatial(adata)[:50])
        original, copy = labels_of(
            "gene_modules", both, both.var_names, size_factors="depth"
        ).reshape(2, -1)
        row(
            name, len(genes), adata.var["gene_modules"].nunique(),
            adjusted_rand_score(first, again), adjusted_rand_score(first, patterns),
            np.mean((original == copy) & (original >= 0)),
        )  # fmt: skip


def network_of(section, genes, **options):
    """Return the pairs' partial correlations, and which of them are edges."""
    result = sb.tl.joint_covariance(section, genes=genes, min_fraction=0, copy=True, **options)
    sb.tl.coexpression_network(result)
    result, pairs = result[:, genes], np.triu_indices(len(genes), 1)
    partial, edges = (
        sparse.csr_array(result.varp[key]).toarray()[pairs]
        for key in ("joint_covariance_partial_correlation", "coexpression_network")
    )
    return partial, edges != 0


def _found_again(first, second):
    return np.mean([np.mean(second[first]), np.mean(first[second])])


def _strongest(strengths, count):
    pairs = np.abs(strengths[np.triu_indices(len(strengths), 1)])
    return pairs >= np.sort(pairs)[-max(count, 1)]


def _ceiling(section, genes, partial):
    """Draw six sections of this size with these partial correlations, less their noise."""
    noise, pairs = section.n_obs**-0.5, np.triu_indices(len(genes), 1)
    precision, rng = np.zeros((len(genes),) * 2), np.random.default_rng(0)
    precision[pairs] = -partial * np.maximum(1 - (2 * noise / partial) ** 4, 0)
    precision += precision.T
    precision += np.eye(len(genes)) * max(1, 0.1 - np.linalg.eigvalsh(precision)[0])
    edges = []
    for _ in range(6):
        values = rng.multivariate_normal(0 * precision[0], np.linalg.inv(precision), section.n_obs)
        twin = anndata.AnnData(values, var=section.var.loc[genes, []], obsm=dict(section.obsm))
        edges.append(network_of(twin, genes)[1])
    # Pooled over all pairs of draws, since one pair may have only a handful of edges.
    return _found_again(*np.hstack(list(combinations(edges, 2))))


def _edges_of_pair(pair, genes):
    (first, first_edges), (second, second_edges) = (network_of(part, genes) for part in pair)
    counts = first_edges.sum(), second_edges.sum()
    same = first * second > 0
    cells = [np.mean(counts), _found_again(first_edges, second_edges)]
    cells += [np.mean([same[first_edges].mean(), same[second_edges].mean()])]
    cells += [_ceiling(pair[0], genes, first)]
    for strengths in (
        lambda section, count: peers.lasso_strengths(section, genes, count),
        lambda section, _: peers.Hotspot(section, genes).strengths,
        lambda section, _: peers.Smoothie(section, genes).strengths,
    ):
        both = zip(pair, counts, strict=True)
        cells.append(_found_again(*(_strongest(strengths(*case), case[1]) for case in both)))
    return cells


def edges():
    header(
        "Tissue", "Edges", "Found again", "Same sign", "If nothing differed", "Graphical lasso",
        "Hotspot", "Smoothie",
    )  # fmt: skip
    for name, pairs in tissues():
        count, *shares = np.nanmean([_edges_of_pair(*pair) for pair in pairs], axis=0)
        row(name, round(count), *shares, digits=2)


def _spilled(section, share=0.1):
    """Move molecules to each cell's nearest neighbour."""
    moved, kept = split_counts(section, share)
    nearest = KDTree(section.obsm["spatial"]).query(section.obsm["spatial"], 2)[1][:, 1]
    kept.X = kept.X + sparse.eye(section.n_obs, format="csr")[nearest].T @ moved.X
    return kept


def causes():
    """Edges that are lost, and gained, when one thing changes."""
    header(
        "Tissue", "Edges", "Without the top hub", "Without the terms for size",
        "With cell types as covariates", "A tenth of the molecules moved to a neighbour",
    )  # fmt: skip
    for name in "starmap_mpfc_3slices", "merfish_hypothalamus_3slices":
        runs = []
        for section in sections_of(name).values():
            genes = most_spatial(section)
            base, ends = network_of(section, genes)[1], np.array(np.triu_indices(len(genes), 1))
            hub = np.bincount(ends[:, base].ravel()).argmax()
            changes = [
                (base[(ends != hub).all(axis=0)], network_of(section, genes.delete(hub))[1]),
                (base, network_of(section, genes, size_factors="total")[1]),
                (base, network_of(section, genes, covariates="cell_type")[1]),
                (base, network_of(_spilled(section), genes)[1]),
            ]
            runs.append([[base.sum()] * 2, *([sum(a & ~b), sum(b & ~a)] for a, b in changes)])
        total, *changed = np.mean(runs, axis=0)
        row(name, f"{total[0]:.0f}", *(f"−{lost:.0f}, +{gained:.0f}" for lost, gained in changed))


def clusters():
    names = (
        "starmap_v1_1020genes", "starmap_mpfc_3slices", "starmap_v1_160genes_4mice",
        "starmap_3d_28genes", "osmfish_cortex", "merfish_lung", "dlpfc_151510_500genes",
    )  # fmt: skip
    header(
        "Tissue", "Clusters", "Largest", "Layers or regions", "Cell types",
        'Largest with `method="spectral"`',
    )  # fmt: skip
    for name in names:
        adata, largest, scores = real_tissue(name), {}, []
        sb.tl.joint_covariance(adata, library_key="sample" if "sample" in adata.obs else None)
        for method in "spectral", "profiles":
            sb.tl.covariance_clusters(adata, method=method)
            labels = adata.obs["covariance_clusters"]
            largest[method] = f"{labels.value_counts(normalize=True).max():.0%}"
        for column in "layer" if "layer" in adata.obs else "region", "cell_type":
            truth = adata.obs.get(column)
            both = None if truth is None else truth.notna() & labels.notna()
            scores.append("" if both is None else adjusted_rand_score(truth[both], labels[both]))
        row(name, labels.nunique(), largest["profiles"], *scores, largest["spectral"], digits=2)
