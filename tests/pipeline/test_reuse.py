"""The command prepares its input once, and gets what the tools get one by one."""

from collections import Counter

import anndata
import pytest
import scanpy as sc
from helpers import assert_equal

import spatialbayes as sb
from spatialbayes._data import neighbors
from spatialbayes._data.inputs import matrix, size_factors
from spatialbayes._data.reuse import reused, unchanging
from spatialbayes.cli import main


def test_only_what_comes_from_an_unchanging_object_is_kept(tissue):
    first = reused(unchanging(tissue), "a", list)
    assert reused(tissue, "a", list) is first
    assert reused(tissue, "b", list) is not first
    other = tissue.copy()
    assert reused(other, "a", list) is not reused(other, "a", list)


@pytest.mark.parametrize("normalised", [False, True])
@pytest.mark.long
def test_the_command_prepares_once_and_changes_nothing(tissue, tmp_path, monkeypatch, normalised):
    if normalised:
        sc.pp.normalize_total(tissue)
        sc.pp.log1p(tissue)
    tissue.write_h5ad(tmp_path / "in.h5ad")
    sb.tl.spatial_de(tissue)
    for tool in (sb.tl.spatial_factors, sb.tl.expression_patterns, sb.tl.gene_modules):
        tool(tissue)
    calls = Counter()

    def count(module, name):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, **k: calls.update([name]) or original(*a, **k))

    count(matrix, "_by_gene")
    count(size_factors, "reference_genes")
    count(neighbors, "neighbor_graph")
    steps = ["--steps", "genes", "factors", "patterns", "modules"]
    assert main(["run", str(tmp_path / "in.h5ad"), "-o", str(tmp_path / "out"), *steps]) == 0
    assert calls == {"_by_gene": 1, "reference_genes": 1, "neighbor_graph": 1}
    saved = anndata.read_h5ad(tmp_path / "out/results.h5ad")
    assert_equal(saved.var, tissue.var)
    for key in ("X_spatial_factors", "X_expression_patterns"):
        assert_equal(saved.obsm[key], tissue.obsm[key])
