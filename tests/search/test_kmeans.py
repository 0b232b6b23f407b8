"""Plain ways to form groups."""

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from vbwmm_dask.search.kmeans import chains_of, kmeans


@pytest.mark.parametrize(("n", "density"), [(1, 0), (30, 0.02), (30, 0.2), (255, 0.004)])
def test_chains_are_the_connected_components(n, density):
    links = np.random.default_rng(0).random((n, n)) < density
    np.testing.assert_array_equal(chains_of(links), connected_components(links, False)[1])


def test_the_longest_chain_is_one():
    assert not chains_of(np.eye(255, k=1, dtype=bool)).any()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_equal_points_are_not_cut_apart(dtype):
    random, truth = np.random.default_rng(0), np.repeat(np.arange(5), 40)
    found = kmeans(random.normal(size=(5, 70)).astype(dtype)[truth], np.ones(200), 12, random)
    assert len(set(zip(found, truth, strict=True))) == len(set(found)) == 5
