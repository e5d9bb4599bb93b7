import errno
import json
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import pytest
from helpers import assert_equal

import spatialbayes as sb
from spatialbayes._runtime import checkpoints

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore:The chains")]
QUICK = {"n_draws": 12, "n_warmup": 6}
CALLS = [
    (sb.tl.spatial_de, {}),
    (sb.tl.boost_gp, {"genes": [f"gene{k:03}" for k in range(70)], "denoise": True}),
    (sb.tl.boost_gp, {"genes": [f"gene{k:03}" for k in range(18)], "method": "mcmc", **QUICK}),
    (sb.tl.spatial_factors, QUICK),
    (sb.tl.joint_covariance, QUICK),
]


@pytest.fixture
def wide(monkeypatch):
    monkeypatch.setattr(checkpoints, "INTERVAL", 0.0)
    monkeypatch.setattr(checkpoints, "_WORK_PER_SAVE", 0)
    return sb.datasets.simulate_tissue(150, 900, mean_count=2)


@pytest.mark.parametrize(("tool", "options"), CALLS)
def test_interrupted_again_and_again(wide, tmp_path, monkeypatch, tool, options):
    before, save, rounds = wide.copy(), checkpoints.Checkpoint.save, 0

    def save_and_stop(self, **given):
        save(self, **given)
        if next(saves) == 1 + rounds:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoints.Checkpoint, "save", save_and_stop)
    while True:
        saves = iter(range(1, 1000))
        try:
            tool(wide, checkpoint=tmp_path / "progress", n_jobs=1, **options)
            break
        except KeyboardInterrupt:
            rounds += 1
            assert_equal(wide, before)
    assert rounds >= 1
    assert_equal(wide, tool(before, copy=True, **options))
    assert [path.name for path in tmp_path.iterdir()] == ["progress"]


def test_a_killed_process_is_resumed(tissue, tmp_path):
    path, options = tmp_path / "progress.npz", {"n_draws": 1500, "n_warmup": 100}
    code = f"""
import spatialbayes as sb
from spatialbayes._runtime import checkpoints
checkpoints.INTERVAL = 0.05
adata = sb.datasets.simulate_tissue(300, 40, mean_count=3)
sb.tl.spatial_factors(adata, checkpoint={str(path)!r}, **{options})
"""
    process, steps, copy = subprocess.Popen([sys.executable, "-c", code]), 0, tmp_path / "copy"
    while process.poll() is None and steps <= 100:
        time.sleep(0.02)
        with suppress(FileNotFoundError, PermissionError):  # Windows refuses during a replacement
            copy.write_bytes(path.read_bytes())
            steps = checkpoints._load(copy)[-1]["results"].get("chains", [{"steps": 0}])[0]["steps"]
    process.kill()
    assert process.wait() != 0
    assert 100 < steps < 1600
    resumed = sb.tl.spatial_factors(tissue, checkpoint=path, copy=True, **options)
    assert_equal(resumed, sb.tl.spatial_factors(tissue, copy=True, **options))


def test_foreign_or_damaged_checkpoints_are_refused_and_left_alone(tissue, tmp_path):
    path = tmp_path / "progress.npz"
    sb.tl.spatial_de(tissue, checkpoint=path)
    whole, other, moved = path.read_bytes(), tissue.copy(), tissue.copy()
    with np.load(path, allow_pickle=False) as arrays:
        index = json.loads(arrays["index"].tobytes())
    assert index["format_version"] == 1
    other.X.data[7] += 1
    moved.obsm["spatial"] = moved.obsm["spatial"][::-1]
    for adata, options in [
        (other, {}),
        (moved, {}),
        (tissue, {"rng": 1}),
        (tissue, {"test": "lrt"}),
    ]:
        with pytest.raises(ValueError, match="other data or settings"):
            sb.tl.spatial_de(adata, checkpoint=path, **options)
    with pytest.raises(ValueError, match="other data or settings"):
        sb.tl.boost_gp(tissue, checkpoint=path)
    tissue.X = tissue.X.toarray()
    sb.tl.spatial_de(tissue, checkpoint=path, n_jobs=1, rng=0)
    assert path.read_bytes() == whole
    flipped = whole.replace(b'"stages"', b'"stageS"')
    for content in (whole[: len(whole) // 2], b"", b"my notes", flipped):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged or cut short"):
            sb.tl.spatial_de(tissue, checkpoint=path)
        assert path.read_bytes() == content


def test_a_full_disk_keeps_the_last_checkpoint(wide, tmp_path, monkeypatch):
    path, savez = tmp_path / "progress", np.savez

    def fill_up(file, **arrays):
        if path.exists():
            file.write(b"half")
            raise OSError(errno.ENOSPC, "No space left on device")
        savez(file, **arrays)

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", fill_up)
        with pytest.raises(OSError, match="No space"):
            sb.tl.spatial_de(wide, checkpoint=path)
    assert "spatial_de" not in wide.uns
    assert list(tmp_path.iterdir()) == [path]
    assert_equal(*(sb.tl.spatial_de(wide, checkpoint=p, copy=True) for p in (path, None)))
