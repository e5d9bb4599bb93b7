"""Results into an AnnData, all at once, and out again."""

from collections.abc import Callable, Mapping
from hashlib import blake2b
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._runtime.messages import info

#: The layout of stored results. Raising it needs a migration in `read_result`.
FORMAT_VERSION = 1


def check_adata(adata: object) -> AnnData:
    """Refuse anything but an AnnData with locations and genes."""
    if not isinstance(adata, AnnData):
        tables = hasattr(adata, "tables")
        cure = "Pass one of its `tables`." if tables else "Load files with `sb.read(path)`."
        raise TypeError(f"Expected an AnnData, not a {type(adata).__name__}. {cure}")
    if 0 in adata.shape:
        raise ValueError(
            f"The AnnData has {adata.n_obs} locations and {adata.n_vars} genes. "
            "Check the filters that made it."
        )
    return adata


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


def stored_entry(adata: AnnData, key: str, name: str, default: Any = None) -> Any:
    """Return ``uns[key][name]``, whatever `uns[key]` may be."""
    entry = adata.uns.get(key)
    return entry.get(name, default) if isinstance(entry, Mapping) else default


def _location_digests(adata: AnnData, params: Mapping[str, Any]) -> list[str]:
    """Digest the names and the coordinates, in any order. Resampling changes both."""
    names = pd.util.hash_array(adata.obs_names.to_numpy(dtype=object), categorize=False)
    coords = adata.obsm.get(params.get("spatial_key") or "spatial")
    bits = (
        np.array(coords, np.float64).view(np.uint64)
        if isinstance(coords, np.ndarray) and coords.dtype.kind in "iuf"
        else names
    )
    return [f"{int(part.sum()):x}" for part in (names, bits)]


def record(
    adata: AnnData,
    tool: str,
    params: Mapping[str, Any],
    *,
    built_on: str | None = None,
    **entries: Any,
) -> dict[str, Any]:
    """Make an entry of `uns`. None is left out, since older readers cannot open it.

    The result goes stale when the one under the key `built_on` is replaced by another.
    """
    params = {name: value for name, value in params.items() if value is not None}
    entries = {name: value for name, value in entries.items() if value is not None}
    numbers = [
        np.ravel(v)[:1000].tobytes()
        for v in entries.values()
        if isinstance(v, np.ndarray) and v.dtype.kind == "f"
    ]
    if built_on is not None:
        entries["built_on"] = {"key": built_on, "stamp": adata.uns[built_on]["stamp"]}
    return {
        "tool": tool,
        "format_version": FORMAT_VERSION,
        "n_obs": adata.n_obs,
        "n_vars": adata.n_vars,
        "locations": " ".join(_location_digests(adata, params)),
        "stamp": blake2b(repr(params).encode() + b"".join(numbers), digest_size=8).hexdigest(),
        "params": params,
        **entries,
    }


def write_slots(adata: AnnData, *, copy: bool, **slots: Mapping[str, Any]) -> AnnData | None:
    """Write finished results, given by attribute and key, and undo all of it if any part fails."""
    if copy:
        adata = adata.to_memory(copy=True) if adata.isbacked else adata.copy()
    elif adata.is_view:
        adata._init_as_actual(
            adata.to_memory(copy=True)
        )  # as scanpy does: the parent stays untouched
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


def with_prerequisite(
    adata: AnnData, key: str, tool: Callable[..., object], **options: Any
) -> tuple[AnnData, dict[str, dict[str, Any]]]:
    """Return an AnnData that has the result `key`, and the slots gained by computing it, if any.

    The tool runs on a stand-in that shares the data. The caller writes those slots with its own,
    so that a failure still leaves `adata` untouched.
    """
    # Under any other key than the default, a missing result is more likely a misspelt one.
    if key in adata.uns or key != tool.__name__:
        return adata, {}
    mappings = ("uns", "obsm", "varm", "obsp", "varp", "layers")
    shared = {name: {k: v for k, v in getattr(adata, name).items() if k} for name in mappings}
    work = AnnData(adata.X, obs=adata.obs.copy(), var=adata.var.copy(), **shared)
    before = {name: dict(getattr(work, name)) for name in mappings[:-1]}
    tool(work, **options)
    gained = {
        name: {
            key: value for key, value in getattr(work, name).items() if old.get(key) is not value
        }
        for name, old in before.items()
    }
    for name, frame in (("obs", work.obs), ("var", work.var)):
        own = [c for c in frame if c not in getattr(adata, name) or str(c).startswith(f"{key}_")]
        gained[name] = {column: frame[column].array for column in own}
    return work, gained


def merge_slots(*parts: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    """Join several sets of slots."""
    merged: dict[str, dict[str, Any]] = {}
    for part in parts:
        for attribute, entries in part.items():
            merged.setdefault(attribute, {}).update(entries)
    return merged


def by_gene(values: np.ndarray, genes: np.ndarray, n_vars: int) -> np.ndarray:
    """Spread rows for the positions `genes` over all of `var`, with zeros elsewhere."""
    spread = np.zeros((n_vars, *values.shape[1:]), values.dtype)
    spread[genes] = values
    return spread


def read_result(adata: AnnData, key: str, tool: str) -> dict[str, Any]:
    """Return what `tool`, such as ``"tl.spatial_de"``, stored, if it still describes `adata`."""
    result = check_adata(adata).uns.get(key)
    if not isinstance(result, Mapping) or result.get("tool") != tool:
        raise KeyError(
            f"`adata.uns[{key!r}]` holds no result of `sb.{tool}`. Run that first, or pass the "
            "`key=` that you gave it as `key_added`."
        )
    if result["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"`adata.uns[{key!r}]` was written by a newer spatialbayes. Upgrade to read it."
        )
    if result["n_obs"] != adata.n_obs:
        raise ValueError(
            f"`adata.uns[{key!r}]` was computed on {result['n_obs']} locations, but there are "
            f"now {adata.n_obs}. Run `sb.{tool}` again."
        )
    digests = zip(
        result["locations"].split(), _location_digests(adata, result["params"]), strict=True
    )
    if not any(then == now for then, now in digests):
        raise ValueError(
            f"`adata.uns[{key!r}]` was computed on other locations. Run `sb.{tool}` again."
        )
    base = result.get("built_on")
    if base and stored_entry(adata, base["key"], "stamp", base["stamp"]) != base["stamp"]:
        raise ValueError(
            f"`adata.uns[{base['key']!r}]` has changed since `adata.uns[{key!r}]` was built on it. "
            f"Run `sb.{tool}` again."
        )
    return dict(result)


def differing_settings(result: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    """Name the settings in which a stored result differs, whether or not it has been saved."""
    stored = result["params"]
    return [
        name
        for name, value in wanted.items()
        if not np.array_equal(np.array(stored.get(name), object), np.array(value, object))
    ]


def check_inherited(result: Mapping[str, Any], source: Mapping[str, Any]) -> None:
    """Refuse input arguments that contradict those of the result that a tool builds on."""
    for name, value in source.items():
        stored = result["params"].get(name)
        if value not in (None, "spatial", stored):
            raise ValueError(
                f"The stored result was fitted with `{name}={stored!r}`, not {value!r}. "
                f"Run `sb.{result['tool']}` again with it."
            )


def present_genes(adata: AnnData, names: pd.Index | pd.Series, tool: str) -> np.ndarray:
    """Mark the names that `adata` still has, of which there must be some."""
    present = np.asarray(names.isin(adata.var_names))
    if not present.any():
        raise ValueError(
            f"None of the genes that `sb.{tool}` analysed is in `adata.var_names` now. "
            "Run it again after renaming or subsetting genes."
        )
    return present


def resolve_seed(rng: int | np.random.Generator | None) -> int:
    """Turn `rng` into a number that can be stored, and that reproduces the result."""
    if rng is None:
        return 0
    if isinstance(rng, np.random.Generator):
        return int(rng.integers(2**63))
    if isinstance(rng, int | np.integer) and 0 <= rng < 2**63:
        return int(rng)
    raise ValueError(f"`rng` must be a non-negative whole number or a Generator, not {rng!r}.")
