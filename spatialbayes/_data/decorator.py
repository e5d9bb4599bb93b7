"""What happens around every call of a tool."""

import inspect
import json
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from anndata import AnnData

from .._runtime.checkpoints import Checkpoint
from .._runtime.dask_backend import check_client
from .._runtime.docstrings import documented
from .._runtime.explicit import explicit
from .._runtime.jobs import Execution, executing, execution
from .._runtime.threads import single_threaded_blas
from .inputs.obs import check_adata
from .inputs.spatialdata import centroids, find_table, is_spatial_data
from .study.units import declared_sections

F = TypeVar("F", bound=Callable[..., Any])
#: The arguments that cannot change a result.
_INCIDENTAL = {"adata", "n_jobs", "client", "checkpoint", "copy", "key_added", "table_key"}


def tool_that_fingerprints(*arguments: str) -> Callable[[F], F]:
    """Like `tool`, for one that adds these arguments to its checkpoint itself, once resolved."""
    return lambda function: tool(function, arguments)


def tool(function: F, resolved_later: Collection[str] = ()) -> F:
    """Give effect to `table_key`, `client` and `checkpoint`, and hold BLAS to one thread."""
    signature = inspect.signature(function)

    @wraps(function)
    def call(*positional: Any, **named: Any) -> Any:
        try:
            given = signature.bind(*positional, **named).arguments
        except TypeError as error:
            raise TypeError(f"{function.__name__}(): {error}") from None
        if isinstance(given.get("spatial_key"), list | tuple):
            given["spatial_key"] = ",".join(map(str, given["spatial_key"]))
        names = [name for name, value in given.items() if value is not None]
        with explicit(names), _table(given, signature) as adata, single_threaded_blas():
            known = {name: value for name, value in given.items() if name not in resolved_later}
            with executing(_execution(function.__name__, known, signature)):
                return function(**given | {"adata": adata})

    return cast(F, documented(call))


@contextmanager
def _table(given: dict[str, Any], signature: inspect.Signature) -> Iterator[AnnData]:
    """Yield the AnnData, and fill in the sections that it is known to have."""
    data, spatial_key = given["adata"], given.get("spatial_key", "spatial")
    if not is_spatial_data(data) and given.get("table_key") is not None:
        raise TypeError("`table_key` is for a SpatialData object. Leave it out for an AnnData.")
    adata = check_adata(find_table(data, given.get("table_key")) if is_spatial_data(data) else data)
    if "library_key" in signature.parameters and not given.get("library_key"):
        given |= {"library_key": column} if (column := declared_sections(adata)) else {}
    placed = adata is not data and "spatial_key" in signature.parameters
    if placed := placed and spatial_key == "spatial" and spatial_key not in adata.obsm:
        adata.obsm[spatial_key] = centroids(data, adata)
    try:
        yield adata
        placed &= bool(given.get("copy"))
    finally:
        if placed:
            del adata.obsm[spatial_key]


def _execution(name: str, given: dict[str, Any], signature: inspect.Signature) -> Execution:
    # A tool that another one calls shares its cluster.
    client, checkpoint = given.get("client") or execution().client, None
    if client is not None:
        check_client(client)
    if given.get("checkpoint") is not None:
        checkpoint = Checkpoint(Path(given["checkpoint"]).expanduser())
        texts = {key: _as_text(value) for key, value in given.items() if key not in _INCIDENTAL}
        # Defaults are left out, so that an argument added later does not outdate checkpoints.
        changed = [
            f"{key}={text}"
            for key, text in sorted(texts.items())
            if (default := signature.parameters[key].default) is inspect.Parameter.empty
            or text != _as_text(default)
        ]
        checkpoint.depend_on(name, *changed)
    return Execution(client, checkpoint)


def _as_text(value: object) -> str:
    def plain(item: Any) -> Any:
        if isinstance(item, np.random.Generator):
            return item.bit_generator.state
        return sorted(item) if isinstance(item, set) else np.asarray(item).tolist()

    return json.dumps(value, default=plain)
