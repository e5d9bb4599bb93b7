import numpy as np
from numpy.testing import assert_allclose

from spatialbayes._compute import blocks


def test_block_passes_match_numpy():
    rng = np.random.default_rng(0)
    block = blocks.empty_block(101, 20)
    block[:, :20] = rng.normal(size=(101, 20)) * (rng.random((101, 20)) < 0.5)
    summary = blocks.summarize(block)
    expected = block.sum(0), block.min(0), block.max(0), np.count_nonzero(block, axis=0)
    assert_allclose(summary, expected, atol=1e-5)
    weights, labels = rng.normal(size=(101, 11)), rng.integers(0, 7, 101)
    sums = blocks.weighted_squares(blocks.pack_weights(weights), block)
    assert_allclose(sums[:11], weights.T @ block**2, atol=1e-4)
    assert_allclose(blocks.pool_rows(block, labels, 7), np.eye(7)[labels].T @ block, atol=1e-5)
