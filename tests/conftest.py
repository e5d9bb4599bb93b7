import os
from pathlib import Path

import anndata
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import spatialbayes as sb

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's data, which the repository does not carry."""
    folder = os.environ.get("SPATIALBAYES_SHARED")
    if folder and (Path(folder) / "reference").is_dir():
        return Path(folder)
    reason = "SPATIALBAYES_SHARED does not name the folder of reference data (see data/README.md)"
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def real(shared):
    return lambda name: anndata.read_h5ad(shared / "data" / f"{name}.h5ad")


@pytest.fixture(scope="session")
def reference(shared):
    return lambda name: np.loadtxt(shared / "reference" / f"{name}.csv", delimiter=",")


@pytest.fixture(scope="session")
def _tissue():
    return sb.datasets.simulate_tissue(300, 40, mean_count=3)


@pytest.fixture
def tissue(_tissue):
    return _tissue.copy()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
