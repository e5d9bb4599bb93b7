"""Fast Bayesian Gaussian-process models of spatial transcriptomics."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._runtime.messages import SpatialBayesWarning

if TYPE_CHECKING:
    from . import datasets, get, pl, pp, tl, vecchia
    from ._report import report
    from .io import read

__version__ = "0.1.0"
__all__ = ["SpatialBayesWarning", "datasets", "get", "pl", "pp", "read", "report", "tl", "vecchia"]
_FUNCTIONS = {"read": ".io", "report": "._report"}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that importing the package and `--help` are instant.
    if name in _FUNCTIONS:
        return getattr(import_module(_FUNCTIONS[name], __name__), name)
    if name in __all__:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
