"""Small simulated studies, and what the tools say of them."""

import warnings

import numpy as np
import pandas as pd
from helpers import make
from scipy.spatial import KDTree

import spatialbayes as sb
from spatialbayes.datasets._fields import smooth_field

TYPES = ["tumour", "stroma", "T cell", "macrophage"]


def heard(function, *arguments, **options):
    """Call a function, and return the texts of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sb.SpatialBayesWarning)
        function(*arguments, **options)
    return [str(note.message) for note in caught if note.category is sb.SpatialBayesWarning]


def cohort(n_replicates=3, **options):
    """Return dense counts of two conditions, between which nothing differs by default."""
    defaults = {"n_locations": 120, "n_genes": 60, "changed_fraction": 0, "mean_count": 2}
    adata = sb.datasets.simulate_cohort(n_replicates, **defaults | options)
    adata.X = adata.X.toarray()
    return adata


def codes(adata, column):
    return adata.obs[column].cat.codes.to_numpy(int)


def compare(adata, condition_key="condition", **options):
    """Return the table of a comparison within regions, and its warnings."""
    keys = {"replicate_key": "patient", "library_key": "section", "groupby": "region"}
    options = keys | {"tests": "expression"} | options
    said = heard(sb.tl.compare_conditions, adata, condition_key, **options)
    return sb.get.compare_conditions(adata, options["tests"]), said


def n_called(table):
    return int((table["qval"] < 0.05).sum())


def type_profiles(rng, fold=100):
    """Return the rates of 80 genes in four types, each of which has ten markers."""
    rates = np.tile(rng.gamma(4, 0.15, 80), (4, 1))
    rates[:, :40] *= np.kron(np.eye(4) * (fold - 1) + 1, np.ones(10)) / fold**0.5
    return rates


def _shares(coords, rng, contrast):
    fields = [smooth_field(coords, np.ptp(coords) / 5, rng) for _ in TYPES]
    odds = np.exp(contrast * np.column_stack(fields))
    return odds / odds.sum(axis=1, keepdims=True)


def typed_cells(rng, n_cells=1500, *, rates=None, spill=0.0, weights=1.0, contrast=1.2):
    """Return cells whose types lie in patches, and whose genes vary within no type."""
    rates = type_profiles(rng) if rates is None else rates
    coords = rng.uniform(0, 12 * n_cells**0.5, (n_cells, 2))
    shares = weights * _shares(coords, rng, contrast)
    types = rng.multinomial(1, shares / shares.sum(axis=1, keepdims=True)).argmax(axis=1)
    means = rates[types] * rng.gamma(10, 0.1, (n_cells, 1))
    neighbors = KDTree(coords).query(coords, [2, 3, 4])[1]
    counts = rng.poisson(means + spill * (means[neighbors].mean(axis=1) - means))
    return make(counts.astype("f4"), coords, cell_type=pd.Categorical.from_codes(types, TYPES))


def mixed_spots(rng, fold=100):
    """Return spots that only mix the types, with their shares in ``obsm["shares"]``."""
    coords = 55.0 * np.argwhere(np.ones((28, 28)))
    shares = np.array([rng.dirichlet(12 * row + 0.1) for row in _shares(coords, rng, 1)])
    adata = make(rng.poisson(8 * shares @ type_profiles(rng, fold)).astype("f4"), coords)
    adata.obsm["shares"] = pd.DataFrame(shares, adata.obs_names, TYPES)
    return adata


def write_sheet(adata, folder, columns):
    """Write a file for each section, and a sample sheet with the `columns` under their headers."""
    rows = []
    for name, indices in adata.obs.groupby("section", observed=True).indices.items():
        section = adata[indices].copy()
        first = section.obs.iloc[0]
        rows.append({"path": f"{name}.h5ad"} | {new: first[old] for new, old in columns.items()})
        section.obs = section.obs.filter(["region"])
        section.write_h5ad(folder / rows[-1]["path"])
    pd.DataFrame(rows).to_csv(folder / "sheet.csv", index=False)
    return folder / "sheet.csv"
