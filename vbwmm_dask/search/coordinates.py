"""The space in which the search measures distances: that of the matrices' logarithms.

A *patch* is any set of pixels, given by their summed features: one pixel, a cell or a superpixel.
"""

import numpy as np

from vbwmm_dask.core.layout import VALID, Layout
from vbwmm_dask.model.wishart import log_coordinates

# Full covariances cost the square of this, and in more directions every field is a cover.
_MOST_COORDINATES = 10
# So many patches show the leading directions.
_TELLING_PATCHES = 4000
_DONORS = 1000


def coordinates(layout: Layout, sums: np.ndarray) -> np.ndarray:
    """Centred points (patch, coordinate) from summed features (patch, date, feature).

    Several dates stand side by side, and are reduced to their principal components.
    """
    has_date = sums[..., VALID] > 0
    sums, has_date = sums[:, has_date.any(axis=0)], has_date[:, has_date.any(axis=0)]
    logs = np.zeros((*has_date.shape, layout.n_planes))
    for date, own in enumerate(has_date.T):
        found = log_coordinates(layout, sums[own, date, :VALID] / sums[own, date, VALID, None])
        logs[own, date] = found - found.mean(axis=0)
    if logs.shape[1] == 1:
        return logs[:, 0]
    # Where most of a date is borrowed, it has little to say.
    logs = _filled(logs, has_date) * has_date.mean(axis=0)[:, None]
    points = (logs - logs.mean(axis=0)).reshape(len(logs), -1)
    telling = points[:: max(len(points) // _TELLING_PATCHES, 1)]
    return points @ np.linalg.eigh(telling.T @ telling)[1][:, -_MOST_COORDINATES:]


def _filled(logs: np.ndarray, has_date: np.ndarray) -> np.ndarray:
    """Impute each date that a patch lacks from the patch most like it on the dates they share.

    `logs` is (patch, date, plane). A regression would put the patch between covers, and a gap would
    then make a cover of its own.
    """
    donors = np.union1d(np.arange(0, len(logs), -(-len(logs) // _DONORS)), has_date.argmax(axis=0))
    flat, squares, has = logs.reshape(len(logs), -1), (logs**2).sum(axis=2), 1.0 * has_date
    filled, partial = logs.copy(), np.flatnonzero(~has_date.all(axis=1))
    for part in np.split(partial, range(_DONORS, len(partial), _DONORS)):
        apart = squares[part] @ has[donors].T + has[part] @ squares[donors].T
        apart -= 2 * flat[part] @ flat[donors].T
        shared = has[part] @ has[donors].T
        apart = np.divide(apart, shared, out=np.full_like(apart, np.inf), where=shared > 0)
        for date in np.flatnonzero(~has_date[part].all(axis=0)):
            lacks, gives = ~has_date[part, date], has_date[donors, date]
            nearest = apart[lacks][:, gives].argmin(axis=1)
            filled[part[lacks], date] = logs[donors[gives][nearest], date]
    return filled
