"""What happens to pixels before the model sees them. Invalid pixels are NaN throughout."""

import numpy as np

from tests.reference.densities import log_det, trace, trace_ratio

PAULI = {
    3: np.array([[1, 0, 1], [1, 0, -1], [0, 2**0.5, 0]]) / 2**0.5,
    4: np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0], [0, 1j, -1j, 0]]) / 2**0.5,
}
# Lee, Grunes and De Grandi's four edge masks, each with the sub-window on its positive side.
_EDGES = [
    (np.array([[-1, 0, 1], [-1, 0, 1], [-1, 0, 1]]), (0, 1)),
    (np.array([[-1, -1, -1], [0, 0, 0], [1, 1, 1]]), (1, 0)),
    (np.array([[-1, -1, 0], [-1, 0, 1], [0, 1, 1]]), (1, 1)),
    (np.array([[0, -1, -1], [1, 0, -1], [1, 1, 0]]), (1, -1)),
]


def coherency(covariance):
    change = PAULI[covariance.shape[-1]]
    return change @ covariance @ change.conj().T


def extremes(planes):
    """The lowest and the largest value of each of (plane, y, x)."""
    return np.nanmin(planes, axis=(1, 2)), np.nanmax(planes, axis=(1, 2))


def converted(image, change):
    """change · C · changeᴴ, or NaN where a matrix is not finite or too many channels are empty."""
    n_empty = (~(np.diagonal(image, 0, -2, -1).real > 1e-29)).sum(axis=-1)
    is_valid = np.isfinite(image).all(axis=(-2, -1)) & (n_empty <= (image.shape[-1] > 2))
    return change @ np.where(is_valid[..., None, None], image, np.nan) @ change.conj().T


def _window(image, row, col, radius):
    """The valid pixels around a place, and their offsets (dy, dx) from it."""
    offsets = np.indices((2 * radius + 1,) * 2).reshape(2, -1).T - radius
    places = offsets + np.array([row, col])
    inside = ((places >= 0) & (places < image.shape[:2])).all(axis=1)
    found = image[*places[inside].T]
    valid = np.isfinite(found[:, 0, 0])
    return found[valid], offsets[inside][valid]


def _places(image):
    return np.argwhere(np.isfinite(image[..., 0, 0]))


def boxcar(image, size):
    result = image.copy()
    for row, col in _places(image):
        result[row, col] = _window(image, row, col, size // 2)[0].mean(axis=0)
    return result


def refined_lee(image, size, looks, sub_size):
    """The filtered image, and by how much each pixel's choice of half window was clear.

    An empty sub-window counts as equal to the central one.
    """
    result, clearness = image.copy(), np.full(image.shape[:2], np.inf)
    step = (size - sub_size) // 2
    local = np.full(np.add(image.shape[:2], 2 * step), np.nan)
    for row, col in np.ndindex(local.shape):
        found = _window(image, row - step, col - step, sub_size // 2)[0]
        local[row, col] = trace(found).mean() if len(found) else np.nan
    for row, col in _places(image):
        means = local[row::step, col::step][:3, :3] / local[row + step, col + step]
        means = np.nan_to_num(means, nan=1)
        strengths = np.array([abs((mask * means).sum()) for mask, _ in _EDGES])
        normal = np.array(_EDGES[strengths.argmax()][1])
        ahead, behind = abs(means[*(1 + normal)] - 1), abs(means[*(1 - normal)] - 1)
        clearness[row, col] = min(np.diff(np.sort(strengths))[-1], abs(ahead - behind))
        found, offsets = _window(image, row, col, size // 2)
        half = found[offsets @ (normal if ahead <= behind else -normal) >= 0]
        span = trace(half)
        signal = max(span.var() - span.mean() ** 2 / looks, 0) / (1 + 1 / looks)
        gain = signal / span.var() if signal else 0
        result[row, col] = half.mean(axis=0) + gain * (image[row, col] - half.mean(axis=0))
    return result, clearness


def floored(matrices, share):
    """Matrices whose eigenvalues are at least a share of the trace."""
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, share * trace(matrices)[..., None])
    return (vectors * values[..., None, :]) @ vectors.conj().swapaxes(-1, -2)


def similarity_means(image, size):
    """C and ln|C|, averaged with weights that fall with the revised Wishart distance."""
    result, log_dets = image.copy(), np.full(image.shape[:2], np.nan)
    for row, col in _places(image):
        found = _window(image, row, col, size // 2)[0]
        centre = found.mean(axis=0)
        distance = trace_ratio(centre, found) - log_det(found) + log_det(centre) - len(centre)
        weights = np.exp(-distance) / np.exp(-distance).sum()
        result[row, col] = np.tensordot(weights, found, 1)
        log_dets[row, col] = weights @ log_det(found)
    return result, log_dets
