"""Hotspot, Smoothie and the graphical lasso, each on one section's chosen genes."""

import os
import sys
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from io import StringIO

import numpy as np
import scanpy as sc
from scipy import sparse
from scipy.spatial import KDTree
from sklearn.covariance import graphical_lasso


@contextmanager
def _quiet():
    """Silence Python and compiled code alike; Infomap writes to the descriptor."""
    sys.stdout.flush()
    kept, null = os.dup(1), os.open(os.devnull, os.O_WRONLY)
    os.dup2(null, 1)
    try:
        with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
            yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)
        os.close(null)


def _log_normalized(section, genes):
    section = section.copy()
    sc.pp.normalize_total(section, target_sum=1e3)
    sc.pp.log1p(section)
    return section[:, genes].copy()


def _nearest_number(candidates, count):
    """Among labelings with about `count` groups, take the one that places most genes."""
    return min(
        candidates, key=lambda codes: (abs(len(set(codes) - {-1}) - count), np.sum(codes < 0))
    )


class Hotspot:
    """Its spatial tutorial, with the negative-binomial model and 30 neighbours."""

    def __init__(self, section, genes):
        import hotspot

        adata = section[:, genes].copy()
        adata.obs["depth"] = np.ravel(section.X.sum(axis=1))
        adata.X, adata.obsm["spatial"] = (
            sparse.csc_matrix(adata.X),
            adata.obsm["spatial"].astype(float),
        )
        with _quiet():
            self.fit = hotspot.Hotspot(
                adata, model="danb", latent_obsm_key="spatial", umi_counts_obs_key="depth"
            )
            self.fit.create_knn_graph(weighted_graph=False, n_neighbors=30)
            self.fit.compute_autocorrelations(jobs=1)
            self.strengths = self.fit.compute_local_correlations(genes, jobs=1).to_numpy()

    def groups(self, count):
        sizes = range(2, 40)
        candidates = [self.fit.create_modules(min_gene_threshold=size).to_numpy() for size in sizes]
        return _nearest_number(candidates, count)


class Smoothie:
    """Smoothing in place, with a deviation of 1.5 spacings: about 30 µm in single cells."""

    def __init__(self, section, genes):
        import smoothie

        adata, self.genes = _log_normalized(section, genes), genes
        adata.X, coords = sparse.csr_matrix(adata.X), adata.obsm["spatial"].astype(float)
        adata.obsm["spatial"] = coords
        spacing = np.median(KDTree(coords).query(coords, 5)[0][:, 1:].mean(axis=1))
        with _quiet():
            smoothed = smoothie.run_parallelized_smoothing(
                adata, False, 1.5 * spacing, 10, num_processes=2
            )
            self.strengths = np.nan_to_num(smoothie.compute_correlation_matrix(smoothed.X)[0])

    def groups(self, count):
        import smoothie

        candidates, pairs = [], self.strengths[np.triu_indices(len(self.genes), 1)]
        for cutoff in np.quantile(pairs, [0.3, 0.5, 0.7, 0.8, 0.85, 0.9, 0.95, 0.97]):
            for power in 1, 2, 4:
                with _quiet():
                    nodes = smoothie.make_spatial_network(
                        self.strengths, self.genes, max(cutoff, 0.01), power
                    )[1]
                labels = nodes.set_index("name")["module_label"].reindex(self.genes)
                labels = labels.where(labels.map(labels.value_counts()) > 1)  # one gene is no group
                candidates.append(labels.fillna(-1).to_numpy(int))
        return _nearest_number(candidates, count)


def lasso_strengths(section, genes, n_edges):
    """Return the partial correlations at the largest penalty that gives `n_edges` edges."""
    values = sparse.csr_array(_log_normalized(section, genes).X).toarray()
    correlation, low, high = np.corrcoef(values.T), 0.01, 1.0
    for _ in range(10):
        penalty = np.sqrt(low * high)
        precision = graphical_lasso(correlation, penalty, max_iter=50)[1]
        enough = np.count_nonzero(np.triu(precision, 1)) >= n_edges
        low, high = (penalty, high) if enough else (low, penalty)
    precision = graphical_lasso(correlation, low, max_iter=50)[1]
    return -precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))
