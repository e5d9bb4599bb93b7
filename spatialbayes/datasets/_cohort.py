"""Sections of patients in two conditions."""

import anndata
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._runtime.checks import check_count
from .._runtime.docstrings import documented
from ._fields import check_size, numbered, smooth_field

_REGIONS = "rim", "middle", "core"
_N_FIELDS, _N_STATES = 6, 4
#: In cells: a field's length scale.
_LENGTH_SCALE = 4.0


@documented
def simulate_cohort(
    n_replicates: int = 4,
    *,
    n_sections: int = 1,
    n_locations: int = 800,
    n_genes: int = 200,
    changed_fraction: float = 0.1,
    mean_count: float = 1.0,
    rng: int | np.random.Generator = 0,
) -> AnnData:
    """Simulate counts of control and treated patients, in round sections of three regions.

    Patients differ in the level of each gene, with heavy tails, and in its profile across the
    regions, its spatial variance and its correlations. Sections differ in size and total counts.
    The treatment doubles or halves some genes: half of them everywhere, and half in the core.

    Parameters
    ----------
    n_replicates
        Patients in each condition.
    n_sections
        Sections of each patient.
    n_locations, n_genes
        The typical number of cells in a section, and the number of genes.
    changed_fraction
        The share of genes that the treatment changes.
    mean_count
        The mean count of the median gene.
    {rng}

    Returns
    -------
    Sparse counts with ``obsm["spatial"]``; `section`, `patient`, `condition` and `region` in `obs`;
    and the truth in ``var["true_log2_fold_change"]`` and ``var["true_core_only"]``.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_cohort(3, n_locations=300, n_genes=60)
    >>> adata.obs["patient"].nunique()
    6
    """
    sizes = {"n_replicates": n_replicates, "n_sections": n_sections, "n_genes": n_genes}
    for name, value in sizes.items():
        check_count(name, value)
    check_count("n_locations", n_locations, 20)
    if not (0 <= changed_fraction <= 1 and mean_count > 0):
        raise ValueError("`changed_fraction` must lie from 0 to 1, and `mean_count` be positive.")
    lengths = 2 * n_replicates, n_sections, n_locations, n_genes
    check_size(*lengths, bytes_each=16 * min(mean_count / 2, 1))
    rng = np.random.default_rng(rng)
    ranks = rng.permutation(n_genes)
    changes = rng.choice([-1.0, 1.0], n_genes) * (ranks < round(changed_fraction * n_genes))
    core_only = (ranks % 2 == 1) & (changes != 0)
    planted = np.log(2) * changes * np.where(core_only, np.eye(3)[:, 2:], 1)
    levels = rng.normal(np.log(mean_count), 1, n_genes) + rng.normal(0, 0.5, (3, n_genes))
    spreads = rng.lognormal(np.log(0.15), 0.5, n_genes)
    # Each gene follows one smooth field, and one state that varies from cell to cell.
    sources = np.vstack(
        [np.eye(k)[:, rng.integers(k, size=n_genes)] for k in (_N_FIELDS, _N_STATES)]
    )
    loadings = sources * rng.normal(0, 0.4, sources.shape)
    parts = {}
    for index, patient in enumerate(numbered("patient", 2 * n_replicates)):
        is_treated = index >= n_replicates
        patient_levels = levels + is_treated * planted + spreads * rng.standard_t(5, n_genes)
        patient_levels += spreads / 2 * rng.standard_normal(patient_levels.shape)
        scaled, borders = loadings * rng.lognormal(0, 0.15, loadings.shape), rng.normal(0, 0.15, 2)
        for number in range(n_sections):
            size = round(n_locations * rng.uniform(0.7, 1.3))
            part = parts[f"{patient}_{number}"] = _section(
                size, patient_levels, scaled, borders, rng
            )
            part.obs["patient"], part.obs["condition"] = patient, ("control", "treated")[is_treated]
    adata = anndata.concat(parts, label="section")
    adata.obs = adata.obs.astype("category").set_axis(numbered("cell", adata.n_obs))
    truth = {"true_log2_fold_change": changes, "true_core_only": core_only}
    adata.var = pd.DataFrame(truth, index=numbered("gene", n_genes))
    return adata


def _section(
    n: int, levels: np.ndarray, loadings: np.ndarray, borders: np.ndarray, rng: np.random.Generator
) -> AnnData:
    radii, angles = np.sqrt(rng.random(n)), rng.uniform(0, 2 * np.pi, n)
    coords = np.sqrt(n / np.pi) * radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    fields = [smooth_field(coords, _LENGTH_SCALE, rng) for _ in range(_N_FIELDS + 2)]
    inward = 1 - radii**2 + 0.08 * fields.pop()
    regions = np.digitize(inward, np.sort([0.4, 0.7] + borders / 2))
    depth = np.exp(0.2 * fields.pop() + rng.normal(0, 0.3, n) + rng.normal(0, 0.2))
    logs = levels[regions] + np.column_stack([*fields, rng.normal(size=(n, _N_STATES))]) @ loadings
    means = depth[:, None] * np.exp(logs - np.sum(loadings**2, axis=0) / 2)
    counts = rng.poisson(means * rng.gamma(5, 0.2, means.shape)).astype(np.float32)
    obs = pd.DataFrame({"region": np.array(_REGIONS, object)[regions]})
    obs.index = numbered(f"{rng.integers(2**62)}-", n)
    return AnnData(sparse.csr_matrix(counts), obs=obs, obsm={"spatial": 10 * coords})
