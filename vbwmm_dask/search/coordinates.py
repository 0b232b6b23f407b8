"""Where patches lie in the space that the search groups them in."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from vbwmm_dask.core.layout import Layout
from vbwmm_dask.kernels.mixture import VALID
from vbwmm_dask.model.wishart import log_coordinates

# Full covariances cost the square of this, so a long series keeps only its leading directions.
_MOST_COORDINATES = 16


def coordinates(layout: Layout, sums: np.ndarray) -> np.ndarray:
    """The log matrices of all dates side by side, reduced to their principal components."""
    has_date = sums[..., VALID] > 0
    logs = np.full((*has_date.shape, layout.n_planes), np.nan)
    logs[has_date] = log_coordinates(layout, sums[has_date, :VALID] / sums[has_date, VALID, None])
    logs, has_date = logs[:, has_date.any(axis=0)], has_date[:, has_date.any(axis=0)]
    logs = np.nan_to_num(logs - np.nanmean(logs, axis=0))
    for date in np.flatnonzero(~has_date.all(axis=0)):
        # A likely value would be too free of noise, and gaps would make a cover of their own.
        others, donors = np.delete(logs, date, axis=1), has_date[:, date]
        known = _leading(others.reshape(len(logs), -1), _MOST_COORDINATES // 2)
        logs[~donors, date] = logs[donors, date][KDTree(known[donors]).query(known[~donors])[1]]
    return _leading(logs.reshape(len(logs), -1), _MOST_COORDINATES)


def _leading(points: np.ndarray, most: int) -> np.ndarray:
    if points.shape[1] <= most:
        return points
    return points @ np.linalg.eigh(points.T @ points)[1][:, -most:]
