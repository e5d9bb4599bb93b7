import os
from pathlib import Path

import matplotlib
import pytest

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
