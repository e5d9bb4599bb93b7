"""The steps of ``spatialbayes run``."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from anndata import AnnData

from . import get, pl, tl
from ._runtime.files import replacing
from ._runtime.messages import quote, warn
from .io import read
from .io._write import write_h5ad, write_table


def run(options: Namespace) -> None:
    """Analyse the input, and fill the output folder."""
    plt.switch_backend("agg")
    folder: Path = options.output
    target = folder / "results.h5ad"
    if target.exists() and options.input.exists() and target.samefile(options.input):
        raise ValueError(f"{target} is the input and would be overwritten. Choose another -o DIR.")
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Name a folder with -o.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")
        adata = read(options.input)
    if not adata.var_names.is_unique:
        repeated = adata.var_names[adata.var_names.duplicated()].unique()
        warn(f"Repeated gene names get a numbered suffix: {quote(repeated)}.")
        adata.var_names_make_unique()
    print(f"Read {adata.n_obs:,} locations and {adata.n_vars:,} genes.")

    tl.spatial_de(
        adata,
        preset=options.preset,
        layer=options.layer,
        covariates=options.covariates,
        spatial_key=options.spatial_key,
        library_key=options.library_key,
        rng=options.seed,
        n_jobs=options.threads,
    )
    table, significant = get.spatial_de(adata), get.spatial_de(adata, fdr=0.05)
    print(f"{len(significant):,} genes are spatially variable at q < 0.05.")
    write_h5ad(adata, target)
    write_table(table.rename_axis("gene").reset_index(), folder / "spatial_de.csv")
    for plot in (pl.spatial_de, pl.spatial_genes, pl.spatial_de_qq):
        _save_figure(plot, adata, folder / "figures" / f"{plot.__name__}.png")
    print(f"Results are in {folder.resolve()}: results.h5ad, spatial_de.csv and figures/.")


def _save_figure(plot: Callable[..., Any], adata: AnnData, path: Path) -> None:
    figure = np.ravel(plot(adata, show=False))[0].figure
    try:
        with replacing(path) as temporary:
            figure.savefig(temporary, dpi=150)
    finally:
        plt.close(figure)
