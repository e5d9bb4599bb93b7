"""Factors and domains on real tissue: accuracy against peers, calibration, and speed."""

import warnings
from functools import partial

import anndata
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from sklearn.metrics import adjusted_rand_score

import spatialbayes as sb
from spatialbayes._data.inputs.read_expression import read_expression
from spatialbayes._data.study.read import read_study
from spatialbayes._data.study.source import Source
from spatialbayes._runtime.jobs import Execution

from .common import (
    header,
    mean_and_error,
    note,
    real_tissue,
    row,
    seconds,
    seconds_and_gigabytes,
    shared_path,
    span,
)

#: Each tissue's column of labels, and whether its locations are spots.
LABELLED = {
    "starmap_v1_1020genes": ("layer", False),
    "dlpfc_4sections_components": ("region", True),
    "merfish_hypothalamus_3slices": ("region", False),
    "osmfish_cortex": ("region", False),
    "her2st_4patients": ("region", True),
    "starmap_mpfc_3slices": ("layer", False),
    "dlpfc_151510_500genes": ("layer", True),
    "visium_mouse_anterior_500genes": ("region", True),
}
#: Tissues of counts, and a number of domains for each.
COUNTED = {
    "dlpfc_151510_500genes": 7,
    "visium_breast_crop": 6,
    "visium_mouse_anterior_500genes": 10,
    "starmap_v1_1020genes": 7,
    "osmfish_cortex": 11,
    "merfish_lung": 6,
    "xenium_breast_crop_17k": 8,
    "slideseq_crop": 4,
    "mob_rep11": 5,
}


_MOST_FOR_GRAPHST = 3000


def labelled_sections(name):
    adata = real_tissue(name)
    adata.obs["truth"] = adata.obs[LABELLED[name][0]]
    samples = adata.obs.get("sample", pd.Series(0, adata.obs_names))
    sections = (adata[samples == sample].copy() for sample in samples.unique())
    return [section for section in sections if section.obs["truth"].notna().any()]


def agreement(adata, labels):
    known = adata.obs["truth"].notna().to_numpy()
    return adjusted_rand_score(adata.obs["truth"][known].astype(str), np.asarray(labels)[known])


def _ours(adata, n_domains, **options):
    sb.tl.spatial_domains(adata, n_domains, **options)
    return adata.obs["spatial_domains"]


def _warm_up():
    warnings.simplefilter("ignore")
    for mean_count in (0.2, 3):
        sb.tl.spatial_domains(sb.datasets.simulate_tissue(2500, 60, mean_count=mean_count))


def _timed(function, *arguments):
    returned = []
    return seconds(lambda: returned.append(function(*arguments))), returned[0]


def _peer_runs(peer, clusterings, name, section):
    """Yield the agreement and the seconds with each clustering."""
    kinds, count = (LABELLED[name][1], "components" not in name), section.obs["truth"].nunique()
    elapsed, (embedding, smooth) = _timed(peer, section.copy(), *kinds)
    for label, cluster in clusterings.items():
        clustering, labels = _timed(cluster, embedding, count)
        smoothing, labels = _timed(smooth, labels)
        yield label, agreement(section, labels), elapsed + clustering + smoothing


def peers():
    """Each tissue's first section. GraphST needs minutes for a large one, and is spared those."""
    from .domain_peers import installed

    _warm_up()
    (tools, clusterings), runs = installed(), []
    for peer in tools.keys() - {"GraphST"}:  # compile Leiden's graph, and import the rest
        list(
            _peer_runs(
                tools[peer],
                clusterings,
                "her2st_4patients",
                labelled_sections("her2st_4patients")[2],
            )
        )
    for name in LABELLED:
        section = labelled_sections(name)[0]
        elapsed, labels = _timed(_ours, section.copy(), section.obs["truth"].nunique())
        runs.append((name, "spatialbayes", agreement(section, labels), elapsed))
        for tool, peer in tools.items():
            if tool != "GraphST" or section.n_obs < _MOST_FOR_GRAPHST:
                results = _peer_runs(peer, clusterings, name, section)
                runs += [(name, f"{tool}, {label}", *result) for label, *result in results]
    table = pd.DataFrame(runs, columns=["tissue", "method", "score", "seconds"])
    scores, times = (
        table.pivot_table(c, "tissue", "method", sort=False) for c in table.columns[2:]
    )
    common = scores.notna().all(axis=1)
    leads = [(scores["spatialbayes"] - scores[peer]).dropna() for peer in scores.columns[1:]]
    scores.loc["Mean"], scores.loc["Mean where all ran"] = (
        scores.mean(skipna=False),
        scores[common].mean(),
    )
    scores.loc["Time there, relative to ours"] = (
        times[common].sum() / times["spatialbayes"][common].sum()
    )
    header("Tissue", *scores)
    for name, values in scores.iterrows():
        row(name, *values, digits=1 if name.startswith("Time") else 2)
    row("Our lead, where it ran", "", *map(mean_and_error, leads))


def accuracy():
    """Means over all sections and three seeds."""
    _warm_up()
    header(
        "Tissue", "Default", "Between seeds", "Published", "Number of labels", "Automatic number"
    )
    rows = []
    for name in LABELLED:
        scores, given, chosen = [], [], []
        for section in labelled_sections(name):
            given.append(count := section.obs["truth"].nunique())
            runs = [_ours(section.copy(), count, rng=seed) for seed in range(3)]
            stable = np.mean([adjusted_rand_score(runs[0], other) for other in runs[1:]])
            published = agreement(section, _ours(section.copy(), count, preset="published"))
            scores.append([np.mean([agreement(section, run) for run in runs]), stable, published])
            chosen.append(_ours(section, None).nunique())
        rows.append(np.mean(scores, axis=0))
        row(
            name,
            *(f"{x:.2f}" for x in rows[-1]),
            *(", ".join(map(str, n)) for n in (given, chosen)),
        )
    row("Mean", *(f"{x:.2f}" for x in np.mean(rows, axis=0)), "", "")


def split_counts(adata):
    """Deal each molecule to one of two halves."""
    first, second = adata.copy(), adata.copy()
    first.X = sparse.csr_matrix(first.X)
    first.X.data = np.random.default_rng(0).binomial(first.X.data.astype(int), 0.5)
    second.X = sparse.csr_matrix(second.X) - first.X
    return first, second


def matched_probabilities(parts, count):
    """Fit each part, and put the second one's domains in the order of the first one's."""
    for part in parts:
        _ours(part, count)
    first, second = (part.obsm["spatial_domains_probabilities"] for part in parts)
    first, second = (np.pad(p, [(0, 0), (0, count - p.shape[1])]) for p in (first, second))
    return first, second[:, linear_sum_assignment(first.T @ second, maximize=True)[1]]


def halves():
    """Each molecule goes to one of two halves, which are analysed apart."""
    _warm_up()
    header(
        "Tissue", "Labels differ", "As both halves predict", "As one predicts", "Both 95% sure",
        "Differ among those",
    )  # fmt: skip
    for name, count in COUNTED.items():
        first, second = both = matched_probabilities(split_counts(real_tissue(name)), count)
        differ = first.argmax(axis=1) != second.argmax(axis=1)
        sure = np.min(np.max(both, axis=2), axis=0) >= 0.95
        predicted = 1 - np.sum(first * second, axis=1), 1 - np.sum(np.square(both), axis=2)
        row(name, *(f"{x.mean():.1%}" for x in (differ, *predicted, sure, differ[sure])))


def _some_genes(adata, count=100):
    genes = adata.uns["spatial_factors"]["genes"].index
    return genes[:: -(-len(genes) // count)]


def _expression(adata, genes, **options):
    table = sb.get.spatial_expression(adata, genes, **options)
    return table[["mean", "lower", "upper"]].to_numpy().T.reshape(3, len(genes), -1)


def chains():
    """The variational fit against two chains of 2,000 draws."""
    _warm_up()
    header("Tissue", "Correlation of FΛ", "Ratio of SDs: FΛ", "F", "Λ", "Chains")
    for name in ("starmap_v1_1020genes", "dlpfc_151510_500genes", "merfish_lung", "mob_rep11"):
        fast, slow = real_tissue(name), real_tissue(name)
        sb.tl.spatial_factors(fast)
        sb.tl.spatial_factors(slow, n_draws=2000)
        ours, theirs = (_expression(adata, _some_genes(fast)) for adata in (fast, slow))
        ratios = [
            (ours[2] - ours[1]) / (theirs[2] - theirs[1]),
            fast.obsm["spatial_factors_sd"] / slow.obsm["spatial_factors_sd"],
            fast.varm["spatial_factors_loadings_sd"] / slow.varm["spatial_factors_loadings_sd"],
        ]
        correlation = np.corrcoef(ours[0].ravel(), theirs[0].ravel())[0, 1]
        verdict = slow.uns["spatial_factors"]["convergence"]
        row(name, f"{correlation:.3f}", *(f"{np.nanmedian(r):.2f}" for r in ratios), verdict)


def _pearson_residuals(adata):
    expression = read_expression(adata, read_study(adata, Source()), {}, execution=Execution(None))
    return expression.read(np.arange(adata.n_vars))[0][expression.targets, : adata.n_vars]


def held_out():
    """A tenth of the locations are predicted from the rest, on the scale of Pearson residuals."""
    _warm_up()
    header("Tissue", "90% intervals cover", "Squared error, against the best mean of k neighbours")
    for name in COUNTED:
        adata = real_tissue(name)
        adata = adata[np.ravel(adata.X.sum(axis=1)) > 0].copy()
        adata.layers["values"] = _pearson_residuals(adata)
        left_out = np.random.default_rng(0).random(adata.n_obs) < 0.1
        known, new = adata[~left_out].copy(), adata[left_out]
        sb.tl.spatial_factors(known)
        genes, at = _some_genes(known), new.obsm["spatial"]
        mean, lower, upper = _expression(known, genes, at=at, predictive=True)
        seen, truth = (np.asarray(part[:, genes].layers["values"]) for part in (known, new))
        near = seen[KDTree(known.obsm["spatial"]).query(at, 100)[1]]
        best = min(
            np.mean((near[:, :k].mean(axis=1) - truth) ** 2) for k in (3, 6, 10, 20, 40, 100)
        )
        covered = np.mean((lower < truth.T) & (upper > truth.T))
        row(name, f"{covered:.1%}", f"{np.mean((mean - truth.T) ** 2) / best:.3f}")


def with_batches(adata, pieces, sd):
    """Thin each gene of each piece by its own log-normal factor."""
    rng, counts = np.random.default_rng(0), sparse.csr_matrix(adata.X).toarray().astype(int)
    kept = np.exp(sd * (rng.normal(size=(pieces.max() + 1, adata.n_vars)) - 1)).clip(max=1)
    return anndata.AnnData(rng.binomial(counts, kept[pieces]), adata.obs, obsm=dict(adata.obsm))


def sections():
    """Real tissue cut in three, in four directions, and with simulated gene-wise batch effects."""
    _warm_up()
    header("Tissue", "Whole", "Cut", "Worst cut", "Whole, as thinned", "Cut, with batches", "Worst")
    for name in (
        "starmap_v1_1020genes", "starmap_mpfc_3slices", "osmfish_cortex",
        "merfish_hypothalamus_3slices", "dlpfc_151510_500genes",
    ):  # fmt: skip
        adata = labelled_sections(name)[0]
        count, cells, (x, y) = adata.obs["truth"].nunique(), [], adata.obsm["spatial"].T
        for sd in (0, 0.4):
            whole, scores = with_batches(adata, np.zeros(len(x), int), sd), []
            for axis in (x, y, x + y, x - y):
                pieces = pd.qcut(axis, 3, labels=False)
                cut = with_batches(adata, pieces, sd)
                cut.obs["piece"] = pieces.astype(str)
                scores.append(agreement(adata, _ours(cut, count, library_key="piece")))
            cells += [agreement(adata, _ours(whole, count)), np.mean(scores), min(scores)]
        row(name, *(f"{score:.2f}" for score in cells))
    adata = real_tissue("starmap_mpfc_3slices")
    adata.obs["truth"] = adata.obs["layer"]
    spoiled = with_batches(adata, pd.factorize(adata.obs["sample"])[0], 0.4)
    header("Three real sections together", "As they are", "With batch effects")
    scores = (agreement(adata, _ours(a, 4, library_key="sample")) for a in (adata, spoiled))
    row("starmap_mpfc_3slices", *(f"{x:.2f}" for x in scores))


def convergence():
    """The default fit of the factors, on every real tissue that has genes."""
    warnings.simplefilter("ignore")
    steps, failed = [], []
    for name in sorted(path.stem for path in shared_path("data").glob("*.h5ad")):
        if not (adata := real_tissue(name)).n_vars:
            continue
        sb.tl.spatial_factors(adata, library_key="sample" if "sample" in adata.obs else None)
        steps.append(int(adata.uns["spatial_factors"]["n_iterations"]))
        if adata.uns["spatial_factors"]["convergence"] != "converged":
            failed.append(name)
    note(
        f"EM converges on {len(steps) - len(failed)} of {len(steps)} real tissues, and takes "
        f"{span(steps)} steps." + f" It does not on {', '.join(failed)}." * bool(failed)
    )


def _tiled(adata, across):
    """Mirror a crop into one larger tissue, and redraw each copy's counts by thinning."""
    rng, coords = (
        np.random.default_rng(0),
        adata.obsm["spatial"] - adata.obsm["spatial"].min(axis=0),
    )
    tiles, size = np.argwhere(np.ones(across)), coords.max(axis=0) * 1.002
    places = [tile * size + np.where(tile % 2, size - coords, coords) for tile in tiles]
    counts = sparse.vstack([sparse.csr_matrix(adata.X)] * len(tiles), "csr", np.int32)
    counts.data = rng.binomial(counts.data, 0.9).astype(np.int32)
    counts.eliminate_zeros()
    return anndata.AnnData(counts, obsm={"spatial": np.vstack(places)})


def speed():
    """The default call, which also chooses genes and the number of domains. Crops are tiled."""
    _warm_up()
    visium, xenium = real_tissue("visium_breast_crop"), real_tissue("xenium_breast_crop_17k")
    visium = visium[:, np.argsort(-np.ravel(visium.X.sum(axis=0)))[:5000]].copy()
    header("Mirrored crop", "Locations", "Genes", "Seconds", "Peak GB")
    for name, crop, across in (
        ("Visium", visium, (2, 3)), ("Xenium", xenium, (2, 3)), ("Xenium", xenium, (6, 10))
    ):  # fmt: skip
        adata = _tiled(crop, across)
        cost = seconds_and_gigabytes(partial(sb.tl.spatial_domains, adata))
        row(name, *adata.shape, *cost, digits=1)
