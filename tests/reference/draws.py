"""Wishart samples from their definition, independent of the package's simulator."""

import numpy as np

from vbwmm_dask.core.layout import Layout

SIGMA = np.array([[2, 0.3 + 0.2j, 0.6], [0.3 - 0.2j, 1, 0.1j], [0.6, -0.1j, 0.7]])


def wishart(random, shape, looks, sigma=SIGMA):
    """Means of `looks` outer products of Gaussian vectors, as (*shape, d, d)."""
    white = random.standard_normal((*shape, len(sigma), looks, 2)) @ [1, 1j] / np.sqrt(2)
    vectors = np.linalg.cholesky(sigma) @ white
    return vectors @ vectors.conj().swapaxes(-1, -2) / looks


def features_of(matrices, basis="covariance"):
    """(..., feature): the planes, a one, and ln|C|."""
    layout = Layout(basis, matrices.shape[-1])
    planes = layout.to_planes(matrices, np.float64)
    log_det = np.linalg.slogdet(layout.to_matrices(planes))[1]
    return np.stack([*planes, np.ones_like(log_det), log_det], axis=-1)
