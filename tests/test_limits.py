"""Settings whose cost explodes are refused at once, and all others still run."""

import re
from operator import attrgetter
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import QUICK_OPTIONS, assert_equal, make

import spatialbayes as sb
from spatialbayes._data.inputs import matrix
from spatialbayes._runtime import limits
from spatialbayes._runtime.jobs import Execution, executing
from spatialbayes._runtime.limits import LIMITS, Cost, check_cost
from spatialbayes._tools.joint_covariance import run as joint
from spatialbayes.vecchia import graph

REFUSAL = r"would take about [\d,]+ (minutes|hours|days|years).*\. \w.*SPATIALBAYES_MAX_MINUTES"
COHORT = {"condition_key": "side"}


@pytest.fixture(autouse=True)
def _a_laptop(monkeypatch):
    monkeypatch.delenv("SPATIALBAYES_MAX_MINUTES", raising=False)
    monkeypatch.setenv("SPATIALBAYES_MEMORY_GB", "16")
    monkeypatch.setattr(limits, "thread_count", lambda n_jobs: n_jobs or 4)


@pytest.fixture
def _nothing_is_read(monkeypatch):
    monkeypatch.setattr(matrix, "_by_gene", lambda *_: pytest.fail("the matrix was read"))


def counts(n, q):
    rng = np.random.default_rng(0)
    values = np.resize(rng.integers(0, 4, 100_003, np.int8), (n, q))
    return make(values, rng.random((n, 2)), side=np.arange(n) % 2)


@pytest.fixture(scope="module")
def section():
    return counts(6000, 4000)


@pytest.mark.usefixtures("_nothing_is_read")
@pytest.mark.parametrize(
    ("tool", "options", "cause"),
    [
        ("spatial_factors", {"n_neighbors": 3000}, "n_neighbors=3000"),
        ("expression_patterns", {"n_neighbors": 3000}, "n_neighbors=3000"),
        ("gene_modules", {"n_neighbors": 3000}, "n_neighbors=3000"),
        ("joint_covariance", {"n_neighbors": np.int32(3000)}, "n_neighbors=3000"),
        ("spatial_domains", {"n_domains": 5000}, "n_domains=5000"),
        ("spatial_domains", {"n_domains": 5500, "preset": "published"}, "n_domains=5500"),
        ("compare_conditions", {"n_domains": 5000, **COHORT}, "n_domains=5000"),
        ("covariance_clusters", {"n_clusters": 5000}, "n_clusters=5000"),
        ("spatial_factors", {"n_factors": 3000}, "n_factors=3000"),
        ("spatial_factors", {"ranges": np.ones(3000)}, "n_factors=3000"),
        ("expression_patterns", {"n_patterns": 2000}, "n_patterns=2000"),
        ("gene_modules", {"n_modules": 2000}, "n_modules=2000"),
        ("gene_modules", {"n_starts": 10**5}, "n_starts=100000"),
        ("expression_patterns", {"n_starts": 10**9}, "n_starts=1000000000"),
        ("spatial_factors", {"n_draws": 10**7}, "20,000,600 steps"),
        ("spatial_factors", {"method": "variational", "n_draws": 10**8}, "steps"),
        ("joint_covariance", {"thin": 10**5}, "steps"),
        ("boost_gp", {"method": "mcmc", "n_chains": 1000}, "1,000,000 steps"),
        ("boost_gp", {"length_scales": np.arange(1, 1001)}, "1,000 length scales"),
    ],
)
def test_hours_are_refused_before_anything_is_read(section, tool, options, cause):
    with pytest.raises(ValueError, match=f"{cause}.* on 6,000 locations {REFUSAL}"):
        getattr(sb.tl, tool)(section, **options)
    assert not section.uns


@pytest.mark.usefixtures("_nothing_is_read")
@pytest.mark.parametrize("argument", ["genes", "mask_var"])
def test_a_joint_covariance_of_all_genes_is_refused(argument):
    adata = counts(200, 18_000)
    chosen = adata.var_names if argument == "genes" else np.ones(adata.n_vars, bool)
    with pytest.raises(ValueError, match=f"18,000 genes on 200 locations {REFUSAL}"):
        sb.tl.joint_covariance(adata, **{argument: chosen})


def test_genes_that_the_sample_of_rows_missed_are_counted_before_the_fit(monkeypatch):
    adata = counts(200, 1100)
    monkeypatch.setattr(joint, "size_before_reading", lambda *_: joint.Size(200, 0, True))
    monkeypatch.setattr(joint, "location_graph", lambda *_: pytest.fail("the fit began"))
    monkeypatch.setenv("SPATIALBAYES_MAX_MINUTES", "0.1")
    with pytest.raises(ValueError, match="1,100 genes on 200 locations would take"):
        sb.tl.joint_covariance(adata, genes=adata.var_names)


@pytest.mark.filterwarnings("ignore:Left out the genes")
def test_named_genes_without_counts_cost_nothing():
    adata = counts(200, 9000)
    adata.X[:, 12:] = 0
    sb.tl.joint_covariance(adata, genes=adata.var_names, size_factors="none")
    assert len(adata.uns["joint_covariance"]["genes"]) == 12


def test_an_unusual_setting_runs_if_it_is_quick_or_allowed(tissue, monkeypatch):
    options = {"n_neighbors": 101, "ranges": 30.0, "copy": True}
    expected = sb.tl.spatial_factors(tissue, 2, **options)
    monkeypatch.setenv("SPATIALBAYES_MAX_MINUTES", "0")
    with pytest.raises(ValueError, match="n_neighbors=101"):
        sb.tl.spatial_factors(tissue, 2, **options)
    monkeypatch.setenv("SPATIALBAYES_MAX_MINUTES", "inf")
    assert_equal(sb.tl.spatial_factors(tissue, 2, **options), expected)


def test_usual_amounts_pass_and_others_are_judged_by_threads_and_memory(monkeypatch):
    class Cluster:
        def nthreads(self):
            return {"a": 50, "b": 50}

    check_cost({name: limit.usual for name, limit in LIMITS.items()}, Cost(1e9, 1e9, 1e15))
    asked, hours = {"n_starts": 101}, Cost(shared=3 * 3600)
    with pytest.raises(ValueError, match="about 45 minutes, and the limit is 30 minutes"):
        check_cost(asked, hours)
    with pytest.warns(sb.SpatialBayesWarning, match="will take about 10 minutes.*Lower `n_starts`"):
        check_cost(asked, hours, n_jobs=18)
    check_cost(asked, hours, n_jobs=18, provisional=True)
    with executing(Execution(Cluster())):
        check_cost(asked, hours)
        with pytest.raises(ValueError, match="about 3 hours"):
            check_cost(asked, Cost(serial=3 * 3600))
    monkeypatch.setenv("SPATIALBAYES_MAX_MINUTES", "inf")
    with pytest.warns(sb.SpatialBayesWarning, match="45 minutes"):
        check_cost(asked, hours)
    with pytest.raises(MemoryError, match=r"needs about 17 GB.*Lower `n_starts`"):
        check_cost(asked, Cost(memory=17e9))
    monkeypatch.setenv("SPATIALBAYES_MAX_MINUTES", "2h")
    with pytest.raises(ValueError, match="must be a number"):
        check_cost(asked, hours)


def test_a_graph_that_cannot_fit_is_refused(monkeypatch):
    adata = counts(100_000, 1)
    monkeypatch.setattr(graph, "snap", lambda _: pytest.fail("the search began"))
    with pytest.raises(MemoryError, match="n_neighbors=3000"):
        sb.pp.vecchia_neighbors(adata, n_neighbors=3000)
    with pytest.raises(ValueError, match=REFUSAL):
        sb.vecchia.neighbor_graph(adata.obsm["spatial"], 50_000)


@pytest.mark.parametrize("name", [name for name in sb.datasets.__all__ if "simulate" in name])
def test_simulations_that_cannot_fit_are_refused(name):
    size = {"sizes": [10**9]} if name == "simulate_gene_modules" else {"n_genes": 10**9}
    with pytest.raises(ValueError, match=REFUSAL):
        getattr(sb.datasets, name)(**size)


@pytest.fixture(scope="module")
def analysed(_tissue):
    adata = _tissue.copy()
    for name in sb.tl.__all__:
        if name not in ("domain_markers", "covariance_clusters", "gene_modules"):
            getattr(sb.tl, name)(adata, **QUICK_OPTIONS.get(name, {}))
    sb.tl.domain_markers(adata)
    return adata


@pytest.mark.parametrize(
    ("name", "arguments", "amount"),
    [
        *[
            (f"pl.{name}", [], "panels")
            for name in ("spatial_genes", "denoised_expression", "expression_patterns")
        ],
        *[
            (f"pl.{name}", [], "labels")
            for name in (
                "spatial_de", "boost_gp", "factor_loadings", "domain_markers", "enrichment",
                "compare_conditions", "cell_type_spatial_de",
            )
        ],
        ("get.cell_correlations", [[0, 1]], "values"),
        ("get.spatial_expression", ["gene01"], "values"),
        ("tl.domain_markers", [], "groups"),
    ],
)  # fmt: skip
def test_figures_and_tables_are_judged_before_they_are_made(
    analysed, monkeypatch, name, arguments, amount
):
    monkeypatch.setitem(LIMITS, amount, LIMITS[amount]._replace(usual=0))
    monkeypatch.setenv("SPATIALBAYES_MAX_MINUTES", "0")
    with pytest.raises(ValueError, match=rf"\d {amount}.* would take"):
        attrgetter(name)(sb)(analysed, *arguments)
    assert not plt.get_fignums()


def test_a_figure_is_no_taller_than_its_rows_need(analysed):
    for plot in (sb.pl.factor_loadings, sb.pl.domain_markers):
        assert plot(analysed, n_genes=10**6, n_columns=99)[0].figure.get_figheight() < 10


def test_the_manual_states_each_limit():
    page = (Path(__file__).parent.parent / "docs" / "large_data.md").read_text("utf-8")
    rows = dict(re.findall(r"^\| ([^|]+) \| ([\d,]+) \|", page, re.MULTILINE))
    for name, limit in LIMITS.items():
        stated = {usual for setting, usual in rows.items() if name in setting.lower().split(":")[0]}
        assert stated == {f"{limit.usual:,}"}, name
