"""Results into an AnnData, all at once."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._compute.digests import stamp
from ..._runtime.messages import info
from ..inputs.obs import stored_entry

#: The layout of stored results. Raising it needs a migration in `read_result`.
FORMAT_VERSION = 2
#: Results by attribute of the AnnData, then by key.
Slots = dict[str, dict[str, Any]]


def result_key(adata: AnnData, key_added: str | None, tool: str, default: str = "") -> str:
    """Return the key to store under, if it can be saved and holds nothing of another kind."""
    default = default or tool.split(".")[1]
    if key_added is None or key_added == default:
        return default
    if not isinstance(key_added, str) or key_added in ("", ".", "..") or "/" in key_added:
        raise ValueError(f"`key_added` must be a name without '/', not {key_added!r}.")
    if key_added in adata.uns and stored_entry(adata, key_added, "tool") != tool:
        raise ValueError(
            f"`key_added` would overwrite `adata.uns[{key_added!r}]`, which holds something else. "
            "Choose another name."
        )
    return key_added


def location_digests(adata: AnnData, params: Mapping[str, Any]) -> str:
    """Digest the names and the coordinates, for a result without a fingerprint of its inputs."""
    names = pd.util.hash_array(adata.obs_names.to_numpy(dtype=object), categorize=False)
    coords = adata.obsm.get(params.get("spatial_key") or "spatial")
    bits = (
        np.array(coords, np.float64).view(np.uint64)
        if isinstance(coords, np.ndarray) and coords.dtype.kind in "iuf"
        else names
    )
    return " ".join(f"{int(part.sum()):x}" for part in (names, bits))


def record(
    adata: AnnData,
    tool: str,
    params: Mapping[str, Any],
    *,
    inputs: Mapping[str, Any] | None = None,
    built_on: str | None = None,
    **entries: Any,
) -> dict[str, Any]:
    """Make an entry of `uns`. None is left out, since older readers cannot open it.

    The result goes stale when the `inputs` that it fingerprints change, by default those of the
    result under the key `built_on`, or when that one is replaced by another.
    """
    params = {name: value for name, value in params.items() if value is not None}
    entries = {name: value for name, value in entries.items() if value is not None}
    if built_on is not None:
        entries["built_on"] = {"key": built_on, "stamp": adata.uns[built_on]["stamp"]}
        inputs = inputs or adata.uns[built_on].get("inputs")
    # How the input was found does not make a result another.
    settings = {
        k: v
        for k, v in params.items()
        if k not in ("layer", "values", "guesses", "unmeasured_genes")
    }
    return {
        "tool": tool,
        "format_version": FORMAT_VERSION,
        "n_obs": adata.n_obs,
        "n_vars": adata.n_vars,
        "stamp": stamp(settings, entries),
        "params": params,
        **({"inputs": dict(inputs)} if inputs else {"locations": location_digests(adata, params)}),
        **entries,
    }


def write_slots(adata: AnnData, *, copy: bool, **slots: Mapping[str, Any]) -> AnnData | None:
    """Write finished results, given by attribute and key, and undo all of it if any part fails."""
    if copy:
        adata = adata.to_memory(copy=True) if adata.isbacked else adata.copy()
    elif adata.is_view:
        # As scanpy does: the parent stays untouched.
        adata._init_as_actual(adata.to_memory(copy=True))
    before = [
        (attribute, key, getattr(adata, attribute).get(key))
        for attribute, entries in slots.items()
        for key in entries
    ]
    try:
        for attribute, key, _ in before:
            getattr(adata, attribute)[key] = slots[attribute][key]
    except BaseException:
        for attribute, key, old in before:
            if old is not None:
                getattr(adata, attribute)[key] = old
            elif key in getattr(adata, attribute):
                del getattr(adata, attribute)[key]
        raise
    info("added " + ", ".join(f"{attribute}[{key!r}]" for attribute, key, _ in before))
    return adata if copy else None


def by_location(values: np.ndarray, rows: np.ndarray, n_obs: int, fill: float = 0) -> np.ndarray:
    """Spread rows over all of `obs`. Embeddings get zeros elsewhere, which scanpy can work with."""
    spread = np.full((n_obs, *values.shape[1:]), fill, values.dtype)
    spread[rows] = values
    return spread


def by_gene(values: np.ndarray, genes: np.ndarray, n_vars: int) -> np.ndarray:
    """Spread rows for the positions `genes` over all of `var`, with zeros elsewhere."""
    spread = np.zeros((n_vars, *values.shape[1:]), values.dtype)
    spread[genes] = values
    return spread
