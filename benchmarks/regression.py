"""Spatial regression and the markers' fold changes: nulls, planted effects, biology and speed."""

import subprocess
import sys
import warnings
from collections import defaultdict
from functools import partial
from unittest.mock import patch

import anndata
import numpy as np
import pandas as pd
from scipy import sparse, stats

import spatialbayes as sb
from spatialbayes.datasets._fields import gaussian_field
from spatialbayes.models.spatial_regression import Counts, curve_basis, spread_points
from spatialbayes.vecchia import Kernel

from . import regression_peers as peers
from .common import (
    header,
    mean_and_error,
    note,
    ran_peers,
    real_tissue,
    row,
    seconds_and_gigabytes,
    shown,
)
from .conditions import assignments, thinned

CORTEX, XENIUM, LUNG = "dlpfc_151510_500genes", "xenium_breast_crop_17k", "merfish_lung"
BRAIN, STARMAP, EMBRYO = "visium_mouse_anterior_500genes", "starmap_v1_1020genes", "embryo_seqfish"
LIVER, SYNOVIUM = "liver_3samples", "synovium_6patients"
#: The model's constants were chosen with these in view.
IN_VIEW = CORTEX, "visium_breast_crop", XENIUM, LUNG, BRAIN
#: A drawn gene has so many molecules in a mean section.
_FEWEST_MOLECULES = 20
RATES = "p < 0.05", "p < 0.001"


def tissue(name):
    warnings.simplefilter("ignore")
    return prepared(real_tissue(name))


def prepared(real):
    """Return counts with their total `molecules`, `sample` and `patient`."""
    counts, obs = sparse.csc_matrix(real.X, dtype=np.float32), real.obs
    obs["molecules"] = np.ravel(counts.sum(axis=1))
    obs["sample"] = pd.Categorical(obs.get("sample", ["all"] * len(obs)))
    obs["patient"] = obs.get("patient", obs["sample"])
    adata = anndata.AnnData(counts, obs, real.var.iloc[:, :0])
    adata.obsm["spatial"] = np.asarray(real.obsm["spatial"], float)
    return adata[obs["molecules"] > 0].copy()


def labelled(name):
    return name, "No" if name in IN_VIEW else "Yes"


def some_genes(adata, rng, count=100, least=_FEWEST_MOLECULES):
    molecules = np.ravel(adata.X.sum(axis=0)) / adata.obs["sample"].nunique()
    genes = np.sort(rng.permutation(np.flatnonzero(molecules >= least))[:count])
    obsm = {"spatial": adata.obsm["spatial"]}
    return anndata.AnnData(
        adata.X[:, genes].tocsr(), adata.obs.copy(), adata.var.iloc[genes], obsm=obsm
    )


def patch_distances(adata, rng, *, wrapped=False):
    """Return the distances to 4 to 40 discs of unequal size in each section, which cover 10–40%.

    Unless they are `wrapped` around its sides, they tend to be larger at a section's rim.
    """
    count, share = round(4 * 10 ** rng.random()), rng.uniform(0.1, 0.4)
    result = np.empty(adata.n_obs)
    for rows in adata.obs.groupby("sample", observed=True).indices.values():
        coords, radii = adata.obsm["spatial"][rows], rng.uniform(0.5, 1.5, count)
        # Discs that were centred on cells would favour dense tissue, whose genes truly differ.
        centers = rng.uniform(coords.min(axis=0), coords.max(axis=0), (count, coords.shape[1]))
        offsets = np.abs(coords[:, None] - centers)
        if wrapped:
            offsets = np.minimum(offsets, np.ptp(coords, axis=0) - offsets)
        distances = np.linalg.norm(offsets, axis=2)
        radii *= np.quantile((distances / radii).min(axis=1), share)
        result[rows] = np.maximum(distances - radii, 0).min(axis=1)
    return result


def regress(adata, term, **options):
    """Return the table of effects, in the order of the genes."""
    adata.obs["term"] = term
    if options.get("shape") == "smooth":  # all are distances, which get knots near their target
        adata.uns["term"] = {"tool": "pp.distance_to", "params": {}}
    keys = {"library_key": "sample", "replicate_key": "patient", "size_factors": "molecules"}
    sb.tl.spatial_regression(adata, "term", n_jobs=1, **keys | options)
    return adata.uns["spatial_regression"]["table"]


def logged(adata):
    totals = adata.obs["molecules"].to_numpy(float)[:, None]
    return np.log1p(adata.X.toarray() * (np.median(totals) / totals))


def least_squares(adata, term, shape="linear"):
    columns = term if shape == "linear" else curve_basis(term, spread_points(term, 5))
    return peers.least_squares(
        logged(adata), 1.0 * columns, adata.obs["sample"].cat.codes.to_numpy()
    )


def rates(draws, tails=(0.05, 0.001)):
    """Return the shares of small p-values, with their standard errors over the draws."""
    draws = [known for pvalues in draws if len(known := pd.Series(pvalues).dropna())]
    return [
        mean_and_error([np.mean(pvalues < tail) for pvalues in draws], 3 if tail > 0.01 else 4)
        for tail in tails
    ]


def null_table(draws_by_tissue):
    header("Tissue", "Held out", "Draws", "Term", *RATES, "Least squares: p < 0.05")
    for name, n_draws in draws_by_tissue.items():
        real, rng, ours, usual = (
            tissue(name),
            np.random.default_rng(0),
            *map(defaultdict, [list] * 2),
        )
        for _ in range(n_draws):
            adata, distances = some_genes(real, rng), patch_distances(real, rng)
            for label, term, shape in (
                ("Patches", distances == 0, "linear"),
                ("Distance", distances, "linear"),
                ("Distance, smooth", distances, "smooth"),
            ):
                ours[label].append(regress(adata, term, shape=shape)["pval"])
                usual[label].append(least_squares(adata, term, shape))
        for label in ours:
            row(*labelled(name), n_draws, label, *rates(ours[label]), *rates(usual[label], [0.05]))


def spot_nulls():
    """Test real genes of spots against random patches, and the distances to them."""
    null_table({CORTEX: 50, "visium_breast_crop": 50, BRAIN: 50, "mob_rep11": 50})
    real, rng = tissue(BRAIN), np.random.default_rng(0)
    with patch.object(Counts, "tempering", 0):
        draws = [
            regress(some_genes(real, rng), patch_distances(real, rng), shape="smooth")["pval"]
            for _ in range(50)
        ]
    note("With untempered weights, the mouse brain's curves have {} and {}.".format(*rates(draws)))


def cell_nulls():
    """Do the same in single cells."""
    null_table({XENIUM: 30, LUNG: 50, STARMAP: 50, EMBRYO: 30})


def type_nulls(n_draws=10):
    """Do the same within cell types, for all genes, since foreign molecules are fitted to all."""
    header("Tissue", "Term", "Tests in a draw", *RATES, "Draws with a q < 0.05")
    for name in LUNG, "merfish_hypothalamus_3slices", EMBRYO:
        real, rng, tables = tissue(name), np.random.default_rng(0), defaultdict(list)
        real = real[real.obs["sample"] == real.obs["sample"].iloc[0]].copy()
        for _ in range(n_draws):
            distances = patch_distances(real, rng)
            for label, term in ("Patches", distances == 0), ("Distance", distances):
                tables[label].append(regress(real, term, cell_type_key="cell_type"))
        for label, draws in tables.items():
            tested = round(np.mean([table["pval"].count() for table in draws]))
            alarms = sum((table["qval"] < 0.05).any() for table in draws)
            pvalues = [table["pval"] for table in draws]
            row(name, label, tested, *rates(pvalues), f"{alarms} of {n_draws}")


def cohort_nulls():
    """Do the same for the population's effect, with patches drawn afresh in each section."""
    null_table({LIVER: 15, SYNOVIUM: 10, "heart_9sections": 15, "her2st_4patients": 30})


def share_nulls(n_draws=30):
    """Do the same for the shares of real cell types, in single sections and in a cohort."""
    header("Tissue", "Types", "Term", *RATES)
    warnings.simplefilter("ignore")
    for name in EMBRYO, "osmfish_cortex", LUNG, "diabetes_imc":
        real, rng = real_tissue(name), np.random.default_rng(0)
        real = tissue(name) if real.n_vars else real[real.obs["sample"].cat.codes % 5 == 0].copy()
        for shape in "linear", "smooth":
            options = {"scores": "cell_type", "size_factors": "none", "shape": shape}
            terms = (patch_distances(real, rng, wrapped=not real.n_vars) for _ in range(n_draws))
            draws = [regress(real, term, **options)["pval"] for term in terms]
            row(name, len(draws[0]), f"Distance, {shape}", *rates(draws))


def broad_term(coords, kind, rng):
    """Return an axis in any direction, or a disc that holds 20–50% of the locations."""
    if kind == "Axis":
        return coords @ rng.normal(size=2)
    distances = np.linalg.norm(coords - rng.choice(coords), axis=1)
    return distances < np.quantile(distances, rng.uniform(0.2, 0.5))


def with_fields(adata, fields, rng):
    """Replace the genes by counts whose log rates are these fields, at the real totals."""
    sizes = adata.obs[["molecules"]].to_numpy() / adata.obs["molecules"].mean()
    count = fields.shape[1]
    means = np.geomspace(0.1, 10, count) * sizes * np.exp(fields * rng.uniform(0.2, 0.8, count))
    counts = sparse.csr_matrix(rng.poisson(means * rng.gamma(10, 0.1, means.shape)), dtype="f4")
    return anndata.AnnData(counts, adata.obs.copy(), obsm={"spatial": adata.obsm["spatial"]})


def broad_terms(n_draws=15):
    """Test one large region and an axis, against stationary fields and against real genes."""
    header("Positions", "Genes", "Term", *RATES, "Median df", "Warned", "Least squares: p < 0.05")
    for name in BRAIN, STARMAP:
        real, rng = tissue(name), np.random.default_rng(0)
        coords = real.obsm["spatial"]
        width = np.ptp(coords, axis=0).max()
        kernels = {
            f"Exponential, {r:g}": Kernel("exponential", r * width) for r in (0.02, 0.1, 0.5, 2)
        }
        kernels |= {f"Matérn 5/2, {r:g}": Kernel("matern", r * width, 2.5) for r in (0.1, 0.5)}
        for label in *kernels, "Real":
            if label in kernels:
                fields = gaussian_field(coords, kernels[label], 100 * n_draws, rng)
                draws = [with_fields(real, part, rng) for part in np.split(fields, n_draws, axis=1)]
            else:
                draws = [some_genes(real, rng) for _ in range(n_draws)]
            for kind in "Region", "Axis":
                ours, usual, df, warned = [], [], [], []
                for adata in draws:
                    table = regress(adata, term := broad_term(coords, kind, rng))
                    ours.append(table["pval"]), usual.append(least_squares(adata, term))
                    df.append(table["df"].median())
                    guesses = adata.uns["spatial_regression"]["params"].get("guesses", {})
                    warned.append("power" in guesses)
                summaries = np.median(df), f"{np.mean(warned):.0%}", *rates(usual, [0.05])
                row(name, label, kind, *rates(ours), *summaries)


def with_effects(adata, term, rng, share=0.2, within=True):
    """Thin some genes by 1.2 to 2.5 times over the term's span, and return the slopes too."""
    slopes = np.log2(rng.uniform(1.2, 2.5, adata.n_vars)) * rng.choice([-1, 1], adata.n_vars)
    slopes *= rng.permutation(adata.n_vars) < share * adata.n_vars

    within = np.broadcast_to(within, term.shape)

    def kept(rows, genes):
        return 2 ** (within[rows] * (slopes[genes] * term[rows] - np.maximum(slopes[genes], 0)))

    return thinned(adata, kept, rng), slopes


def planted_draws(real, rng, n_draws, n_genes=100):
    """Yield counts, a term from 0 to 1 and the true slopes, for patches and distances in turn."""
    for draw in range(n_draws):
        distances = patch_distances(real, rng)
        term = distances / distances.max() if draw % 2 else 1.0 * (distances == 0)
        yield term, *with_effects(some_genes(real, rng, n_genes, least=100), term, rng)


def power_cells(pvalues, is_changed):
    """Return each method's power where 5% of the unchanged genes pass, and the first one's lead."""
    is_changed, hits = np.array(is_changed), []
    for each in np.nan_to_num(list(pvalues.values()), nan=1):
        passes = each < np.quantile(each[~is_changed], 0.05)
        hits.append(np.sum(passes & is_changed, axis=1) / is_changed.sum(axis=1))
    best = max(hits[1:], key=np.mean)
    return *(shown(np.mean(each), 2) for each in hits), mean_and_error(hits[0] - best)


def planted(n_draws=40):
    """Plant slopes in real counts by thinning."""
    header(
        "Tissue", "Held out", "FDR at 0.05", "Coverage", "Power: ours", "least squares",
        "block sandwich", "Lead over the better",
    )  # fmt: skip
    for name in CORTEX, "visium_breast_crop", XENIUM, LUNG, BRAIN, "mob_rep11", STARMAP, EMBRYO:
        real, pvalues, is_changed, fdr, covered = tissue(name), defaultdict(list), [], [], []
        for term, adata, slopes in planted_draws(real, np.random.default_rng(0), n_draws):
            table, values = regress(adata, term), logged(adata)
            pvalues["ours"].append(table["pval"])
            pvalues["least squares"].append(peers.least_squares(values, term))
            pvalues["sandwich"].append(peers.block_sandwich(values, term, real.obsm["spatial"]))
            is_changed.append(slopes != 0)
            called = table["qval"] < 0.05
            fdr.append(np.sum(called & (slopes == 0)) / max(called.sum(), 1))
            covered.append(
                ((table["lower"] < slopes) & (slopes < table["upper"]))[slopes != 0].mean()
            )
        errors = mean_and_error(fdr, 3), mean_and_error(covered, 3)
        row(*labelled(name), *errors, *power_cells(pvalues, is_changed))


def against_spreg(n_draws=16):
    """Plant the same effects in fewer genes, since spreg fits one at a time."""
    ran_peers("spreg")
    header(
        "Tissue", "Held out", "Power: ours", "spreg", "Lead", "p < 0.05 if unchanged: ours", "spreg"
    )
    for name in "visium_breast_crop", BRAIN, STARMAP:
        real, pvalues, is_changed = tissue(name), defaultdict(list), []
        for term, adata, slopes in planted_draws(real, np.random.default_rng(0), n_draws, 20):
            pvalues["ours"].append(regress(adata, term)["pval"].to_numpy())
            pvalues["spreg"].append(
                peers.spatial_error_model(logged(adata), term, real.obsm["spatial"])
            )
            is_changed.append(slopes != 0)
        row(
            *labelled(name),
            *power_cells(pvalues, is_changed),
            *unchanged_rates(pvalues, is_changed),
        )


def against_pace(n_draws=15):
    """Plant responses to a made-up type of neighbour, which is the question that PACE answers."""
    import pace

    ran_peers("pace-spatial")
    real, rng, pvalues, is_changed = tissue(LUNG), np.random.default_rng(0), defaultdict(list), []
    kinds = real.obs["cell_type"].value_counts().index[:3]
    real.obs["cell_type"] = np.where(
        real.obs["cell_type"].isin(kinds), real.obs["cell_type"], "Other"
    )
    for draw in range(n_draws):
        adata, focal = some_genes(real, rng, 60, least=600), kinds[draw % 3]
        is_target = (patch_distances(real, rng) == 0) & (rng.random(real.n_obs) < 0.5)
        adata.obs["cell_type"] = adata.obs["cell_type"].mask(is_target, "Target")
        around = pace.build_neighbourhood(adata, cell_type="cell_type")
        term = around["k_bio"][:, around["cell_types"].index("Target")]
        adata.obs["density"] = term = term / term.max()
        adata, slopes = with_effects(adata, term, rng, within=adata.obs["cell_type"] == focal)
        adata = adata[np.ravel(adata.X.sum(axis=1)) > 0].copy()
        table = regress(adata, adata.obs["density"], cell_type_key="cell_type")
        pvalues["ours"].append(table["pval"][table["cell_type"] == focal].to_numpy())
        for way, each in zip(
            ("lfsr", "slopes"), peers.proximity_model(adata, focal, "Target"), strict=True
        ):
            pvalues[way].append(each)
        is_changed.append(slopes != 0)
    header(
        "Lung, MERFISH",
        "Ours",
        "PACE: false sign rate",
        "PACE: unshrunk slope",
        "Lead over the better",
    )
    row("Power", *power_cells(pvalues, is_changed))
    row("Below 0.05 if unchanged", *unchanged_rates(pvalues, is_changed), "")
    row("Not tested", *(f"{np.mean(np.isnan(each)):.0%}" for each in pvalues.values()), "")


def unchanged_rates(pvalues, is_changed):
    return [rates(np.where(is_changed, np.nan, each), [0.05])[0] for each in pvalues.values()]


def conditions():
    """Assign real patients to two conditions in every balanced way."""
    header("Cohort", "Term", *RATES, "Least squares: p < 0.05")
    for name, n_rounds in (SYNOVIUM, 2), ("her2st_4patients", 7):
        real, rng = tissue(name), np.random.default_rng(0)
        for shape in "linear", "smooth":
            ours, usual = [], []
            for _ in range(n_rounds):
                for assigned in assignments(real):
                    adata, distances = some_genes(assigned, rng), patch_distances(real, rng)
                    # Every gene has a slope of its own in each patient, whatever the condition.
                    term = distances / distances.max()
                    adata = with_patient_slopes(adata, term, rng)
                    regress(
                        adata, term, shape=shape, condition_key="condition", condition_reference="a"
                    )
                    ours.append(adata.uns["spatial_regression"]["conditions"]["pval"])
                    usual.append(pooled_interaction(adata, term))
            row(name, f"Distance, {shape}", *rates(ours), *rates(usual, [0.05]))


def with_patient_slopes(adata, term, rng):
    """Thin half of the genes along the term, by an amount that differs between patients."""
    patients = adata.obs["patient"].cat.codes.to_numpy()
    slopes = rng.normal(1, 0.4, (patients.max() + 1, adata.n_vars)).clip(0)
    slopes[:, ::2] = 0
    return thinned(
        adata, lambda rows, genes: 2 ** -(slopes[patients[rows], genes] * term[rows]), rng
    )


def pooled_interaction(adata, term):
    """Test the slopes' difference by least squares, as if locations were the replicates."""
    sections = adata.obs["sample"].cat.codes.to_numpy()
    common = np.linalg.qr(np.c_[term, np.eye(sections.max() + 1)[sections]])[0]
    values, column = logged(adata), term * (adata.obs["condition"] == "b").to_numpy()
    return peers.least_squares(*(a - common @ (common.T @ a) for a in (values, column)))


def marker_table(adata, groupby):
    sb.tl.domain_markers(adata, groupby=groupby, n_jobs=1)
    return sb.get.domain_markers(adata)


def excluding_zero(table, prefix):
    lower, upper = table[[f"{prefix}lower", f"{prefix}upper"]].dropna().to_numpy().T
    return np.mean(lower * upper > 0)


def markers(n_draws=40):
    """Find the markers of random patches, and of domains forced on counts without a pattern."""
    header(
        "Tissue", "Held out", "Fold changes' intervals without 0", "p < 0.001",
        "`lower` to `upper` without 0", "Wilcoxon: p < 0.05",
    )  # fmt: skip
    for name in CORTEX, "visium_breast_crop", LUNG, BRAIN, STARMAP, "mob_rep11", "her2st_4patients":
        rng, shares, pvalues, usual = np.random.default_rng(0), [], [], []
        adata = some_genes(real := tissue(name), rng)
        values = logged(adata)
        sb.tl.spatial_factors(
            adata,
            3,
            genes=adata.var_names,
            size_factors="molecules",
            library_key="sample",
            n_jobs=1,
        )
        for _ in range(n_draws):
            adata.obs["patch"] = np.where(inside := patch_distances(real, rng) == 0, "in", "out")
            table = marker_table(adata, "patch").query("domain == 'in'")
            shares.append([excluding_zero(table, prefix) for prefix in ("log2_", "")])
            pvalues.append(table["pval"])
            usual.append(stats.mannwhitneyu(values[inside], values[~inside]).pvalue)
        ours, released = (mean_and_error(each, 3) for each in np.transpose(shares))
        row(*labelled(name), ours, *rates(pvalues, [0.001]), released, *rates(usual, [0.05]))

    header("Positions shuffled", "Markers", "with a p-value", "with an interval", "without 0")
    for name in "visium_breast_crop", STARMAP:
        real, rng, tables = tissue(name), np.random.default_rng(0), []
        for _ in range(3):
            adata = some_genes(real, rng)
            adata.obsm["spatial"] = rng.permutation(adata.obsm["spatial"])
            sb.tl.spatial_factors(adata, 3, genes=adata.var_names, n_jobs=1)
            sb.tl.spatial_domains(adata, 4, n_jobs=1)
            tables.append(marker_table(adata, "spatial_domains"))
        table = pd.concat(tables)
        counts = len(table), table["pval"].count(), table["log2_lower"].count()
        row(name, *counts, excluding_zero(table, "log2_"))


ZONATION = {"Glul": -1, "Cyp2e1": -1, "Sds": 1, "Cyp2f2": 1}
#: Markers that are known from the literature, with their layer and one that has less of them.
LAYER_MARKERS = {
    "AQP4": ("L1", "L3"), "HPCAL1": ("L2", "L3"), "CARTPT": ("L3", "L5"), "NEFM": ("L4", "L2"),
    "PCP4": ("L5", "L3"), "CCK": ("L6", "L5"), "MBP": ("WM", "L6"), "PLP1": ("WM", "L6"),
}  # fmt: skip


def _interval(effect):
    return "{} ({} to {})".format(*(shown(effect[k], 2) for k in ("effect", "lower", "upper")))


def biology():
    """Find the liver's zonation and the cortex's layer markers."""
    liver = tissue(LIVER)
    sb.pp.distance_to(liver, "pericentral", groupby="region", library_key="sample")
    distances = liver.obs["distance"].where(liver.obs["region"] != "pericentral")
    liver.obs["distance"] = distances / distances.std()
    header(
        "Liver", "Gene", "log₂ change per SD", "p", "q", "Mice with the known sign", "by 2 errors"
    )
    for label, adata in (
        ("All", liver),
        ("Without CN73_E2", liver[liver.obs["sample"] != "CN73_E2"].copy()),
    ):
        table = regress(adata, adata.obs["distance"], size_factors="robust").set_index("gene")
        each = sb.get.spatial_regression(adata, "replicates", genes=list(ZONATION))
        for gene, sign in ZONATION.items():
            effect, right = table.loc[gene], np.sum(sign * each["effect"][each["gene"] == gene] > 0)
            tests = f"{effect['pval']:.1g}", f"{effect['qval']:.1g}"
            row(label, gene, _interval(effect), *tests, f"{right} of 3", effect["n_replicates"])
    profiles = liver.to_df().groupby(liver.obs["sample"], observed=True).mean()
    similar = np.log(profiles + 0.01).T.corr().median()
    note(
        "The log mean counts of CN73_E2's genes have a median correlation of "
        f"{similar['CN73_E2']:.2f} with the sections'; the next lowest is "
        f"{similar.drop('CN73_E2').min():.2f}."
    )

    cortex = tissue(CORTEX)
    header("Cortex", "Layers", "log₂ fold change", "q", "As a marker, against all others", "q")
    sb.tl.spatial_factors(cortex, 3, genes=cortex.var_names, n_jobs=1)
    as_markers = marker_table(cortex, "layer").set_index(["gene", "domain"])
    as_markers[["effect", "lower", "upper"]] = as_markers.filter(like="log2_")
    for gene, (layer, other) in LAYER_MARKERS.items():
        layers = cortex.obs["layer"].cat.set_categories([other, layer])
        table = regress(cortex, layers, reference=other, size_factors="robust").set_index("gene")
        effects = table.loc[gene], as_markers.loc[gene, layer]
        cells = (cell for each in effects for cell in (_interval(each), f"{each['qval']:.1g}"))
        row(gene, f"{layer} against {other}", *cells)


def dense(n_genes=200):
    """Compare with dense generalised least squares, on 2,000 real positions."""
    header(
        "Positions", "Values", "Term", "Correlation", "Without effects", "their ratio of spreads"
    )
    for name in CORTEX, EMBRYO:
        real, rng = tissue(name), np.random.default_rng(0)
        coords = real.obsm["spatial"]
        real = real[np.argsort(np.linalg.norm(coords - coords.mean(axis=0), axis=1))[:2000]].copy()
        coords, adata = real.obsm["spatial"], some_genes(real, rng, n_genes, least=500)
        ranges = np.ptp(coords, axis=0).max() * np.geomspace(0.01, 1, 6)
        kernels = [Kernel("exponential", length) for length in ranges[1:5]]
        fields = np.hstack([gaussian_field(coords, k, n_genes // 4, rng) for k in kernels])
        fields = fields * rng.uniform(0, 1.2, n_genes) + rng.normal(size=fields.shape)
        distances, problems = patch_distances(real, rng), {}
        terms = {"Patches": 1.0 * (distances == 0), "Distance": distances / distances.max()}
        for kind, noise in ("Simulated fields", fields), ("Real genes' logs", logged(adata)):
            slopes = rng.normal(0, noise.std(axis=0)) * (np.arange(noise.shape[1]) % 5 == 0)
            for label, term in terms.items():
                problems[kind, label] = noise + np.outer(term, slopes), term
        expected = peers.dense_statistics(problems.values(), coords, ranges)
        for ((kind, label), (values, term)), exact in zip(problems.items(), expected, strict=True):
            adata.obsm["values"], is_null = values, np.arange(len(exact)) % 5 > 0
            tables = {kind: regress(adata, term, scores="values", size_factors="none")}
            if kind == "Simulated fields":
                counts = rng.poisson(2000 * np.exp(0.2 * values)).astype(np.float32)
                deep = anndata.AnnData(counts, adata.obs.copy(), obsm={"spatial": coords})
                tables["The same, as deep counts"] = regress(deep, term, size_factors="none")
            for source, table in tables.items():
                pair = np.array([table["effect"] / table["se"], exact])
                correlations = (np.corrcoef(each)[0, 1] for each in (pair, pair[:, is_null]))
                spread = np.divide(*pair[:, is_null].std(axis=1))
                row(name, source, label, *correlations, spread, digits=3)


def _measure(n_locations, n_genes, mean_count):
    """Print the seconds and peak gigabytes of `spatial_de`, a line and a curve, after a warm-up."""
    warnings.simplefilter("ignore")
    for size in (min(n_locations, 25_000), 64), (n_locations, n_genes):
        adata = sb.datasets.simulate_tissue(*size, mean_count=mean_count)
        sb.pp.distance_to(adata, np.random.default_rng(0).random(adata.n_obs) < 0.005)
        line = partial(sb.tl.spatial_regression, adata, "distance")
        jobs = partial(sb.tl.spatial_de, adata), line, partial(line, shape="smooth")
        costs = [seconds_and_gigabytes(job) for job in jobs]
    print(*np.ravel(costs))


def speed(sizes=((4000, 18_000, 0.3), (250_000, 400, 0.04), (1_000_000, 400, 0.04))):
    """Time simulated tissues against `spatial_de`, in a process for each size."""
    header(
        "Simulated locations × genes", "`spatial_de`: seconds", "peak GB", "Linear: times as long",
        "peak GB", "Smooth: times as long", "peak GB",
    )  # fmt: skip
    for size in sizes:
        code = f"from benchmarks.regression import _measure; _measure{size}"
        costs = np.array(subprocess.check_output([sys.executable, "-c", code]).split()[-6:], float)
        costs[2::2] /= costs[0]
        row("{:,} × {:,}".format(*size), *costs, digits=1)
