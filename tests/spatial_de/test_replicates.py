"""In how many patients a gene has a pattern."""

import numpy as np
import pytest
from helpers import make
from numpy.testing import assert_array_equal

import spatialbayes as sb
from spatialbayes._tools.spatial_de import rare_genes


@pytest.fixture
def patients(rng):
    """Three patients with two sections each. The k-th gene has a pattern in k of them."""
    coords, sections = rng.uniform(0, 1, (2400, 2)), np.arange(2400) // 400
    has_pattern = (sections // 2)[:, None] < np.r_[0:4, np.zeros(60)]
    pattern = np.where(has_pattern, 5 * coords[:, :1] ** 4, 1)
    counts = rng.poisson(np.repeat([0.12, 3], [8, 56]) * pattern).astype("f4")
    counts[sections < 2, 4] = 0
    return make(counts, coords, slide=sections.astype(str), patient=(sections // 2).astype(str))


def counted(adata, **options):
    sb.tl.spatial_de(adata, library_key="slide", size_factors="total", **options)
    return adata.uns["spatial_de"]["table"]


def test_the_count_is_that_of_testing_each_patient_alone(patients):
    table = counted(patients, method="vecchia")
    parts = (patients[patients.obs["patient"] == name].copy() for name in "012")
    alone = [counted(part, method="vecchia") for part in parts]
    assert "n_replicates" not in alone[0]
    assert np.mean(table["n_replicates"] == sum(each["pval"] < 0.05 for each in alone)) > 0.95
    assert (table["n_replicates"][1:4] >= [1, 2, 3]).all()
    assert_array_equal(table["n_compared"][3:6], [3, 2, 3])
    assert 0.02 < table["n_replicates"][5:].mean() / 3 < 0.09


def test_the_sparse_path_counts_alike(patients, monkeypatch):
    dense = counted(patients, method="vecchia")[["n_replicates", "n_compared"]]
    monkeypatch.setattr(rare_genes, "FEWEST_LOCATIONS", 0)
    monkeypatch.setattr(rare_genes, "LARGEST_SHARE", 0.2)
    assert_array_equal(counted(patients, method="vecchia")[dense.columns][:5], dense[:5])


def test_named_replicates_are_honoured_or_refused(patients):
    assert counted(patients, method="vecchia", replicate_key="slide")["n_compared"].max() == 6
    with pytest.raises(ValueError, match="`replicate_key`"):
        counted(patients, replicate_key="patient", preset="published")
