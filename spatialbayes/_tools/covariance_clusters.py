"""From a stored joint covariance to the slots of its cell clusters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._data.decorator import Params
from .._data.inputs.locations import read_locations
from .._data.inputs.obs import read_embedding
from .._data.results.labels import label_colors, ranked_labels
from .._data.results.write import Slots, record
from .._runtime.checks import check_count
from .._runtime.messages import info, warn
from ..models.joint_covariance import cluster_profiles, cluster_sections
from .joint_covariance.results import TOOL


def _method(given: str | None, joint: Mapping[str, Any]) -> str:
    """Keep the paper's method for the paper's fit, and for a stored fit that has no profiles."""
    if "profile_variances" in joint:
        return given or ("spectral" if joint["params"]["preset"] == "published" else "profiles")
    if given == "profiles":
        raise ValueError(f"This stored fit holds no profiles of cells. Run `sb.{TOOL}` again.")
    info("the stored fit holds no profiles of cells, so the method is 'spectral'")
    return "spectral"


def run(
    adata: AnnData, params: Params, n_eigenvectors: int | None, key: str, n_jobs: int | None
) -> Slots:
    """Cluster the cells in one of the stored embeddings."""
    base, n_clusters = params["covariance_key"], params["n_clusters"]
    joint = adata.uns[base]
    method = _method(params["method"], joint)
    embedding = read_embedding(adata, f"X_{base}" + "_profiles" * (method == "profiles"))
    geometry = {name: joint["params"].get(name) for name in ("spatial_key", "library_key")}
    locations = read_locations(adata, **geometry)
    locations = locations.subset(adata.obs[f"{base}_order"].to_numpy()[locations.rows] >= 0)
    rows = [locations.rows[section] for section in locations.sections]
    for name, value, most in (
        ("n_clusters", n_clusters, max(map(len, rows))),
        ("n_eigenvectors", n_eigenvectors, embedding.shape[1]),
    ):
        if value is not None:
            check_count(name, value)
            if value > most:
                raise ValueError(f"`{name}` is {value}, but can be at most {most} here. Lower it.")
    present = locations.present_names
    stored = pd.Index(joint["sections"]).get_indexer(present)
    if (stored < 0).any():
        raise ValueError(f"The sections have been renamed. Run `sb.{TOOL}` again.")
    eigenvalues, profiles = joint["eigenvalues"][stored], joint["eigenvector_profiles"][stored]
    parts = [embedding[part] for part in rows]
    if method == "profiles":
        eigenvalues = np.tile(joint["profile_variances"], (len(parts), 1))
        clustering = cluster_profiles(parts, n_clusters, params["rng"], n_jobs)
    else:
        clustering = cluster_sections(
            parts, eigenvalues, profiles, n_clusters, n_eigenvectors, params["rng"], n_jobs
        )

    flat, codes = np.concatenate(clustering.labels), np.full(adata.n_obs, -1)
    ranked = ranked_labels(np.eye(flat.max() + 1, dtype=np.float32)[flat])[0]
    largest = np.mean(ranked.codes == 0)
    if method == "spectral" and largest > 0.9 and len(ranked.categories) > 1:
        warn(
            f"One cluster holds {largest:.0%} of the cells, which are hardly correlated once the "
            "genes' covariance is allowed for. Use `method='profiles'`, or for anatomical regions "
            "`sb.tl.spatial_domains`."
        )
    codes[locations.rows] = ranked.codes
    labels = pd.Categorical.from_codes(codes, ranked.categories)
    result = record(
        adata,
        "tl.covariance_clusters",
        params | geometry | {"n_clusters": len(labels.categories), "method": method},
        built_on=base,
        sections=np.array(present, dtype=object),
        eigenvalues=eigenvalues,
        n_eigenvectors=clustering.n_eigenvectors,
        within=clustering.within,
    )
    return {"obs": {key: labels}, "uns": {key: result, **label_colors(key, labels)}}
