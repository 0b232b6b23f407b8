"""Cloude and Pottier's entropy, anisotropy and alpha, and the zones of their plane."""

import numpy as np
from scipy.special import entr

from vbwmm_dask.core.layout import Layout

N_ZONES = 8
_ENTROPY_BORDERS = (0.5, 0.9)
# Two borders for each band of entropy. The highest band has no surface zone: none is feasible.
_ALPHA_BORDERS = np.array([[48, 42], [50, 40], [55, -np.inf]])


def entropy_anisotropy_alpha(
    layout: Layout, planes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """H, A and the mean α in degrees, of finite (..., planes) in the working basis.

    The entropy's logarithm has the base d. A compares the second and third eigenvalue, or for
    d = 2 the only two. α is measured from the first channel: the odd bounce of a coherency
    matrix, and usually a dual-pol one's co-polar. Intensities and a single channel have no α.
    """
    planes = np.asarray(planes, np.float64)
    if layout.has_phase and layout.dim > 1:
        values, vectors = np.linalg.eigh(layout.to_matrices(np.moveaxis(planes, -1, 0)))
        angles = np.degrees(np.arccos(np.minimum(np.abs(vectors[..., 0, :]), 1)))
    else:
        values, angles = np.sort(planes, axis=-1), np.full(planes.shape, np.nan)
    values = np.maximum(values, 0)
    shares = _ratio(values, values.sum(axis=-1, keepdims=True))
    entropy = entr(shares).sum(axis=-1) / np.log(max(layout.dim, 2))
    pair = shares[..., -3:][..., :2]
    anisotropy = _ratio(pair[..., -1] - pair[..., 0], pair.sum(axis=-1))
    return entropy, anisotropy, (shares * angles).sum(axis=-1)


def zone_of(entropy: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """The zone from 0 to 7: by rising entropy, and within a band by falling α."""
    band = np.digitize(entropy, _ENTROPY_BORDERS, right=True)
    return 3 * band + (alpha[..., None] <= _ALPHA_BORDERS[band]).sum(axis=-1)


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return part / np.where(whole > 0, whole, 1)
