"""Clusters of cells that vary together."""

from typing import Any, Literal

import numpy as np
from anndata import AnnData

from .._data.decorator import Call, tool
from .._data.prerequisites import merge_slots, with_prerequisite
from .._data.results.write import result_key, write_slots
from .._runtime.checks import check_count
from .._tools.arguments import choose_method, given_names, resolve_seed
from .._tools.covariance_clusters import run
from ._joint_covariance import joint_covariance


@tool()
def covariance_clusters(
    call: Call,
    adata: AnnData,
    n_clusters: int | None = None,
    *,
    method: Literal["profiles", "spectral"] | None = None,
    n_eigenvectors: int | None = None,
    covariance_key: str = "joint_covariance",
    key_added: str | None = None,
    rng: int | np.random.Generator | None = 0,
    n_jobs: int | None = None,
    client: Any = None,
    table_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Cluster the cells that vary together, from the joint covariance.

    Parameters
    ----------
    adata
        After :func:`spatialbayes.tl.joint_covariance`, which is run first, with its defaults, if
        its result is absent.
    n_clusters
        By default at the elbow of the variance within them.
    method
        ``"profiles"`` clusters all sections together, by each cell's expression summed with that
        of the cells that it is correlated with. ``"spectral"`` is the method of
        :cite:t:`Chakrabarti2024`, on the correlation alone. It clusters sections apart, and then
        numbers their clusters alike by expression, whether or not they are really the same. By
        default the first, unless the covariance has the published preset or `n_eigenvectors` is
        given.
    n_eigenvectors
        For ``"spectral"``: up to 10; by default at the elbow of each section's eigenvalues.
    covariance_key
        The `key_added` of the joint covariance.
    key_added
        The key of the result; by default ``"covariance_clusters"``.
    {rng}
    {n_jobs}
    {client}
    {table_key}
    {copy}

    Returns
    -------
    None, or the new AnnData, with:

    ``obs[key]``
        The cluster; missing for cells that the model left out.
    ``uns[key]``
        For each section, `eigenvalues`, `n_eigenvectors`, and the variance `within` 1, 2, …
        clusters. Profiles have the same in all sections, with shares of variance as eigenvalues.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_joint_covariance(300, 9, structure="network")
    >>> sb.tl.covariance_clusters(adata, n_clusters=3)
    >>> adata.obs["covariance_clusters"].nunique()
    3
    """
    key, seed = result_key(adata, key_added, "tl.covariance_clusters"), resolve_seed(rng)
    for_spectral = given_names(n_eigenvectors=n_eigenvectors)
    chosen = choose_method(method, "profiles", "spectral", "default", for_spectral)
    if n_clusters is not None:
        check_count("n_clusters", n_clusters)
    work, gained = with_prerequisite(adata, covariance_key, joint_covariance, call, rng=seed)
    params = {"n_clusters": n_clusters, "covariance_key": covariance_key, "rng": seed}
    slots = run(work, params | {"method": chosen}, n_eigenvectors, key, n_jobs)
    return write_slots(adata, copy=copy, **merge_slots(gained, slots))
