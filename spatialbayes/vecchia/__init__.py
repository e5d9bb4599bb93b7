"""Gaussian processes in linear time, on plain arrays.

The Vecchia (nearest-neighbour) approximation orders the locations and conditions each on a few
earlier neighbours, which makes the Cholesky factor of the precision sparse. `dense` holds plain
versions of the same functions, for checking.
"""

from . import dense
from ._binning import Bins, bin_locations
from ._conjugate import ConjugatePosterior, conjugate_posterior
from ._factor import Factor, factorize
from ._graph import NeighborGraph, neighbor_graph
from ._kernels import Kernel
from ._neighbors import nearest_earlier
from ._ordering import maximin_order

__all__ = [
    "Bins",
    "ConjugatePosterior",
    "Factor",
    "Kernel",
    "NeighborGraph",
    "bin_locations",
    "conjugate_posterior",
    "dense",
    "factorize",
    "maximin_order",
    "nearest_earlier",
    "neighbor_graph",
]
