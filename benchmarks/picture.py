"""The README's picture."""

from pathlib import Path

import matplotlib.pyplot as plt

import spatialbayes as sb

from .common import real_tissue


def readme():
    adata = real_tissue("visium_breast_crop")
    for tool in (sb.tl.spatial_de, sb.tl.spatial_domains, sb.tl.expression_patterns):
        tool(adata)
    figure, axes = plt.subplots(1, 4, figsize=(13, 2.9), layout="constrained")
    sb.pl.spatial_genes(adata, n_genes=1, ax=axes[0])
    pattern = int(adata.var["expression_patterns"]["KRT14"])
    sb.pl.expression_patterns(adata, pattern, n_genes=0, ax=axes[1])
    sb.pl.spatial_domains(adata, ax=axes[2:])
    figure.savefig(Path(__file__).parent.parent / "docs/figures/overview.png", dpi=100)
