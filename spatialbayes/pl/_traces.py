"""Trace plots, for any sampler."""

import numpy as np
from anndata import AnnData

from .. import get
from .._data.results.draws import read_sampled
from .._data.results.labels import palette
from .._plotting.style import AxesLike, chart, finish, panels, plain, set_title
from .._runtime.docstrings import documented


@documented
def traces(
    adata: AnnData,
    *,
    key: str = "spatial_factors",
    ax: AxesLike | None = None,
    show: bool | None = None,
) -> np.ndarray:
    """Show, for each traced quantity, a typical entry and the one that mixes worst.

    Each colour is a chain. After convergence they overlap, like one fuzzy band.

    Parameters
    ----------
    adata
        After a tool that samples.
    {key}
    {ax:panels}
    {show}

    Returns
    -------
    The panels' axes, as a flat array.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_joint_covariance(300, 9, structure="network")
    >>> sb.tl.joint_covariance(adata)
    >>> axes = sb.pl.traces(adata, key="joint_covariance")
    """
    result, draws = read_sampled(adata, key), get.draws(adata, key=key)
    names = sorted(map(str, draws))
    axes = panels(ax, 2 * len(names), 2, (4.6, 1.7))
    for name, row in zip(names, axes.reshape(-1, 2), strict=True):
        ess, rhat = (np.asarray(result[part][name]) for part in ("ess", "rhat"))
        order = np.argsort(ess, axis=None)
        for kind, flat, panel in zip(
            ("typical", "worst"), order[[len(order) // 2, 0]], row, strict=True
        ):
            index = np.unravel_index(flat, ess.shape)
            entry = draws[name][(slice(None), slice(None), *index)]
            for chain, color in zip(entry.to_numpy(), palette(len(entry)), strict=True):
                chart(panel).plot(chain, color=color, linewidth=0.5, alpha=0.8)
            where = ", ".join(plain(entry[axis].item(), 14) for axis in draws[name].dims[2:])
            title = f"{kind}: {name}[{where}], R-hat {rhat[index]:.2f}, ESS {ess[index]:.0f}"
            set_title(panel, title, 8)
            panel.tick_params(labelsize=7)
    for panel in axes[-2:]:
        panel.set_xlabel("draw", fontsize=8)
    finish(show, ax)
    return axes
