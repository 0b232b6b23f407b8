"""A rough number of looks from pixels without labels, singular ones included."""

import numpy as np

from vbwmm_dask.core.layout import Layout

_CELL = 6
_LEAST_PIXELS = 4
MOST_LOOKS = 1000.0


def rough_looks(features: np.ndarray, layout: Layout) -> float:
    """The median trace-moment estimate over small cells of tiles (tile, feature, row, col).

    Borders and texture pull it down. The diagonal is whitened, so every channel has a say.
    """
    n_tiles, n_features, side, _ = features.shape
    cuts = side // _CELL
    cells = features[..., : cuts * _CELL, : cuts * _CELL]
    cells = cells.reshape(n_tiles, n_features, cuts, _CELL, cuts, _CELL).transpose(1, 0, 2, 4, 3, 5)
    cells = cells.reshape(n_features, -1, _CELL**2)
    count = cells[-2].sum(axis=-1)
    used = count >= max(count.max() / 2, _LEAST_PIXELS)
    if not used.any():
        return float(layout.dim)
    planes, count = cells[:-2, used], count[used]
    means = planes.sum(axis=-1) / count
    powers = np.maximum(means[layout.diagonal], np.finfo(np.float32).tiny)
    rows, cols, _ = np.array(layout.elements).T
    scales = np.sqrt(powers[rows]) * np.sqrt(powers[cols])
    planes, means = planes / scales[..., None], means / scales
    variances = (np.einsum("pcn,pcn->pc", planes, planes) - count * means**2) / (count - 1)
    # In a Wishart sample every element, whitened like this, has a variance of 1/L.
    mean_variance = np.where(rows == cols, 1, 2) @ variances / layout.n_planes
    return float(1 / max(np.median(mean_variance), 1 / MOST_LOOKS))
