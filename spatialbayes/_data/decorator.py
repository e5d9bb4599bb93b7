"""The door of every tool: what is settled about a call before the tool begins."""

import inspect
import json
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import wraps
from numbers import Integral
from operator import length_hint
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
from anndata import AnnData

from .._runtime.checkpoints import Checkpoint
from .._runtime.checks import check_choice
from .._runtime.dask_backend import check_client
from .._runtime.docstrings import documented
from .._runtime.interrupts import interruptible
from .._runtime.jobs import Execution
from .._runtime.limits import check_limits
from .._runtime.messages import quote
from .._runtime.threads import single_threaded_blas
from .inputs.obs import check_adata, tissue_size
from .inputs.spatialdata import centroids, find_table, is_spatial_data
from .study.source import Source
from .study.units import declared_sections

P = ParamSpec("P")
R = TypeVar("R")
#: A tool's checked settings, which end up in its result.
Params = dict[str, Any]
#: The arguments that cannot change a result.
_INCIDENTAL = {"adata", "n_jobs", "client", "checkpoint", "copy", "key_added", "table_key"}
#: The keyword with which a tool or the command, calling a tool, names what its own user gave.
EXPLICIT = "_explicit"


@dataclass(frozen=True, kw_only=True)
class Call(Execution):
    """One call of a tool: where it runs, what it reads, and its settings."""

    source: Source
    #: The preset's settings, each overridden by the argument of its name unless that is None.
    params: Params

    def handed_on(self) -> dict[str, Any]:
        """Return the options with which to call another tool on the user's behalf."""
        return {"n_jobs": self.n_jobs, "client": self.client, EXPLICIT: self.source.explicit}


def tool(
    presets: Mapping[str, Params] | None = None,
    *,
    resolved_later: Collection[str] = (),
    needs_genes: bool = True,
) -> Callable[[Callable[Concatenate[Call, P], R]], Callable[P, R]]:
    """Make a public function of one that takes a `Call` first, and hold BLAS to one thread.

    That gives effect to `preset`, `table_key`, `client`, `checkpoint` and the limits. The tool adds
    the arguments that are `resolved_later` to its checkpoint itself.
    """

    def decorate(function: Callable[Concatenate[Call, P], R]) -> Callable[P, R]:
        name, signature = function.__name__, inspect.signature(function)
        signature = signature.replace(parameters=list(signature.parameters.values())[1:])
        defaults = {key: parameter.default for key, parameter in signature.parameters.items()}

        @wraps(function)
        def door(*positional: Any, **named: Any) -> R:
            users = named.pop(EXPLICIT, defaults)
            try:
                given = signature.bind(*positional, **named).arguments
            except TypeError as error:
                cure = f"Its arguments, mostly to pass by name, are {quote(defaults, 40)}."
                raise TypeError(f"{name}(): {error}. {cure}") from None
            if isinstance(given.get("spatial_key"), list | tuple):
                given["spatial_key"] = ",".join(map(str, given["spatial_key"]))
            explicit = frozenset(key for key in given if key in users and given[key] is not None)
            with (
                _table(given, defaults, needs_genes and given.get("scores") is None) as adata,
                single_threaded_blas(),
                interruptible(),
            ):
                arguments = defaults | given | {"adata": adata}
                if arguments.get("client") is not None:
                    check_client(arguments["client"])
                known = {key: value for key, value in given.items() if key not in resolved_later}
                call = Call(
                    arguments.get("n_jobs"),
                    arguments.get("client"),
                    _checkpoint(name, known, defaults),
                    source=Source.of_arguments(arguments, explicit),
                    params=_with_preset(presets, arguments) if presets else {},
                )
                _check_limits(name, arguments | call.params)
                return function(call, **arguments)  # type: ignore[call-arg]

        door.__signature__ = signature  # type: ignore[attr-defined]
        door.__annotations__ = {k: v for k, v in function.__annotations__.items() if k != "call"}
        return documented(door)

    return decorate


@contextmanager
def _table(
    given: dict[str, Any], arguments: Collection[str], needs_genes: bool
) -> Iterator[AnnData]:
    """Yield the AnnData, and fill in the sections that it is known to have."""
    data, spatial_key = given["adata"], given.get("spatial_key", "spatial")
    if not is_spatial_data(data) and given.get("table_key") is not None:
        raise TypeError("`table_key` is for a SpatialData object. Leave it out for an AnnData.")
    adata = find_table(data, given.get("table_key")) if is_spatial_data(data) else data
    check_adata(adata, needs_genes=needs_genes)
    if "library_key" in arguments and not given.get("library_key"):
        given |= {"library_key": column} if (column := declared_sections(adata)) else {}
    placed = adata is not data and "spatial_key" in arguments
    if placed := placed and spatial_key == "spatial" and spatial_key not in adata.obsm:
        adata.obsm[spatial_key] = centroids(data, adata)
    try:
        yield adata
        placed &= bool(given.get("copy"))
    finally:
        if placed:
            del adata.obsm[spatial_key]


def _with_preset(presets: Mapping[str, Params], arguments: Params) -> Params:
    check_choice("preset", arguments["preset"], presets)
    settings = presets[arguments["preset"]]
    return settings | {key: arguments[key] for key in settings if arguments.get(key) is not None}


def _check_limits(name: str, arguments: Params) -> None:
    """Check the whole numbers. The tool itself says what is wrong with any other value."""
    amounts = {
        key: int(value)
        for key, value in arguments.items()
        if key.startswith("n_") and isinstance(value, Integral)
    }
    amounts.setdefault("n_factors", length_hint(arguments.get("ranges")))
    check_limits(amounts, name, tissue_size(arguments["adata"]))


def _checkpoint(name: str, given: Params, defaults: Params) -> Checkpoint | None:
    if given.get("checkpoint") is None:
        return None
    checkpoint = Checkpoint(Path(given["checkpoint"]).expanduser())
    texts = {key: _as_text(value) for key, value in given.items() if key not in _INCIDENTAL}
    # Defaults are left out, so that an argument added later does not outdate checkpoints.
    changed = [
        f"{key}={text}"
        for key, text in sorted(texts.items())
        if defaults[key] is inspect.Parameter.empty or text != _as_text(defaults[key])
    ]
    checkpoint.depend_on(name, *changed)
    return checkpoint


def _as_text(value: object) -> str:
    def plain(item: Any) -> Any:
        if isinstance(item, np.random.Generator):
            return item.bit_generator.state
        return sorted(item) if isinstance(item, set) else np.asarray(item).tolist()

    return json.dumps(value, default=plain)
