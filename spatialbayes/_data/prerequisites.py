"""Tools that build on another tool's result."""

from collections.abc import Callable, Mapping
from typing import Any

from anndata import AnnData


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


def check_inherited(result: Mapping[str, Any], source: Mapping[str, Any]) -> None:
    """Refuse input arguments that contradict those of the result that a tool builds on."""
    for name, value in source.items():
        stored = result["params"].get(name)
        if value not in (None, "spatial", stored):
            raise ValueError(
                f"The stored result was fitted with `{name}={stored!r}`, not {value!r}. "
                f"Run `sb.{result['tool']}` again with it."
            )
