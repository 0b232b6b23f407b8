import numpy as np
from scipy.spatial.distance import pdist

from vbwmm_dask.core.layout import Layout
from vbwmm_dask.search.coordinates import coordinates

LAYOUT = Layout("intensity", 2)


def sums_of(logs):
    return np.dstack([np.exp(logs), np.ones(logs.shape[:2]), logs.sum(axis=2)])


def test_a_short_series_keeps_the_distances_of_its_logarithms():
    logs = np.random.default_rng(0).normal(size=(40, 4, 2))
    np.testing.assert_allclose(
        pdist(coordinates(LAYOUT, sums_of(logs))), pdist(logs.reshape(40, 8))
    )


def test_patches_with_gaps_lie_among_those_of_their_cover():
    random, covers = np.random.default_rng(0), np.arange(1500) % 5
    sums = sums_of(random.normal(size=(5, 30, 2))[covers] + random.normal(0, 0.05, (1500, 30, 2)))
    sums[random.random((1500, 30)) < 0.4] = sums[:, 7] = 0
    points = coordinates(LAYOUT, sums)
    centres = np.array([points[covers == cover].mean(axis=0) for cover in range(5)])
    assert np.linalg.norm(points - centres[covers], axis=1).max() < pdist(centres).min() / 10
