"""The public surface as plain data, so that a release's can be stored and compared with today's."""

import inspect
import warnings
from collections.abc import Mapping

import pandas as pd
from helpers import QUICK_OPTIONS, REQUIRED_ARGUMENTS, simulated_tissue

import spatialbayes as sb
from spatialbayes import cli

SLOTS = ("obs", "var", "obsm", "varm", "obsp", "varp", "layers", "uns")
#: The tools whose results others need, in the order to run them.
FIRST = ("spatial_de", "spatial_factors", "spatial_domains", "joint_covariance")
#: The calls that were interrupted, and the part of each result that is compared.
INTERRUPTED = {
    "spatial_de": ({}, lambda a: a.uns["spatial_de"]["table"]["log10_pval"]),
    "boost_gp": ({"mask_var": "first_genes"}, lambda a: a.uns["boost_gp"]["table"]["log_bf"]),
    "spatial_factors": (
        {"n_factors": 2, "n_draws": 8, "n_warmup": 4},
        lambda a: a.obsm["X_spatial_factors"],
    ),
    "joint_covariance": (
        {"n_draws": 8, "n_warmup": 4},
        lambda a: a.varp["joint_covariance_correlation"].data,
    ),
}


def public_objects(module=sb, prefix=""):
    """Yield every public function, class and class member, with its dotted name."""
    for name in module.__all__:
        item = getattr(module, name)
        if inspect.ismodule(item):
            yield from public_objects(item, f"{prefix}{name}.")
            continue
        yield prefix + name, item
        for member, value in vars(item).items() if inspect.isclass(item) else ():
            if not member.startswith("_") or member == "__call__":
                yield f"{prefix}{name}.{member}", value


def signatures():
    """Return each callable's parameters as name, kind and default; None for an attribute."""
    return {
        name: [
            [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
            for p in inspect.signature(item).parameters.values()
        ]
        if callable(item) and item is not sb.SpatialBayesWarning
        else None
        for name, item in public_objects()
    }


def flags():
    """Return the number of values and the choices of each option of `spatialbayes run`."""
    run = cli._parser()._subparsers._group_actions[0].choices["run"]
    return {
        flag: {"nargs": action.nargs, "choices": list(action.choices or ())}
        for action in run._actions
        for flag in action.option_strings or [action.dest]
    }


def _paths(value, path):
    yield path
    if isinstance(value, Mapping | pd.DataFrame):
        for key in value:
            if key is not None:
                yield from _paths(value[key], f"{path}/{key}")


def outputs():
    """Return the paths that each tool adds by default, and the columns of each table of `get`."""
    adata, added, seen = simulated_tissue(), {}, set()
    # bin_counts returns a new object, and adds nothing to the one that it is given.
    names = [("pp", name) for name in sb.pp.__all__ if name != "bin_counts"]
    names += [("tl", name) for name in dict.fromkeys([*FIRST, *sb.tl.__all__])]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.SpatialBayesWarning)
        for module, name in names:
            getattr(getattr(sb, module), name)(adata, **QUICK_OPTIONS.get(name, {}))
            paths = {path for slot in SLOTS for path in _paths(getattr(adata, slot), slot)}
            added[f"{module}.{name}"] = sorted(paths - seen)
            seen |= paths
    for name in sb.get.__all__:
        table = getattr(sb.get, name)(adata, *REQUIRED_ARGUMENTS.get(name, lambda _: [])(adata))
        if isinstance(table, pd.DataFrame) and not REQUIRED_ARGUMENTS.get(name):
            added[f"get.{name}"] = list(table)
    return added
