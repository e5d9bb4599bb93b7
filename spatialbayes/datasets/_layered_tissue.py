"""A small experiment with something for every tool to find."""

import anndata
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._data.bins import UNIT
from .._data.inputs.locations import SECTIONS
from .._runtime.checks import check_count
from .._runtime.docstrings import documented
from ._anatomy import CELL_TYPES, DOMAINS, LAYERS, Anatomy, draw_anatomy
from ._fields import check_size, numbered

#: Each family of genes: its size, and the fold changes of its first and last gene.
_FAMILIES = {
    **dict.fromkeys(LAYERS, (6, 9.0, 1.5)),
    "lesion": (8, 12.0, 1.5),
    "gradient": (5, 5.0, 1.5),
    "patch": (5, 5.0, 1.5),
    **dict.fromkeys(CELL_TYPES, (3, 12.0, 4.0)),
    "induced": (4, 6.0, 1.5),
    "repressed": (4, 1 / 6, 1 / 1.5),
}
_LINKED = (*DOMAINS, "gradient", "patch")
#: In each linked family: two genes by their place in it, and their partial correlation.
_LINKS = (0, 1, 0.55), (1, 2, 0.55), (3, 4, -0.6)
#: The treatment lowers these genes fourfold, in the lesion alone.
_CALMED = ["Lesion2", "Lesion4"]
#: The lesion's typical share of a section.
_LESION_SHARES = {"control": 0.22, "treated": 0.08}
#: Standard deviations of a gene's log level.
_BETWEEN_ANIMALS, _BETWEEN_CELLS = 0.12, 0.55


@documented
def simulate_layered_tissue(
    n_replicates: int = 3,
    *,
    n_locations: int = 800,
    n_genes: int = 120,
    rng: int | np.random.Generator = 0,
) -> AnnData:
    """Simulate single cells of control and treated animals, in four curved layers with a lesion.

    Genes are named after what they follow, and the first of a family is the strongest: a layer
    (``Outer1``, ``Upper1``, ``Lower1``, ``Inner1``), the ``Lesion``, a ``Gradient`` along the
    layers, a ``Patch``, or a cell type (``Neuron``, ``Glia``, ``Immune``, and ``Vessel``, which is
    spread evenly). ``Flat`` genes follow only the uneven total counts. Some genes of a family
    are linked within each cell.

    The treatment shrinks the lesion, lowers two of its genes there, and changes the ``Induced`` and
    ``Repressed`` genes everywhere. Animals differ in shape, totals and the level of every gene.

    Parameters
    ----------
    n_replicates
        Animals in each condition, with one section each.
    n_locations
        The typical number of cells in a section.
    n_genes
        The number of genes, of which all but 62 are flat.
    {rng}

    Returns
    -------
    Sparse counts with ``obsm["spatial"]`` in micrometres; `section`, `condition` and `cell_type`
    in `obs`; and the truth:

    ``obs["true_domain"]``, ``obs["true_depth"]``
        The layer or the lesion, and the factor that all of a cell's genes share.
    ``var["true_family"]``, ``var["true_spatial"]``
        What a gene follows, and whether its mean therefore varies over a section.
    ``var["true_log2_fold_change"]``, ``var["true_lesion_only"]``
        The treatment's effect, and whether it is confined to the lesion.
    ``varp["true_partial_correlation"]``
        The direct links between log levels, given position and cell type and before counting.
    ``uns["true_lesion_share"]``
        The lesion's typical share of a section in each condition.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_layered_tissue(n_locations=200)
    >>> list(adata.obs["true_domain"].cat.categories)
    ['outer', 'upper', 'lower', 'inner', 'lesion']
    """
    check_count("n_replicates", n_replicates)
    check_count("n_locations", n_locations, 50)
    check_count("n_genes", n_genes, sum(size for size, *_ in _FAMILIES.values()))
    check_size(2 * n_replicates, n_locations, n_genes, bytes_each=32)
    rng = np.random.default_rng(rng)
    var, folds = _genes(n_genes)
    links = _links(var["true_family"].to_numpy())
    linked = links.shape[0]
    covariance = np.linalg.inv(np.eye(linked) - links)
    mixing = np.linalg.cholesky(covariance) / np.sqrt(covariance.diagonal())[:, None]
    # A marker is scarce where it is off, so that it is not extreme where it is on.
    levels = rng.normal(np.log(1.5), 0.6, n_genes) - 0.3 * np.log(folds)
    parts = []
    for condition, share in _LESION_SHARES.items():
        for number in range(1, n_replicates + 1):
            anatomy = draw_anatomy(n_locations, share * rng.lognormal(0, 0.15), rng)
            logs = levels + _BETWEEN_ANIMALS * rng.standard_t(6, n_genes)
            logs = logs + _effects(anatomy, var, folds, condition == "treated")
            noise = rng.standard_normal(logs.shape)
            noise[:, :linked] = noise[:, :linked] @ mixing.T
            means = anatomy.depth[:, None] * np.exp(logs + _BETWEEN_CELLS * noise)
            parts.append(_section(rng.poisson(means), anatomy, condition, number))
    adata = anndata.concat(parts)
    # Recent versions of anndata would sort the layers by name.
    adata.obs = pd.concat([part.obs for part in parts])
    for column in ("section", "condition"):
        adata.obs[column] = adata.obs[column].astype("category")
    adata.obs_names, adata.var = numbered("cell", adata.n_obs), var
    adata.varp["true_partial_correlation"] = sparse.csr_matrix(
        (links[links != 0], np.nonzero(links)), (n_genes, n_genes)
    )
    adata.uns[UNIT], adata.uns[SECTIONS] = 1.0, {"library_key": "section"}
    adata.uns["true_lesion_share"] = dict(_LESION_SHARES)
    adata.uns["source"] = "Simulated by spatialbayes.datasets.simulate_layered_tissue."
    return adata


def _genes(n_genes: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the genes with their truth, and the fold change that each has in its family."""
    n_flat = n_genes - sum(size for size, *_ in _FAMILIES.values())
    rows = [
        (f"{family.capitalize()}{number}", family, fold)
        for family, (size, first, last) in (_FAMILIES | {"flat": (n_flat, 1.0, 1.0)}).items()
        for number, fold in enumerate(np.geomspace(first, last, size), 1)
    ]
    names, families, folds = map(np.array, zip(*rows, strict=True))
    calmed, responsive = np.isin(names, _CALMED), np.isin(families, ["induced", "repressed"])
    truth = {
        "true_family": pd.Categorical(families.astype(object)),
        "true_spatial": ~responsive & ~np.isin(families, ["vessel", "flat"]),
        "true_log2_fold_change": np.where(calmed, -2, responsive * np.log2(folds)),
        "true_lesion_only": calmed,
    }
    return pd.DataFrame(truth, index=pd.Index(names, dtype=object)), folds


def _links(families: np.ndarray) -> np.ndarray:
    """Return the partial correlations of the linked families, which come first."""
    links = np.zeros((np.isin(families, _LINKED).sum(),) * 2)
    for family in _LINKED:
        members = np.flatnonzero(families == family)
        for a, b, strength in _LINKS:
            links[members[a], members[b]] = strength
    return links + links.T


def _effects(anatomy: Anatomy, var: pd.DataFrame, folds: np.ndarray, treated: bool) -> np.ndarray:
    """Return what position, cell type and treatment add to the log level of each gene."""
    effects = np.zeros((len(anatomy.depth), len(var)))
    for family, signal in anatomy.signals.items():
        members = (var["true_family"] == family).to_numpy()
        effects[:, members] = np.outer(signal, np.log(folds[members]))
    reached = (anatomy.domains == "lesion")[:, None] | ~var["true_lesion_only"].to_numpy()
    return effects + treated * reached * np.log(2) * var["true_log2_fold_change"].to_numpy()


def _section(counts: np.ndarray, anatomy: Anatomy, condition: str, number: int) -> AnnData:
    name = f"{condition}_{number}"
    columns = {"section": name, "condition": condition, "cell_type": anatomy.cell_types}
    columns |= {"true_domain": anatomy.domains, "true_depth": anatomy.depth}
    obs = pd.DataFrame(columns, index=numbered(name, len(counts)))
    matrix = sparse.csr_matrix(counts.astype(np.int32))
    return AnnData(matrix, obs=obs, obsm={"spatial": anatomy.coords})
